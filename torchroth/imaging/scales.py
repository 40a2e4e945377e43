"""One picture's evidence for one type of boundary, at the scale that suits each object."""

import math

import torch
from torch import Tensor

from torchroth.imaging.filters import TINY, Field, gaussian, quiet_spread

GROWTH = 1 / 16  # the blur that suits an object, as a share of its radius
KNEE = 0.3  # where the tone curve bends, as a share of the objects' contrast
GRAINY = 7  # pixels of blur for noise as large as the contrast


class ScaleSpace:
    """Fields at the scales `finest * sqrt(2) ** level`, each built when first used.

    Attributes:
        picture: The picture, negated if need be so that the edge falls or the ridge is bright.
        toned: What the fields are made from; for edges, its highlights are compressed.
        background: The level of `picture` that half of it lies below.
        grain: The standard deviation of one pixel's noise.
    """

    def __init__(
        self, picture: Tensor, boundary: str, smoothing: float | None = None, tone: bool = True
    ) -> None:
        self.boundary, self.ridge = boundary, boundary.endswith("ridge")
        self.signed = boundary in ("rising", "falling")
        self.picture = picture if boundary in ("falling", "bright_ridge") else -picture
        background, contrast, span, grain = _exposure(self.picture)
        self.background, self.grain = background, grain
        self.finest = smoothing or min(max(GRAINY * grain / max(contrast, span / 2), 1.0), 3.0)
        # Bright specks inside an object would outbid its boundary; a log-like curve tames them.
        self._knee = max(KNEE * contrast, 3 * grain)
        self.toned = (self.picture - background) / self._knee
        self.compressed = tone and not self.ridge
        if self.compressed:
            self.toned = self.toned.asinh()
        self._halvings = [self.toned]
        self._fields: dict[int, Field] = {}

    def untoned(self) -> "ScaleSpace":
        return ScaleSpace(self.picture, "falling", self.finest, tone=False)

    def sigmas(self, levels: Tensor) -> Tensor:
        return self.finest * 2 ** (levels.to(self.picture.dtype) / 2)

    def levels(self, radii: Tensor) -> Tensor:
        """The level that suits objects of these radii."""
        return self.level_of(radii * GROWTH).clamp(min=0)

    def level_of(self, sigmas: Tensor) -> Tensor:
        """The level nearest to these scales, which may be below `finest`."""
        return (2 * (sigmas / self.finest).log2()).round().long()

    def holds(self, points: Tensor, margin: float | Tensor = 0.0) -> Tensor:
        """Whether points lie at least `margin` inside the outermost pixel centres."""
        bottom, right = (size - 1 - margin for size in self.picture.shape)
        x, y = points.real, points.imag
        return (x >= margin) & (y >= margin) & (x <= right) & (y <= bottom)

    def derivatives(self, sigma: float, *orders: tuple[int, int]) -> tuple[Tensor, int]:
        """Derivatives at any scale, and their stride: wide blurs are taken on a smaller copy."""
        halvings = max(0, math.floor(math.log2(sigma / 1.4)))
        while len(self._halvings) <= halvings:
            self._halvings.append(gaussian(self._halvings[-1], 1.0)[::2, ::2])
        stride = 2**halvings
        remaining = math.sqrt(sigma**2 - (stride**2 - 1) / 3) / stride
        small, gain = self._halvings[halvings], sigma / stride / remaining
        planes = [gaussian(small, remaining, order) * gain ** sum(order) for order in orders]
        return torch.stack(planes), stride

    def bodies(self, sigma: float) -> tuple[Tensor, int]:
        """A blurred plane in which objects are higher than their boundaries, and its stride."""
        if self.signed or self.ridge:
            (plane,), stride = self.derivatives(sigma, (0, 0))
            return (plane if self.signed else -plane), stride
        planes, stride = self.derivatives(sigma, (1, 0), (0, 1))
        return -torch.hypot(*planes).sqrt(), stride

    def field(self, level: int) -> Field:
        if level not in self._fields:
            sigma = self.finest * 2 ** (level / 2)
            if self.ridge:
                (xx, yy, xy), stride = self.derivatives(sigma, (2, 0), (0, 2), (1, 1))
                planes = torch.stack([(xx + yy) / 2, (xx - yy) / 2, xy])
            else:
                planes, stride = self.derivatives(sigma, (1, 0), (0, 1))
            self._fields[level] = Field(-planes, stride, self.signed)
        return self._fields[level]

    def across(
        self, levels: Tensor, points: Tensor, normals: Tensor, blend: Tensor | None = None
    ) -> Tensor:
        """`Field.across`, with one level for each index of the first dimension."""
        last = points.shape[-1] if blend is None else blend.shape[-1]
        evidence = points.new_empty(*points.shape[:-1], last)
        for level in levels.unique().tolist():
            rows = levels == level
            facing = normals[rows] if len(normals) > 1 else normals
            mix = None if blend is None else blend[rows]
            evidence[rows] = self.field(level).across(points[rows], facing, mix)
        return evidence

    def noise(self, levels: Tensor) -> Tensor:
        """The standard deviation of the evidence that the pixels' own noise gives."""
        gain = math.sqrt((3 if self.ridge else 2) / (16 * math.pi))
        return gain * self.grain / self._knee / self.sigmas(levels)

    def grain_width(self) -> Tensor:
        """The blur that the noise itself carries, as after resizing, compression or denoising."""
        fine, coarse = (quiet_spread(gaussian(self.picture, s, (1, 1))) for s in (1, math.sqrt(2)))
        widening = (2 * fine / (coarse + TINY)) ** (2 / 3)
        return (1 / (widening - 1).clamp(0.04, 1) - 1).sqrt()


def _exposure(picture: Tensor) -> tuple[float, float, float, float]:
    """The background's level, the objects' height above it, the range, and one pixel's noise."""
    step = max(1, picture.numel() // 100_000) | 1
    blurred = gaussian(picture, 1.0)
    # This difference is nearly blind to lines, so a fine mesh is not noise (Immerkær 1996).
    rough = picture.diff(2, 0).diff(2, 1).flatten()[::step]
    grain = rough.abs().quantile(0.5) / 0.6745 / 6
    values = blurred.flatten()[::step].sort().values
    background = values[len(values) // 2]
    # Otsu's split: the brighter class's mean is the objects' level, however few they are.
    below = torch.arange(1, len(values), device=values.device) / len(values)
    moment = (values - values.mean()).cumsum(0)[:-1]
    split = int((moment**2 / (below * (1 - below))).argmax())
    contrast = max(values[split + 1 :].mean() - background, background - values[: split + 1].mean())
    span = values[-1 - len(values) // 1000] - values[len(values) // 1000]
    return float(background), max(float(contrast), 1e-3), float(span), float(grain)
