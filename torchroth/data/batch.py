"""The one type that every reader returns and that `fit` takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

NO_GROUP = "(no group)"
EXCLUDED = "excluded: "  # starts the `problem` of a shape that `exclude=` left out
MARKED_BREAK = "has a marked break"  # the flag of a shape with rows in the column `missing`


@dataclass(frozen=True, eq=False)
class Cloud:
    """The points seen on one shape's boundary, in the input's own coordinates.

    Attributes:
        name: Unique in its batch, and kept as the user typed it.
        points: `(N, 2)` float64 rows of `(x, y)`, in any order.
        angles: `(N,)` directions of the boundary's normal in radians, either way round; NaN
            where a point has none.
        group: The label of the shape's group.
        pixel_size: The physical length of one unit of x and of y.
        image: The key in `PointBatch.images` of the picture that the points came from.
        pixel_centred: Whether `(0, 0)` is the centre of a pixel, as in pictures and masks. Such
            outlines move by half a pixel when exported to ImageJ or QuPath.
        complete: Whether the points are known to go all the way round, as a polygon's do. No
            missing arc is then looked for.
        noise: An estimate of each point's error across the boundary, as a standard deviation.
            It counts as much as the points' own scatter, which says little when they are few.
        flags: Warnings that stay with the shape, such as "cut by the image border".
        problem: Why the shape cannot be fitted. It still gets a row, with this as its status.
        y_down: Whether figures draw y running down, as in ImageJ, though not `pixel_centred`.
        ordered: Whether the points walk along the boundary. If None, their order shows it.
        tracers: Who drew each tracing of this one object, if that is known.
        starts: The row of `points` at which each of those tracings starts.
        breaks: The rows of a trace after which an arc is missing, as at a picture's border or
            a marked break. After a tracing's last row comes that tracing's first.
        attributes: Further values of the shape, by heading. They join `Result.shapes`.
        replicate: The dish, animal or picture that the shape came from.
        covariates: The numbers that the shape may depend on, by name; NaN where one is missing.
            If "size" is NaN for every shape, it stands for the log of the fitted size.
        landmarks: Points of the boundary that match from shape to shape: `(x, y)` by name.
        implied: The attributes that repeat what other fields say, as a mask's `image` and `label`.
    """

    name: str
    points: np.ndarray
    angles: np.ndarray | None = None
    group: str | None = None
    pixel_size: tuple[float, float] = (1.0, 1.0)
    image: str | None = None
    pixel_centred: bool = False
    complete: bool = False
    noise: float | None = None
    flags: tuple[str, ...] = ()
    problem: str | None = None
    y_down: bool = False
    ordered: bool | None = None
    tracers: tuple[str, ...] = ()
    starts: tuple[int, ...] = ()
    breaks: tuple[int, ...] = ()
    attributes: Mapping[str, str | float | None] = field(default_factory=dict)
    replicate: str | None = None
    covariates: Mapping[str, float] = field(default_factory=dict)
    landmarks: Mapping[str, Sequence[float]] = field(default_factory=dict)
    implied: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PointBatch:
    """Clouds of any sizes, with what was learned while reading them.

    Attributes:
        clouds: One for each shape.
        images: Grey `(rows, columns)` pictures by name, for overlays and label images.
        notices: What the user should know: things skipped, and choices made for them.
        files: The absolute paths of the files that were read. Saving never replaces one.
    """

    clouds: tuple[Cloud, ...]
    images: Mapping[str, np.ndarray] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.clouds)
