"""Flat patches of one value, which tell masks and label images from photographs."""

import numpy as np
from scipy import ndimage
from skimage import measure

_MOST_CLASSES = 16
_MOST_JUDGED = 4_200_000  # pixels


def rim(array: np.ndarray) -> np.ndarray:
    """The pixels along a picture's edge."""
    return np.concatenate([array[0], array[-1], array[1:-1, 0], array[1:-1, -1]])


def connected(region: np.ndarray) -> np.ndarray:
    """A number from 1 for each patch of a region. Pixels that touch at a corner are joined."""
    return ndimage.label(region, np.ones((3, 3), bool))[0]


def core(region: np.ndarray) -> np.ndarray:
    """The pixels whose eight neighbours are all in the region too."""
    rows = region[:-2] & region[1:-1] & region[2:]
    inner = np.zeros_like(region)
    inner[1:-1, 1:-1] = rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]
    return inner


def tally(codes: np.ndarray, empty: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """The sorted values, each pixel's index among them, and their counts. `empty` comes last."""
    flat = codes.ravel() if empty is None else codes[~empty]
    # Masks have far fewer runs of one value than pixels.
    bounds = np.flatnonzero(np.concatenate([[True], flat[1:] != flat[:-1], [True]]))
    heads, lengths = flat[bounds[:-1]], np.diff(bounds)
    values = np.unique(heads)
    runs = np.searchsorted(values, heads).astype(np.min_scalar_type(len(values)))
    sizes = np.bincount(runs, lengths).astype(int)
    if empty is None:
        return values, np.repeat(runs, lengths).reshape(codes.shape), sizes
    index = np.full(codes.shape, len(values), runs.dtype)
    index[~empty] = np.repeat(runs, lengths)
    return np.append(values, np.nan), index, np.append(sizes, empty.sum())


def is_segmented(codes: np.ndarray, empty: np.ndarray | None = None) -> bool:
    """Whether the picture is made of flat patches, as no photograph is."""
    if codes.size > _MOST_JUDGED:  # the rows round the busiest one speak for the rest
        busiest = int(np.count_nonzero(codes[:, 1:] != codes[:, :-1], axis=1).argmax())
        reach = _MOST_JUDGED // (2 * codes.shape[1]) + 2
        band = slice(max(busiest - reach, 0), busiest + reach)
        codes, empty = codes[band], None if empty is None else empty[band]
    if empty is not None and empty.all():
        return True
    values, index, sizes = tally(codes, empty)
    if len(values) <= 2:
        return True
    left, right = index[:, :-1], index[:, 1:]
    second, first = np.argsort(sizes)[-2:]
    sharp = np.sum((left == first) & (right == second) | (left == second) & (right == first))
    if 2 * (index.size - sizes[first] - sizes[second]) < sharp < sizes[second] / 2:
        return True  # two tones and some stray pixels, too few to smooth the edges
    if len(values) > _MOST_CLASSES and (values.astype(float) % 1 > 0).any():
        return False
    corner = index[:-1, :-1]
    flat = (corner == index[1:, :-1]) & (corner == index[:-1, 1:]) & (corner == index[1:, 1:])
    # Each value has one vote, so a dark or saturated background cannot outweigh the rest.
    is_flat = np.median(np.bincount(corner[flat], minlength=len(values)) / sizes) >= 0.4
    # Labels from a threshold are mostly specks, but step straight to the background.
    is_abrupt = np.sum((left == first) != (right == first)) > 0.75 * np.sum(left != right)
    if not (is_flat or is_abrupt):
        return False
    if is_flat and len(values) <= _MOST_CLASSES:
        return True
    # An enlarged photograph is flat too, but each of its values is strewn over many patches.
    return bool(measure.label(index, background=first, connectivity=2).max() <= 3 * len(values))
