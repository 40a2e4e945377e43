"""The job that `population=FOLDER` asks for: new shapes against a stored result."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path

from omegaconf import DictConfig

from torchroth._util.devices import reproducible
from torchroth.cli.config import fit_arguments, plain, read_arguments, switch
from torchroth.cli.summary import closing_summary
from torchroth.data.digest import run_identity
from torchroth.errors import FitWarning, TorchrothError
from torchroth.inference.runtime.processes import launched, own_device
from torchroth.output.exports.write import check_formats
from torchroth.output.folder import check_folder, formats_for
from torchroth.prediction.predictor import Predictor
from torchroth.readers.read import read
from torchroth.result import load
from torchroth.settings import Model


def predict_and_save(cfg: DictConfig, output: Path) -> None:
    reading, fitting = read_arguments(cfg), fit_arguments(cfg)
    overwrite, report = switch(cfg, "overwrite"), switch(cfg, "report")
    formats, folder = check_formats(plain(cfg, "export")), Path(str(cfg.population)).expanduser()
    if launched()[1] > 1:
        raise TorchrothError("population=FOLDER runs in one process: start it without torchrun.")
    if output.resolve() == (folder if folder.is_dir() else folder.parent).resolve():
        raise TorchrothError(f"{output} holds the stored population. Choose another output folder.")
    stored = load(folder)
    try:
        predictor = Predictor(stored)
    except TorchrothError as error:
        raise TorchrothError(f"population={folder}: {error}") from error
    if fitting.pop("model") not in (Model(), Model(**stored.settings["model"])):
        raise TorchrothError(
            f"population={folder} brings its own model, so model and its keys cannot be set."
        )

    device = own_device(cfg.device)
    with reproducible(device):
        batch = read(plain(cfg, "input"), **reading, device=device)
    run = run_identity(batch, predictor.settings(fitting["sampler"], cfg.seed))
    check_folder(output, run, formats_for(batch, formats), overwrite)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the closing summary gives them
        result = stored.predict(batch, **fitting)
    given = {"input": plain(cfg, "input"), "population": str(folder), **reading}
    given["image"] = asdict(reading["image"])
    result = replace(result, settings={**result.settings, "read": given})
    saved = result.save(output, export=formats, report=report, overwrite=overwrite)
    print(closing_summary(result, output, saved))
