"""The Gibbs kernel as a kernel for `pyro.infer.MCMC`."""

import multiprocessing
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torchroth._util.devices import resolve_device
from torchroth.errors import TorchrothError
from torchroth.inference.pyro_sites import hierarchy, to_sites
from torchroth.inference.run import begin
from torchroth.inference.setup.own_frame import own_curves
from torchroth.inference.setup.planning import plan_for
from torchroth.inference.state import Shapes
from torchroth.readers.read import read
from torchroth.settings import Model, Sampler, check_seed


class GibbsKernel(MCMCKernel):
    """Runs one chain at a time. The arguments are those of `fit`; `MCMC` sets the run's length.

    Samples hold the latent sites of `model`, which are in standardised units, and "curve":
    `(shapes, 2K + 1, 2)` Fourier coefficients in physical units, in the order of `names`. A
    trace's finest harmonics, which the chains sum out, are not among them.

    Attributes:
        model: The Pyro model that has this posterior.
        names: The shapes that are fitted.
        refused: The reason for each of the others, by name.
    """

    def __init__(
        self,
        source: Any,
        *,
        model: str | Model = "population",
        sampler: str | Sampler = "gibbs",
        seed: int = 0,
        device: str | torch.device = "auto",
    ) -> None:
        sampler = sampler if isinstance(sampler, Sampler) else Sampler(sampler)
        if sampler.kind == "map":
            raise TorchrothError("sampler=map is not a Markov chain. Use gibbs or paper.")
        check_seed(seed)
        device = resolve_device(device)
        settings = model if isinstance(model, Model) else Model(model)
        plan = plan_for(sampler, read(source, device=device), settings, device)
        self._plan = plan
        self._device, self._seed, self._chains = device, int(seed), 0
        self._sampler = replace(sampler, chains=1, draws=4)
        self._order = np.argsort(np.concatenate(plan.buckets))
        self._harmonics = plan.recorder().harmonics
        problem = plan.build(self._sampler, self._seed, device)[0].problem
        self.model = hierarchy(problem)
        self.names, self.refused = [cloud.name for cloud in plan.clouds], plan.refused
        self.transforms: dict[str, Any] = {}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        # Pyro runs chains in turn, or else on copies of this kernel in processes named 0, 1, ...
        worker = multiprocessing.current_process().name
        chain = self._chains + (int(worker) if worker.isdigit() else 0)
        self._kernel, start, recorder = self._plan.build(
            self._sampler, [self._seed, chain], self._device
        )
        self._run, self._warmup = begin(start, self._kernel, recorder, self._sampler), warmup_steps
        self._chains += 1

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return self._params()

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        raise TorchrothError("GibbsKernel finds its own starting values: leave out initial_params.")

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """One sweep from the kernel's own state, of which `params` is a copy."""
        run = self._run
        run.state, info = self._kernel.sweep(run.state, run.tuning)
        if run.sweeps < self._warmup:
            run.tuning = self._kernel.tune(run.tuning, run.state, info, run.sweeps)
        run.sweeps += 1
        return self._params()

    def _params(self) -> dict[str, Tensor]:
        state = self._run.state
        each = map(self._physical, self._plan.buckets, self._kernel.problem.recorded(state).blocks)
        curves = torch.cat(list(each))[self._order].to(self._device)
        sites = {name: value[0] for name, value in to_sites(state, self._kernel.problem).items()}
        return sites | {"curve": torch.view_as_real(curves)}

    def _physical(self, indices: list[int], shapes: Shapes) -> Tensor:
        members = [self._plan.members[i] for i in indices]
        chosen = torch.zeros(1, len(members)) if shapes.placement is None else shapes.placement
        curves = own_curves(shapes.curve.cpu(), chosen.cpu(), members, self._harmonics)[0]
        sizes, origins = torch.tensor(np.array([(m.cloud.size, m.cloud.centre) for m in members])).T
        curves = curves * sizes[:, None]
        curves[:, 0] += origins
        return curves
