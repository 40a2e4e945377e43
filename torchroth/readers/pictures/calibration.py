"""The size of a pixel, as a picture file states it."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

_SPELLINGS = {
    "µm": "um|\u03bcm|micron|microns|micromet(er|re)s?",
    "nm": "nanomet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "m": "met(er|re)s?",
    "inch": "in|inches",
}
_METRES = {"Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "inch": 0.0254, "m": 1.0}
_SCREEN_RESOLUTIONS = (0, 1, 72, 96)


@dataclass(frozen=True)
class Calibration:
    """`is_print_size` marks dots per inch, which scanners measure and cameras make up."""

    x: float
    y: float
    unit: str
    is_print_size: bool = False

    def __str__(self) -> str:
        return f"{self.x:.6g} by {self.y:.6g} {self.unit}"

    def transposed(self) -> "Calibration":
        return replace(self, x=self.y, y=self.x)

    def to(self, unit: str) -> "Calibration | None":
        """In another unit, or None if the two cannot be compared."""
        factor = _factor(self.unit, unit)
        return replace(self, x=self.x * factor, y=self.y * factor, unit=unit) if factor else None


def calibration(x: Any, y: Any, unit: Any, y_unit: Any = None) -> Calibration | None:
    """From a file's metadata; None unless they give two lengths in a physical unit."""
    unit, y_unit = _spelt(unit), _spelt(y_unit or unit)
    try:
        x, y = float(x), float(y) * _factor(y_unit, unit)
    except (TypeError, ValueError):
        return None
    is_length = unit.lower() not in ("", "pixel", "pixels", "px", "reference frame")
    return Calibration(x, y, unit) if is_length and 0 < x < math.inf and 0 < y < math.inf else None


def from_dots_per_inch(x: float, y: float) -> Calibration | None:
    if not (0 < x < math.inf and 0 < y < math.inf) or round(x) in _SCREEN_RESOLUTIONS:
        return None
    return Calibration(25.4 / x, 25.4 / y, "mm", is_print_size=True)


def _factor(unit: str, wanted: str) -> float:
    if unit == wanted:
        return 1.0
    return _METRES[unit] / _METRES[wanted] if {unit, wanted} <= set(_METRES) else 0.0


def _spelt(unit: Any) -> str:
    text = str(unit or "").strip()[:40]
    # ImageJ writes what is not ASCII as Java's escapes.
    text = re.sub(r"\\u([0-9a-cA-C][0-9a-fA-F]{3})", lambda code: chr(int(code[1], 16)), text)
    return next((k for k, v in _SPELLINGS.items() if re.fullmatch(v, text, re.IGNORECASE)), text)
