"""The main job: fit closed curves to whatever `read` can read."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchroth.analysis.summary import summarise
from torchroth.data.read import read
from torchroth.devices import resolve_device
from torchroth.errors import FitWarning, TorchrothError
from torchroth.inference.driver import sample
from torchroth.inference.kernel import Kernel
from torchroth.inference.plan import make_plan
from torchroth.inference.quick import approximate
from torchroth.inference.randomness import Random
from torchroth.result import Result
from torchroth.settings import Model, Sampler


def fit(
    source: Any,
    *,
    model: str | Model = "population",
    sampler: str | Sampler = "gibbs",
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: bool = False,
) -> Result:
    """Fit a closed curve, with credible bands, to each shape.

    Args:
        source: A `PointBatch`, or anything that `read` takes.
        model: "population" or "independent", or a `Model` for more control.
        sampler: "gibbs", "paper" or "map", or a `Sampler` for more control.
        seed: The same input, settings, seed and machine give the same numbers.
        device: "auto" takes CUDA where there is one.
        progress: Whether to show a progress bar.

    Raises:
        TorchrothError: For a bad setting, or if no shape can be fitted. A shape that alone
            cannot gets its reason in `Result.shapes`.

    Warns:
        FitWarning: For each of `Result.warnings`, such as chains that have not converged.
    """
    model = model if isinstance(model, Model) else Model(model)
    sampler = sampler if isinstance(sampler, Sampler) else Sampler(sampler)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise TorchrothError(f"seed must be a whole number, 0 or more, not {seed!r}")
    device = resolve_device(device)
    batch = read(source, device=device)
    plan = make_plan(batch, model, device)
    problem, start = plan.build(device)
    own, common = (Random(int(s), device) for s in np.random.SeedSequence(seed).generate_state(2))
    kernel = Kernel(problem, own, common, paper=sampler.kind == "paper", steps=sampler.steps)
    quick = sampler.kind == "map"
    draws = (
        approximate(start, kernel, sampler) if quick else sample(start, kernel, sampler, progress)
    )

    posterior, shapes, curves = summarise(draws, plan, batch, quick)
    settings = {"model": asdict(model), "sampler": asdict(sampler)}
    settings |= {"seed": int(seed), "device": str(device)}  # type: ignore[dict-item]
    result = Result(shapes, curves, posterior, batch, settings, batch.notices + plan.notices)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return result
