"""What a fit can be told. The Hydra groups `model`, `sampler` and `image` hold the same keys."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

from torchroth.errors import TorchrothError
from torchroth.limits import MAX_CLUSTERS, MAX_DEGREE, MAX_GRID, MAX_PROCESS_DEGREE
from torchroth.priors import Priors

BOUNDARIES = ("rising", "falling", "bright_ridge", "dark_ridge", "mixed")


@dataclass(frozen=True)
class Model:
    """What to fit.

    Attributes:
        kind: "population" fits the shapes jointly; "independent" fits each alone; "paper" is
            the population of the paper's section 6.
        degrees: The degree of each level, rising from 1. Chosen from the data if None.
        grid: The number of values that t can take under `sampler="paper"`. If None, each shape
            has enough for its noise.
        noise: "per_shape", or "shared" for one value in the input's units.
        scale: "align" removes each shape's size; "keep" makes it part of shape.
        mirror: Whether mirror images are aligned with one another.
        rank: The number of leading patterns of a population's covariance that are reported,
            as `loadings` and as the low-rank part of the variation. If None, it is 3.
        gaps: The most missing arcs that a cloud may have. Traces heed only 0, which means none.
        max_points: A larger cloud is thinned evenly to this many points. Traces never are.
        clusters: The number of kinds of shape to find, or "auto" to choose it. They become the
            population's groups.
        priors: A `Priors`, a mapping of its keys, or a `ShapeProcess`.
        symmetry: That the shapes nearly have: `{"mirror": True}`, `{"radial": 5}`, or both.
        correspondence: How points are matched between shapes: "elastic", feature to feature;
            "arc_length"; or "auto", which is elastic where the shapes have features in common.
        rotation: "align" turns each shape to the others; "keep" says that they are already the
            same way up.
        formula: The study's design in the shapes' columns, as "genotype * drug + (1|dish)".
    """

    kind: str = "population"
    degrees: tuple[int, ...] | None = None
    grid: int | None = None
    noise: str = "per_shape"
    scale: str = "align"
    mirror: bool = False
    rank: int | None = None
    gaps: int = 3
    max_points: int = 5000
    clusters: int | str | None = None
    priors: Any = field(default_factory=Priors)
    symmetry: Any = field(default=None, hash=False)
    correspondence: str = "auto"
    rotation: str = "align"
    formula: str | None = None

    def __post_init__(self) -> None:
        _one_of("model.kind", self.kind, "population", "independent", "paper")
        _one_of("model.noise", self.noise, "per_shape", "shared")
        _one_of("model.scale", self.scale, "align", "keep")
        _one_of("model.mirror", self.mirror, False, True)
        _one_of("model.correspondence", self.correspondence, "auto", "elastic", "arc_length")
        _one_of("model.rotation", self.rotation, "align", "keep")
        if self.rank is not None:
            _whole("model.rank", self.rank, 1, 50)
        _whole("model.gaps", self.gaps, 0, 20)
        _whole("model.max_points", self.max_points, 10, 1_000_000)
        if self.clusters is not None:
            object.__setattr__(self, "clusters", _clusters(self.clusters, self.kind))
        if self.formula is not None:
            _check_formula(self)
        if self.grid is not None:
            _whole("model.grid", self.grid, 24, MAX_GRID)
        if self.degrees is not None:
            object.__setattr__(self, "degrees", _model_degrees(self.degrees))
        object.__setattr__(self, "priors", Priors.of(self.priors))
        object.__setattr__(self, "symmetry", _symmetry(self.symmetry))
        if self.symmetry and (self.kind == "paper" or self.priors.process is not None):
            raise TorchrothError(
                "model.symmetry does not go with model=paper or priors.process. Give the process "
                "a symmetry of its own, as docs/priors.md shows."
            )
        if self.correspondence != "auto" and self.priors.process is not None:
            raise TorchrothError(
                "model.correspondence does not go with priors.process, which matches points itself."
            )
        if self.kind == "paper" and self.degrees and self.degrees[-1] > MAX_PROCESS_DEGREE:
            raise TorchrothError(f"model.degrees: model=paper takes up to {MAX_PROCESS_DEGREE}.")


@dataclass(frozen=True)
class Sampler:
    """How to fit it.

    Attributes:
        kind: "gibbs", the default kernel; "paper", the paper's own sweep, which also samples
            each point's t; or "map", which holds each shape's noise and scales at their mode,
            for approximate bands.
        chains, warmup, draws: The length of the run, for each chain. If `draws` is None, the run
            doubles in length until it has converged, or would pass `max_draws`.
        steps: Metropolis steps on each set of hyperparameters in a sweep.
        memory_mb: Stored draws are thinned to fit in this, but 24 of each shape are always kept.
        checkpoint_seconds: The longest time between checkpoints.
    """

    kind: str = "gibbs"
    chains: int = 4
    warmup: int = 100
    draws: int | None = None
    steps: int = 2
    memory_mb: int = 500
    checkpoint_seconds: float = 25.0
    max_draws: int = 4000

    def __post_init__(self) -> None:
        _one_of("sampler.kind", self.kind, "gibbs", "paper", "map")
        _whole("sampler.chains", self.chains, 1, 1024)
        _whole("sampler.warmup", self.warmup, 0, 10_000_000)
        if self.draws is not None:
            _whole("sampler.draws", self.draws, 4, 10_000_000)
        _whole("sampler.max_draws", self.max_draws, 8, 10_000_000)
        _whole("sampler.steps", self.steps, 1, 1000)
        _whole("sampler.memory_mb", self.memory_mb, 1, 10_000_000)
        seconds = self.checkpoint_seconds
        if not isinstance(seconds, int | float) or not seconds >= 0:
            raise TorchrothError(f"sampler.checkpoint_seconds must be 0 or more, not {seconds!r}")


@dataclass(frozen=True)
class ImageSettings:
    """How boundaries are found. Whatever is left alone is chosen from the picture.

    Attributes:
        boundary: `auto`, or what brightness does on the way out of an object: `rising` (dark
            objects), `falling` (bright objects), `bright_ridge` or `dark_ridge` (a rim), or
            `mixed` (it rises in some places and falls in others).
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
        _image_number("threshold", self.threshold, 0, 1, "a number from 0 to 1")
        _image_number("smoothing", self.smoothing, 0.5, 100, "from 0.5 to 100 pixels")
        _image_number("radius", self.radius, 2, math.inf, "at least 2 pixels")


