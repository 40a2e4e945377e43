"""scikit-image's usual recipes. Each is told the typical radius, which torchroth is not."""

import numpy as np
from scipy import ndimage
from skimage import draw, feature, filters, measure, segmentation

Pixels = np.ndarray  # an object as the flat indices of its pixels


def inside(outline: np.ndarray, shape: tuple[int, ...]) -> Pixels:
    """The pixels whose centres lie in an outline of `(x, y)` rows."""
    x, y = outline.T.copy()  # scikit-image refuses read-only arrays
    return np.ravel_multi_index(draw.polygon(y, x, shape), shape)


def split(labels: np.ndarray, count: int) -> list[Pixels]:
    """The objects labelled 1 to `count`; a label that is absent gives an empty one."""
    order = np.argsort(labels, axis=None, kind="stable")
    ends = np.searchsorted(labels.ravel()[order], np.arange(count + 1), side="right")
    return np.split(order, ends)[1:-1]


def seeded_watersheds(
    picture: np.ndarray, clicks: np.ndarray, radius: float
) -> dict[str, list[Pixels]]:
    """An object for each click, for each of several choices of landscape and background."""
    soft = filters.gaussian(picture, 1)
    seeds = np.zeros(picture.shape, int)
    columns, rows = clicks.round().astype(int).T
    seeds[rows, columns] = 1 + np.arange(len(clicks))
    distance = ndimage.distance_transform_edt(seeds == 0)
    seeds = segmentation.expand_labels(seeds, 2)
    light = soft > filters.threshold_otsu(soft)
    floods = {
        f"Otsu mask, {name} objects": segmentation.watershed(distance, seeds, mask=mask)
        for name, mask in (("bright", light), ("dark", ~light))
    }
    landscapes = {"gradient": filters.sobel(soft), "brightness": soft, "darkness": -soft}
    for name, landscape in landscapes.items():
        for radii in (1.5, 2, 3):
            markers = seeds + (len(clicks) + 1) * ((distance > radii * radius) & (seeds == 0))
            variant = f"{name}, background from {radii} radii"
            floods[variant] = segmentation.watershed(landscape, markers)
    return {variant: split(labels, len(clicks)) for variant, labels in floods.items()}


def snakes(picture: np.ndarray, clicks: np.ndarray, radius: float) -> dict[str, list[Pixels]]:
    """An active contour from a circle round each click."""
    soft = filters.gaussian((picture - picture.min()) / np.ptp(picture), 1)
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = 1.1 * radius * np.c_[np.sin(turn), np.cos(turn)]
    found = (
        segmentation.active_contour(soft, circle + start, alpha=0.02, beta=1, max_num_iter=250)
        for start in clicks[:, ::-1]
    )
    return {"": [inside(snake[:, ::-1], picture.shape) for snake in found]}


def unaided_watersheds(picture: np.ndarray, radius: float) -> dict[str, list[Pixels]]:
    """Threshold, then cut the foreground at the necks of its distance transform."""
    soft = filters.gaussian(picture, 1)
    light = soft > filters.threshold_otsu(soft)
    masks, found = dict[str, np.ndarray](), {}
    for name, mask in (("bright", light), ("dark", ~light)):
        solid = ndimage.binary_fill_holes(mask)
        masks |= {name: mask, f"filled {name}": solid, f"{name}-ringed": solid & ~mask}
    for variant, mask in masks.items():
        height = filters.gaussian(ndimage.distance_transform_edt(mask), 1)
        tops = feature.peak_local_max(
            height, max(2, round(0.8 * radius)), exclude_border=False, labels=measure.label(mask)
        )
        seeds = np.zeros(picture.shape, int)
        seeds[tops[:, 0], tops[:, 1]] = 1 + np.arange(len(tops))
        found[f"{variant} objects"] = split(
            segmentation.watershed(-height, seeds, mask=mask), len(tops)
        )
    return found
