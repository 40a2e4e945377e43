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
from torchroth.inference.adaptation import adapt
from torchroth.inference.draws import snapshot
from torchroth.inference.driver import begin
from torchroth.inference.pyro_sites import pyro_model, to_sites
from torchroth.inference.setup.plan import make_plan
from torchroth.readers.read import read
from torchroth.settings import Model, Sampler, check_seed


class GibbsKernel(MCMCKernel):
    """Runs one chain at a time. The arguments are those of `fit`; `MCMC` sets the run's length.

    Samples hold the latent sites of `model`, which are in standardised units, and "curve":
    `(shapes, 2K + 1, 2)` Fourier coefficients in physical units, in the order of `names`.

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
        self._plan = plan = make_plan(read(source, device=device), settings, device)
        self._problem, self._start = plan.build(device)
        self._sampler, self._seed, self._chains = replace(sampler, chains=1, draws=4), int(seed), 0
        self._order = torch.tensor(np.argsort(np.concatenate(plan.buckets)), device=device)
        frames = np.array([(member.cloud.size, member.cloud.centre) for member in plan.members])
        self._size, self._origin = torch.tensor(frames, device=device).T
        self.model = pyro_model(self._problem, self._start)
        self.names, self.refused = [cloud.name for cloud in plan.clouds], plan.refused
        self.transforms: dict[str, Any] = {}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        # Pyro runs chains in turn, or else on copies of this kernel in processes named 0, 1, ...
        worker = multiprocessing.current_process().name
        chain = self._chains + (int(worker) if worker.isdigit() else 0)
        self._kernel = self._plan.kernel(self._problem, self._sampler, [self._seed, chain])
        self._run, self._warmup = begin(self._start, self._kernel, self._sampler), warmup_steps
        self._chains += 1

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return self._params()

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        raise TorchrothError("GibbsKernel finds its own starting values: leave out initial_params.")

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """One sweep from the kernel's own state, of which `params` is only the continuous part."""
        run, number = self._run, self._run.sweeps
        run.state, acceptance = self._kernel.sweep(run.state, run.tuning, number)
        run.sweeps += 1
        if number < self._warmup and not self._kernel.paper:
            problem = self._problem
            run.tuning = adapt(run.tuning, run.state, problem, acceptance, number, self._warmup)
        return self._params()

    def _params(self) -> dict[str, Tensor]:
        state, problem = self._run.state, self._problem
        curve = snapshot(state, problem)["shape.curve"][0, self._order] * self._size[:, None]
        curve[:, 0] += self._origin
        sites = {k: v for k, v in to_sites(state, problem).items() if not k.endswith(".node")}
        return sites | {"curve": torch.view_as_real(curve)}
