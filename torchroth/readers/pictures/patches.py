"""Flat patches of one value, which tell masks and label images from photographs."""

import numpy as np
from skimage import measure

_MOST_CLASSES = 16


def rim(array: np.ndarray) -> np.ndarray:
    """The pixels along a picture's edge."""
    return np.concatenate([array[0], array[-1], array[1:-1, 0], array[1:-1, -1]])


def tally(codes: np.ndarray, empty: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """The sorted values, each pixel's index among them, and their counts. `empty` comes last."""
    values, sizes = np.unique(codes if empty is None else codes[~empty], return_counts=True)
    index = np.searchsorted(values, codes)
    if empty is not None:
        index[empty] = len(values)
        values, sizes = np.append(values, np.nan), np.append(sizes, empty.sum())
    return values, index, sizes


def is_segmented(codes: np.ndarray, empty: np.ndarray | None = None) -> bool:
    """Whether the picture is made of flat patches, as no photograph is."""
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
