"""The main job: fit closed curves to whatever `read` can read."""

import os
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchroth._util.devices import reproducible, resolve_device
from torchroth._util.memory import release_freed_memory
from torchroth._util.threads import fitting_threads
from torchroth.analysis.summary import summarise
from torchroth.data.batch import PointBatch
from torchroth.data.digest import fingerprint
from torchroth.data.formula import with_formula
from torchroth.errors import TorchrothError
from torchroth.inference.driver import sample
from torchroth.inference.run import FIRST_DRAWS
from torchroth.inference.runtime.checkpoint import Checkpoint
from torchroth.inference.runtime.checkpoint_files import CheckpointFiles
from torchroth.inference.runtime.processes import ProcessGroup, join, own_device
from torchroth.inference.setup.planning import plan_for
from torchroth.inference.setup.process import with_process_read
from torchroth.legacy.checkpoint import as_read, as_read_for_format_2, stored_run, upgraded
from torchroth.legacy.frame import plan_of_format_2, stored_marks
from torchroth.legacy.summary import summarise as summarise_format_1
from torchroth.readers.read import read
from torchroth.result import Result
from torchroth.settings import Model, Sampler, check_seed

FINISHED_EARLIER = (
    "These draws are from a finished checkpoint of an earlier model. Delete it to fit afresh."
)
STARTED_EARLIER = (
    "The checkpoint is of an earlier model, so the chains warmed up again from its last curves."
)


def fit(
    source: Any,
    *,
    model: str | Model = "population",
    sampler: str | Sampler = "gibbs",
    seed: int = 0,
    device: str | torch.device = "auto",
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
) -> Result:
    """Fit a closed curve, with credible bands, to each shape.

    Args:
        source: A `PointBatch`, or anything that `read` takes.
        model: "population" or "independent", or a `Model` for more control.
        sampler: "gibbs", "paper" or "map", or a `Sampler` for more control.
        seed: The same input, settings, seed and machine give the same numbers.
        device: "auto" takes CUDA where there is one.
        progress: Whether to show a progress bar.
        checkpoint: A file in which the chains are saved as they go, with their draws beside it.
            The same call resumes from it. It stays until you delete it. "map" does not use it.
        distributed: Whether to share the shapes among the processes that torchrun started.
            Each must make the same call, and each gets the whole result.

    Raises:
        TorchrothError: For a bad setting, for a checkpoint that is damaged or is another run's,
            or if no shape can be fitted. A shape that alone cannot gets its reason in
            `Result.shapes`.

    Warns:
        FitWarning: For each of `Result.warnings`, such as chains that have not converged.
    """
    model = with_process_read(model if isinstance(model, Model) else Model(model))
    sampler = sampler if isinstance(sampler, Sampler) else Sampler(sampler)
    check_seed(seed)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TorchrothError(f"checkpoint must be the path of a file, not {checkpoint!r}")
    device = own_device(device) if distributed else resolve_device(device)
    quick = sampler.kind == "map"
    settings: dict[str, Any] = {"model": asdict(model), "sampler": asdict(sampler)}
    settings |= {"seed": int(seed), "device": str(device)}

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # modes are found with autograd
        stack.enter_context(reproducible(device))
        stack.enter_context(fitting_threads())
        batch = with_formula(read(source, device=device), model.formula)
        everyone = stack.enter_context(join(device)) if distributed else ProcessGroup()
        identity = fingerprint(batch, settings)
        identity |= {"device": device.type, "the number of processes": everyone.size}
        _require_agreement(everyone.exchange(identity | {"checkpoint": checkpoint is None}))
        files = None
        if checkpoint is not None and not quick:
            files = CheckpointFiles(checkpoint, identity, partial(upgraded, batch=batch))
        resuming = everyone.lead(lambda: files is not None and files.check())
        finished, starts = everyone.lead(lambda: _from_format_1(files, batch, model))
        if finished is not None:
            result = Result(*finished, batch, settings, (*batch.notices, FINISHED_EARLIER))
            result.warn()
            return result
        if digest := everyone.lead(lambda: _digest_of_format_2(files)):
            batch = as_read_for_format_2(batch, digest) or batch
            marks = everyone.lead(lambda: stored_marks(files))
            plan = plan_of_format_2(batch, model, device, everyone, marks)
        else:
            plan = plan_for(sampler, batch, model, device, starts, everyone)
        notices = batch.notices + plan.notices + (STARTED_EARLIER,) * bool(starts)
        release_freed_memory()
        sampled, resuming = None, resuming and not starts
        with everyone.first(plan.processes, device) as peers:
            if peers is not None:
                seconds, shown = sampler.checkpoint_seconds, progress and peers.rank == 0
                saver = Checkpoint(files, resuming, seconds, peers) if files else None
                sampled = sample(
                    *plan.build(sampler, int(seed), device, peers), sampler, shown, saver
                )
        release_freed_memory()
        found = summarise(sampled, plan, batch, quick, int(seed), everyone)
        del plan, sampled
        release_freed_memory()
    (posterior, shapes, stats, *_), curves = found, found.curves()
    kept, usual = posterior.sizes["draw"], min(FIRST_DRAWS, sampler.max_draws) // 2 * 2
    if not quick and kept < (sampler.draws or usual):
        notices += (f"{kept} draws of each chain were kept, to fit in sampler.memory_mb.",)
    result = Result(shapes, curves, posterior, batch, settings, notices, stats)
    result.warn()
    return result


def _from_format_1(
    files: CheckpointFiles | None, batch: PointBatch, model: Model
) -> tuple[tuple[pd.DataFrame, pd.DataFrame, xr.Dataset] | None, dict[str, np.ndarray]]:
    """Such a checkpoint's tables and posterior if it had finished, and else its last curves."""
    if files is None or files.header.get("format") != 1:
        return None, {}
    saved = files.header["fingerprint"]
    stored = stored_run(files.read(), as_read(batch, saved["input"]) or batch)
    if files.header["sweeps"] < saved["sampler.warmup"] + saved["sampler.draws"]:
        return None, {cloud.name: curve for cloud, curve in zip(stored.clouds, stored.curves)}
    posterior, shapes, curves = summarise_format_1(stored, batch, model)
    return (shapes, curves, posterior), {}


def _digest_of_format_2(files: CheckpointFiles | None) -> str | None:
    """Of such a checkpoint's input. Its run goes on as it began."""
    if files is None or files.header.get("format") != 2:
        return None
    return files.header["fingerprint"]["input"]


def _require_agreement(identities: list[dict[str, Any]]) -> None:
    for rank, identity in enumerate(identities):
        if differing := [key for key, value in identities[0].items() if identity.get(key) != value]:
            raise TorchrothError(
                f"Processes 0 and {rank} differ in: {', '.join(differing)}. "
                "Give each the whole input and the same settings."
            )
