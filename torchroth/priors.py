"""Every constant of the priors. The Hydra group `priors` holds the same keys."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Real
from typing import Any

from torchroth.errors import TorchrothError

LogNormal = tuple[float, float]

# At zero these switch something off. Any other would make a prior improper.
MAY_BE_ZERO = (
    *("evenness", "scale_decay", "log_scale_drift", "least_tangential", "sag_share", "gap_slide"),
    *("gap_feature", "member_gap_feature", "gap_tip", "member_gap_tip", "gap_lean"),
)
# Accepted for the sake of stored programs and runs. Only a format 2 checkpoint's run uses them.
RETIRED = (
    *("gap_feature", "member_gap_feature", "gap_tip", "member_gap_tip"),
    *("gap_lean", "gap_freedom"),
)
SMALLEST, LARGEST, WIDEST = 1e-6, 1e6, 5.0


@dataclass(frozen=True)
class Priors:
    """Lengths are in radii: the root mean square distance of a shape's boundary from its centre.
    A pair is a log-normal's median and the sd of its log, and a bare number sets the median.
    docs/priors.md explains each key."""

    process: Any = field(default=None, hash=False)

    # A lone shape
    centre_sd: float = 1.0
    first_scale: LogNormal = (0.7, 0.4)
    second_scale: float = 0.4
    scale_decay: float = 0.75
    log_scale_sd: float = 0.6
    log_scale_drift: float = 0.7
    asymmetry: LogNormal = (0.05, 1.2)

    # A population
    central_width: float = 2.0
    variation_share: float = 0.2
    tangential_share: LogNormal = (0.6, 0.7)
    least_tangential: float = 0.4
    strength: LogNormal = (20.0, 1.5)
    effect_sd: float = 2.0
    replicate_sd: float = 0.5
    spread_freedom: float = 6.0
    pose_sd: float = 0.3
    mean_weight: float = 1.0

    # Errors
    noise: LogNormal = (0.015, 1.2)
    noise_floor: float = 0.002
    angle_noise: LogNormal = (0.12, 0.7)
    evenness: float = 400.0
    pixel_noise: LogNormal = (0.27, 0.1)
    corner_noise: LogNormal = (0.003, 0.3)
    sag_share: float = 0.5
    error_reach: float = 0.15

    # Gaps. All but the last are `RETIRED`
    gap_feature: float = 0.14
    member_gap_feature: float = 0.012
    gap_tip: float = 0.3
    member_gap_tip: float = 0.04
    gap_lean: float = 0.3
    gap_freedom: float = 4.0
    gap_slide: float = 0.3

    def __post_init__(self) -> None:
        for key in fields(self)[1:]:
            value = getattr(self, key.name)
            if isinstance(key.default, tuple):
                checked: Any = _log_normal(key.name, value, key.default[1])
            else:
                checked = _number(key.name, value, key.name in MAY_BE_ZERO)
            object.__setattr__(self, key.name, checked)
        for name, most in (("scale_decay", 3), ("log_scale_sd", WIDEST), ("log_scale_drift", 2)):
            if getattr(self, name) > most:
                raise TorchrothError(
                    f"priors.{name} must be at most {most}, not {getattr(self, name)}"
                )
        object.__setattr__(self, "process", _plain_process(self.process))

    @property
    def idle(self) -> list[str]:
        """The retired keys that were set."""
        return [key for key in RETIRED if getattr(self, key) != getattr(Priors, key)]

    @classmethod
    def of(cls, given: "Priors | Mapping[str, Any] | None") -> "Priors":
        if given is None or isinstance(given, Priors):
            return given or cls()
        if not isinstance(given, Mapping) and hasattr(given, "to_dict"):
            return cls(process=given)
        if not isinstance(given, Mapping):
            raise TorchrothError(f"priors must be a Priors or a mapping of its keys, not {given!r}")
        known = [key.name for key in fields(cls)]
        for key in given:
            if key not in known:
                close = get_close_matches(str(key), known, 1)
                advice = f"Did you mean priors.{close[0]}?" if close else "See docs/priors.md."
                raise TorchrothError(f"there is no key priors.{key}. {advice}")
        return cls(**given)


def _number(name: str, value: Any, may_be_zero: bool = False) -> float:
    least = 0 if may_be_zero else SMALLEST
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) <= LARGEST
    ):
        improper = value in (0, math.inf) if isinstance(value, Real) else False
        raise TorchrothError(
            f"priors.{name} must be a number from {least:g} to {LARGEST:g}, not {value!r}"
            + ": the prior would be improper." * improper
        )
    return float(value)


def _log_normal(name: str, value: Any, usual_sd: float) -> LogNormal:
    pair = (
        list(value)
        if isinstance(value, Sequence) and not isinstance(value, str)
        else [value, usual_sd]
    )
    if len(pair) != 2:
        raise TorchrothError(f"priors.{name} must be a median or [median,log sd], not {value!r}")
    median, sd = (_number(name, part) for part in pair)
    if sd > WIDEST:
        raise TorchrothError(f"priors.{name} has a log sd of {sd:g}, and at most {WIDEST:g} works.")
    return median, sd


def _plain_process(process: Any) -> Any:
    """As data that settings can store: a name, a path, or what `ShapeProcess.to_dict` gives."""
    if hasattr(process, "to_dict"):
        return process.to_dict()
    if isinstance(process, os.PathLike):
        return os.fspath(process)
    if isinstance(process, str | Mapping | None):
        return process
    raise TorchrothError(
        "priors.process must be a ShapeProcess, moon, star, a YAML file or a result folder, "
        f"not {process!r}"
    )
