"""Noisy, partly hidden pictures of moons and stars, and how to score outlines against them."""

from typing import NamedTuple

import numpy as np
import shapely
import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchroth import nn

VARIATION = 1.5
PIXEL_NOISE = 0.15
# The radius of the disc that hides part of the boundary, as shares of the image's side.
OCCLUDER_RADII = (0.15, 0.25)


class Scenes(NamedTuple):
    """The same shapes with and without an occluder, and which outline points it hides."""

    clear: Tensor
    occluded: Tensor
    outlines: Tensor
    hidden: Tensor


def draw_scenes(count: int, size: int, nodes: int, generator: torch.Generator) -> Scenes:
    """Alternate moons and stars. The occluder has the background's grey, and sits on the edge."""
    seeds = torch.randint(2**62, (2,), generator=generator).tolist()
    sources = [
        nn.SyntheticShapes(
            preset(VARIATION), count, seed=seed, image_size=size, nodes=nodes, points=(0, 0)
        )
        for preset, seed in zip((nn.moon, nn.star), seeds)
    ]
    items = default_collate([sources[index % 2][index] for index in range(count)])
    outlines, masks = items["outline"], items["mask"]

    def uniform(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(count, 1, 1, generator=generator)

    centres = outlines[torch.arange(count), torch.randint(nodes, (count,), generator=generator)]
    radii = size * uniform(*OCCLUDER_RADII)
    axis = torch.arange(size)
    x, y = centres[:, None, None].unbind(-1)
    visible = torch.hypot(axis - x, axis[:, None] - y) > radii
    hidden = (outlines - centres[:, None]).norm(dim=-1) <= radii[:, 0]
    background = uniform(-0.2, 0.2) + PIXEL_NOISE * torch.randn(masks.shape, generator=generator)
    shapes = uniform(0.5, 1.0) * masks
    return Scenes(background + shapes, background + shapes * visible, outlines, hidden)


def score(predicted: Tensor, truth: Tensor, hidden: Tensor | None) -> dict[str, float]:
    """Means over images of overlap, distances in pixels, and whether the outline crosses itself."""
    guesses, truths = shapely.linearrings(predicted.numpy()), shapely.linearrings(truth.numpy())
    first, second = (shapely.make_valid(shapely.polygons(rings)) for rings in (guesses, truths))
    shared = shapely.area(shapely.intersection(first, second))
    missed = shapely.distance(guesses[:, None], shapely.points(truth.numpy()))
    strayed = shapely.distance(truths[:, None], shapely.points(predicted.numpy()))
    return {
        "iou": np.mean(shared / (shapely.area(first) + shapely.area(second) - shared)),
        "boundary_error": (missed.mean() + strayed.mean()) / 2,
        "hidden_error": np.nan if hidden is None else missed[hidden.numpy()].mean(),
        "self_crossing": 1 - shapely.is_simple(guesses).mean(),
    }
