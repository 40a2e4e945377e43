"""What the experiments on groups share: checked settings, and fits that do not warn."""

import warnings
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from torchroth.data.batch import PointBatch
from torchroth.errors import FitWarning, TorchrothError
from torchroth.fitting import fit
from torchroth.result import Result


def settings_of(cfg: DictConfig, quick: dict[str, Any], **least: int) -> DictConfig:
    """`cfg.experiment`, with `quick` laid over it if asked. `least` bounds its whole numbers."""
    settings = cast(
        DictConfig, OmegaConf.merge(cfg.experiment, quick if cfg.experiment.quick else {})
    )
    for key, bound in least.items():
        if not isinstance(settings[key], int) or settings[key] < bound:
            raise TorchrothError(
                f"experiment.{key} must be a whole number, {bound} or more, not {settings[key]!r}"
            )
    return settings


def quiet_fit(batch: PointBatch, against: Result | None = None, **arguments: Any) -> Result:
    """Experiments give R-hat in their tables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit(batch, **arguments) if against is None else against.predict(batch, **arguments)
