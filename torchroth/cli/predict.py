"""The stored result that `population=FOLDER` sets new shapes against."""

from pathlib import Path

from torchroth.errors import TorchrothError
from torchroth.prediction.predictor import Predictor
from torchroth.result import Result, load
from torchroth.settings import Model


def stored_population(folder: Path, output: Path, model: Model) -> tuple[Result, Predictor]:
    if output.resolve() == (folder if folder.is_dir() else folder.parent).resolve():
        raise TorchrothError(f"{output} holds the stored population. Choose another output folder.")
    stored = load(folder)
    try:
        predictor = Predictor(stored)
    except TorchrothError as error:
        raise TorchrothError(f"population={folder}: {error}") from error
    if model not in (Model(), Model(**stored.settings["model"])):
        raise TorchrothError(
            f"population={folder} brings its own model, so model and its keys cannot be set."
        )
    return stored, predictor
