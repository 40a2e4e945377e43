"""One job of the command: a fit or an experiment, in its own folder."""

import os
import sys
import warnings
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchroth.cli.config import fit_arguments, plain, read_arguments, switch
from torchroth.cli.errors import EXPLAINED, explain
from torchroth.errors import FitWarning, TorchrothError

EXPERIMENT_RECORD = "experiment.yaml"


class JobFailed(BaseException):
    """Carries its cause past Hydra, which prints a message of its own for any `Exception`."""


def run_job(cfg: DictConfig) -> None:
    hydra = HydraConfig.get()
    output, sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    try:
        if not sweep and not hydra.launcher["_target_"].endswith("BasicLauncher"):
            raise TorchrothError(
                f"hydra/launcher={hydra.runtime.choices['hydra/launcher']} only takes effect "
                "with -m. Add -m to launch the job, or drop the launcher to run it here."
            )
        shared = "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
        if shared and (cfg.get("experiment") or cfg.population is not None):
            raise TorchrothError("experiment= and population= run in one process. Drop torchrun.")
        if cfg.get("experiment"):
            from torchroth.output.lock import locked

            with locked(output):
                _run_experiment(cfg, output)
        elif cfg.input in (None, "", []):
            raise TorchrothError("no input was given. Try torchroth outlines.csv, or --help.")
        else:
            fit_and_save(plain(cfg, "input"), cfg, output)
    except EXPLAINED as error:
        if not sweep:
            raise JobFailed from error
        # The other jobs go on, and Hydra raises only the first failure once they have ended.
        print(f"torchroth: job {hydra.job.num}: {explain(error)}", file=sys.stderr)
        raise TorchrothError(f"job {hydra.job.num} failed: {explain(error)}") from error
    finally:
        # Hydra made it; it goes only if nothing was written, and no other process is to write.
        if os.environ.get("RANK", "0") == "0" or not cfg.output:
            with suppress(OSError):
                output.rmdir()


def fit_and_save(source: Any, cfg: DictConfig, output: Path) -> None:
    """Read, fit, write and sum up. Whatever can be refused is refused before the fit."""
    reading, fitting = read_arguments(cfg), fit_arguments(cfg)
    overwrite, report = switch(cfg, "overwrite"), switch(cfg, "report")

    # These load torch, which --help and a mistyped setting need not wait for.
    from torchroth._util.devices import reproducible
    from torchroth._util.memory import memory_errors
    from torchroth._util.threads import fitting_threads
    from torchroth.cli.predict import stored_population
    from torchroth.cli.resuming import NAME, checkpoint_for, fit_or_resume
    from torchroth.cli.summary import closing_summary
    from torchroth.data.digest import run_identity
    from torchroth.data.formula import with_formula
    from torchroth.inference.runtime.processes import launched, own_device
    from torchroth.inference.setup.process import with_process_read
    from torchroth.output.exports.write import check_formats
    from torchroth.output.folder import Folder, formats_for
    from torchroth.output.lock import locked
    from torchroth.process.stored import process_file
    from torchroth.readers.read import read

    process = fitting["model"].priors.process
    process_files = (str(process_file(process).absolute()),) if isinstance(process, str) else ()
    fitting["model"] = with_process_read(fitting["model"])
    formats = check_formats(plain(cfg, "export"))
    settings = {key: asdict(fitting[key]) for key in ("model", "sampler")} | {"seed": cfg.seed}
    given = {"input": plain(cfg, "input"), **reading, "image": asdict(reading["image"])}
    stored = None
    if cfg.population is not None:
        folder = Path(str(cfg.population)).expanduser()
        stored, predictor = stored_population(folder, output, fitting.pop("model"))
        settings = predictor.settings(fitting["sampler"], cfg.seed)
        given["population"] = str(folder)
    (rank, processes), device = launched(), own_device(cfg.device)
    with reproducible(device), fitting_threads(), memory_errors():
        batch = read(source, **reading, device=device)
    batch = replace(batch, files=batch.files + process_files)
    if stored is None:
        batch = with_formula(batch, fitting["model"].formula)
    run = run_identity(batch, settings)
    name = f"{run[:16]}-{processes}-{device.type}" if _folder_is_dated(cfg) else None
    with ExitStack() as stack:
        checkpoint = output / NAME
        if rank == 0:
            stack.enter_context(locked(output))
            Folder(output, run, batch, formats_for(batch, formats), overwrite)  # or refuses it
            if fitting["progress"] and sys.stderr.isatty():
                print(f"Read {len(batch):,} shape(s). Finding starting values.", file=sys.stderr)
            if stored is None and fitting["sampler"].kind != "map":
                checkpoint = stack.enter_context(checkpoint_for(output, name))
        with warnings.catch_warnings(), memory_errors():
            warnings.simplefilter("ignore", FitWarning)  # the closing summary gives them
            if stored is None:
                result = fit_or_resume(batch, checkpoint, overwrite, **fitting)
            else:
                result = stored.predict(batch, **fitting)
        if rank != 0:
            return
        result = replace(result, settings={**result.settings, "read": given})
        saved = result.save(output, export=formats, report=report, overwrite=overwrite)
    print(closing_summary(result, output, saved))


def _folder_is_dated(cfg: DictConfig) -> bool:
    """Whether the same command would get another folder. A job that is requeued keeps its own."""
    if cfg.output or not HydraConfig.initialized():
        return False
    hydra = HydraConfig.get()
    chosen = any(each.startswith("hydra.run.dir=") for each in hydra.overrides.hydra)
    return hydra.mode != RunMode.MULTIRUN and not chosen


def _run_experiment(cfg: DictConfig, output: Path) -> None:
    from torchroth._util.files import atomic
    from torchroth.output.folder import MANIFEST

    deciding = [str(key) for key in cfg if key not in ("output", "overwrite", "progress")]
    record = OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, deciding), resolve=True)
    path = output / EXPERIMENT_RECORD
    differs = path.read_text("utf-8") != record if path.exists() else (output / MANIFEST).exists()
    if differs and not switch(cfg, "overwrite"):
        raise TorchrothError(
            f"{output} holds the results of a different run. Choose another output folder, or "
            "set overwrite=true to replace them."
        )
    try:
        module = import_module(f"torchroth.experiments.{cfg.experiment.name}")
        module.run(cfg, output)
    except ModuleNotFoundError as error:
        raise TorchrothError(
            f"experiment={cfg.experiment.name} needs the module {error.name}. "
            "Try pip install 'torchroth[experiments]'."
        ) from error
    with atomic(path) as temporary:
        temporary.write_text(record, "utf-8")
    print(f"experiment={cfg.experiment.name} wrote its results to {output}")