def check_seed(seed: int) -> None:
    _whole("seed", seed, 0, 2**63 - 1)


def _check_formula(model: Model) -> None:
    if not isinstance(model.formula, str) or not model.formula.strip():
        raise TorchrothError(
            f"model.formula must be text such as 'drug + (1|dish)', not {model.formula!r}"
        )
    if model.kind == "independent" or model.clusters is not None:
        raise TorchrothError("model.formula does not go with model=independent or model.clusters.")


def _one_of(key: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise TorchrothError(f"{key} must be one of {', '.join(map(str, choices))}, not {value!r}")


def _whole(key: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:  # type: ignore[operator]
        raise TorchrothError(f"{key} must be a whole number from {least} to {most}, not {value!r}")


def _clusters(given: int | str, kind: str) -> int | str:
    if kind == "independent":
        raise TorchrothError("model.clusters needs a population, and model=independent has none.")
    if given == "auto":
        return given
    _whole("model.clusters, if not auto,", given, 1, MAX_CLUSTERS)
    return int(given)


def _model_degrees(given: tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(given, str) or not hasattr(given, "__iter__") or len(given) == 0:
        raise TorchrothError(f"model.degrees must be a list such as [1,4,16], not {given!r}")
    for degree in given:
        _whole("each of model.degrees", degree, 1, MAX_DEGREE)
    try:
        return checked_degrees(given if given[0] == 1 else (1, *given))
    except TorchrothError as error:
        raise TorchrothError(f"model.degrees: {error}") from None


def _symmetry(given: Any) -> dict[str, Any] | None:
    if given is None:
        return None
    keys = vars(given) if is_dataclass(given) else given
    if not isinstance(keys, Mapping) or set(keys) - {"mirror", "radial"}:
        raise TorchrothError(
            f"model.symmetry must be such as {{mirror:true}} or {{radial:5}}, not {given!r}"
        )
    mirror, radial = keys.get("mirror", False), keys.get("radial", 1)
    _one_of("model.symmetry.mirror", mirror, False, True)
    _whole("model.symmetry.radial", radial, 1, 24)
    return {"mirror": bool(mirror), "radial": int(radial)} if mirror or radial > 1 else None


def _image_number(key: str, value: object, low: float, high: float, wanted: str) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not (
        isinstance(value, int | float) and math.isfinite(value) and low <= value <= high
    ):
        raise TorchrothError(f"image.{key} is {value!r}; it must be {wanted}, or null.")


def checked_degrees(degrees: Sequence[int]) -> tuple[int, ...]:
    """The degrees as a tuple, if they are whole numbers that start at 1 and strictly increase."""
    listed = list(degrees)
    if not all(isinstance(degree, Integral) for degree in listed):
        raise TorchrothError(f"Degrees are whole numbers, but got {listed}.")
    if listed[:1] != [1]:
        raise TorchrothError(f"The first degree is 1, that of an ellipse, but got {listed}.")
    for coarse, fine in pairwise(listed):
        if fine <= coarse:
            raise TorchrothError(f"Degrees must increase, but {fine} follows {coarse} in {listed}.")
    return tuple(int(degree) for degree in listed)
