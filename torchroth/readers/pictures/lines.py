"""Objects that thin lines part: a watershed's dividers, and outlines that were drawn."""

import numpy as np
from scipy import ndimage

from torchroth.readers.contours import FEWEST_PIXELS
from torchroth.readers.pictures.patches import core, rim

_LEAST_SHARE = 0.05  # of its neighbour, for a piece to be an object and not a ragged edge
_WIDEST_LINE = 5.0  # pixels
_MOST_INK = 0.4  # of a drawing's box, or of what its lines enclose


def parted_at_corners(patches: np.ndarray, where: str, notices: list[str]) -> np.ndarray:
    """Part solid pieces that touch only at corners, as they do across a line one pixel wide."""
    region = patches > 0
    across = region[:, :-1] != region[:, 1:]
    is_chequered = across[:-1] & across[1:] & (region[:-1, :-1] != region[1:, :-1])
    rows, columns = np.nonzero(is_chequered)
    if not len(rows):
        return patches
    pieces, count = ndimage.label(region)
    upper = np.maximum(pieces[rows, columns], pieces[rows, columns + 1])
    lower = np.maximum(pieces[rows + 1, columns], pieces[rows + 1, columns + 1])
    is_solid = np.bincount(pieces[core(region)], minlength=count + 1) >= FEWEST_PIXELS
    sizes = np.bincount(pieces[region], minlength=count + 1)
    smaller, larger = np.sort([sizes[upper], sizes[lower]], axis=0)
    is_divider = is_solid[upper] & is_solid[lower] & (upper != lower)
    is_divider &= smaller >= _LEAST_SHARE * larger
    if not is_divider.any():
        return patches
    notices.append(f"{where}: objects that touch only at pixels' corners were taken apart.")
    # Every other piece joins the first object that it touches, and so cannot bridge two.
    owners = np.zeros(count + 1, int)
    seeds = np.union1d(upper[is_divider], lower[is_divider])
    owners[seeds] = patches.max() + 1 + np.arange(len(seeds))
    ends = np.array([np.r_[upper, lower], np.r_[lower, upper]])
    while (is_next := (owners[ends[0]] > 0) & (owners[ends[1]] == 0)).any():
        owners[ends[1, is_next]] = owners[ends[0, is_next]]
    parted = owners[pieces]
    return _renumbered(np.where(parted > 0, parted, patches))


def inside_drawn_lines(patches: np.ndarray, where: str, notices: list[str]) -> np.ndarray:
    """Replace each mesh of thin lines by the areas that it encloses, which share the lines."""
    result = patches
    last = int(patches.max())
    for number, box in enumerate(ndimage.find_objects(patches), 1):
        ink = patches[box] == number
        if (
            np.count_nonzero(ink) > _MOST_INK * ink.size
            or (faces := _faces(ink, ink.size == patches.size)) is None
        ):
            continue
        result = result.astype(np.int64) if result is patches else result
        # What lies within, such as a number that was written there, is part of the object.
        result[box][ink] = 0
        result[box][faces > 0] = last + faces[faces > 0]
        last += int(faces.max())
    if result is patches:
        return patches
    notices.append(
        f"{where}: was taken as drawn outlines, so each area that its lines enclose is a shape. "
        "kind=labels takes the lines themselves as the object."
    )
    return _renumbered(result)


def _faces(ink: np.ndarray, fills_picture: bool) -> np.ndarray | None:
    """The areas inside one patch, if it is thin lines round several."""
    sides = np.count_nonzero(ink[1:] != ink[:-1]) + np.count_nonzero(ink[:, 1:] != ink[:, :-1])
    if 2 * np.count_nonzero(ink) > _WIDEST_LINE * sides:
        return None
    areas = ndimage.label(~ink)[0]
    is_outside = np.zeros(areas.max() + 1, bool)
    is_outside[rim(areas)] = True
    is_face = np.bincount(areas[core(~ink)], minlength=len(is_outside)) >= FEWEST_PIXELS
    sizes = np.bincount(areas[~ink], minlength=len(is_face))
    if fills_picture and sizes[is_outside].max() < 3 * sizes[is_face & ~is_outside].max(initial=0):
        is_outside[:] = False  # a sheet of cells, which the picture's border cuts
    is_face &= ~is_outside
    faces = areas * is_face[areas]
    if is_face.sum() < 2 or np.count_nonzero(ink) > _MOST_INK * np.count_nonzero(faces):
        return None
    # An outline is drawn on an object's own outermost pixels, so a free edge is all the object's.
    depth, nearest = ndimage.distance_transform_edt(faces == 0, return_indices=True)
    width = 2 * np.count_nonzero(ink) / sides
    is_shared = (ink | ~is_outside[areas]) & (depth <= 2 * width + 1)
    return np.where(is_shared, faces[tuple(nearest)], 0)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    """From 1, in the order of their first pixels."""
    values, first = np.unique(labels[labels > 0], return_index=True)
    numbers = np.zeros(values[-1] + 1, np.int32)
    numbers[values[np.argsort(first)]] = np.arange(1, len(values) + 1)
    return numbers[labels]
