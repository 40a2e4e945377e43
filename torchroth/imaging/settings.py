"""What a user may set about finding boundaries in a picture. Imports no torch."""

import math
from dataclasses import dataclass

from torchroth.errors import TorchrothError

BOUNDARIES = ("rising", "falling", "bright_ridge", "dark_ridge")


@dataclass(frozen=True)
class ImageSettings:
    """How boundaries are found. Whatever is left alone is chosen from the picture.

    Attributes:
        boundary: `auto`, or what brightness does on the way out of an object: `rising` (dark
            objects), `falling` (bright objects), `bright_ridge` or `dark_ridge` (a rim).
        threshold: The weakest boundary that counts, as a share (0 to 1) of the strength of the
            picture's clear boundaries.
        smoothing: The standard deviation of the Gaussian blur before filtering, in pixels.
        radius: The typical object's radius in pixels. Boundaries are then sought between a
            third of it and three times it.
    """

    boundary: str = "auto"
    threshold: float | None = None
    smoothing: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.boundary not in ("auto", *BOUNDARIES):
            raise TorchrothError(
                f"image.boundary is {self.boundary!r}; use auto, {', '.join(BOUNDARIES)}."
            )
        _check("threshold", self.threshold, 0, 1, "a number from 0 to 1")
        _check("smoothing", self.smoothing, 0.5, 100, "from 0.5 to 100 pixels")
        _check("radius", self.radius, 2, math.inf, "at least 2 pixels")


def _check(key: str, value: object, low: float, high: float, wanted: str) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not (
        isinstance(value, int | float) and math.isfinite(value) and low <= value <= high
    ):
        raise TorchrothError(f"image.{key} is {value!r}; it must be {wanted}, or null.")
