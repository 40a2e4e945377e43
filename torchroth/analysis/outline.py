"""Shapes' mean outlines and bands, from the draws of their curves."""

from functools import cache

import numpy as np
import shapely
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, interval, student_interval, trace
from torchroth.analysis.regions import region_band
from torchroth.data.batch import Cloud
from torchroth.geometry.polygons import outward
from torchroth.posterior.shapes import Fitted, in_gaps

POINTS_A_WAVE = 6  # of the finest harmonic
BAND_DRAWS = 800
REGION_DRAWS = 500
REGION_NODES = 100  # at least, and under twice as many
GAUSSIAN_DRAWS = 128
NORMAL_95 = 1.96
UNCROSSING_ROUNDS = 12


@cache
def outline_points(harmonics: int) -> int:
    return (
        OUTLINE_POINTS
        if POINTS_A_WAVE * harmonics <= OUTLINE_POINTS
        else next_fast_len(POINTS_A_WAVE * harmonics)
    )


def outlines_and_bands(
    curves: Tensor, mean: Tensor, members: list[Fitted], aspects: Tensor, few_draws: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """From `(draws, shapes, 2K + 1)` of one kind and their `usual_means`: `(shapes, points)`
    complex points, and the band along their normals, after y is stretched by `aspects`.

    Unless a shape's extents are drawn, t is arc length in every draw, and points of equal t
    correspond.
    """
    count = outline_points(curves.shape[-1] // 2)
    aspects = aspects[:, None]
    if members[0].has_extents:
        each = zip(curves.unbind(1), mean, members, aspects.flatten().tolist())
        outlines, low, high = map(torch.stack, zip(*(_from_regions(*own) for own in each)))
        return outlines, low, high
    outlines = trace(mean.to(torch.complex128), count)
    rings = shapely.linearrings(torch.view_as_real(outlines).nan_to_num().numpy())
    for i in np.flatnonzero(~shapely.is_simple(rings)):
        if (path := members[i].path) is not None:
            outlines[i] = torch.from_numpy(_uncrossed(outlines[i].numpy(), path))
    outlines = torch.complex(outlines.real, outlines.imag * aspects)
    normals, closed = outward(outlines).to(torch.complex64), members[0].is_closed_trace
    step = -(-len(curves) // (GAUSSIAN_DRAWS if closed else BAND_DRAWS))
    apart = trace(curves[::step] - mean, count)
    offsets = apart.real * normals.real + apart.imag * (aspects.float() * normals.imag)
    if not closed:
        return outlines, *(student_interval if few_draws else interval)(offsets)
    # A trace's errors are stationary, so neighbouring places may pool their few draws.
    variance = ndimage.uniform_filter1d((offsets**2).mean(0).numpy(), count // 8, mode="wrap")
    variance *= (len(curves) + 1) / max(len(curves) - 1, 1)  # the mean is itself an estimate
    reach = NORMAL_95 * torch.from_numpy(variance).double().clamp_min(0).sqrt()
    return outlines, -reach, reach


def usual_means(curves: Tensor, chosen: Tensor, members: list[Fitted]) -> Tensor:
    """Of each shape's draws. A fragment's is of those that are the likeliest way up."""
    if not members[0].has_extents:
        return curves.mean(0)
    means = []
    for own, slots, member in zip(curves.unbind(1), chosen.T, members):
        alike = torch.tensor([one.is_like(member.placement) for one in member.placements])[slots]
        means.append((own[alike] if alike.any() else own).mean(0))
    return torch.stack(means)


def _from_regions(
    curves: Tensor, mean: Tensor, member: Fitted, aspect: float
) -> tuple[Tensor, Tensor, Tensor]:
    count = outline_points(len(mean) // 2)
    outline = trace(mean.to(torch.complex128), count)
    if not curves.isfinite().all():
        return outline, outline.real * torch.nan, outline.real * torch.nan
    if member.path is not None:
        outline = torch.from_numpy(_uncrossed(outline.numpy(), member.path))
    polygons = trace(curves[:: -(-len(curves) // REGION_DRAWS)], count)
    polygons = torch.complex(polygons.real, polygons.imag * aspect)
    outline = torch.complex(outline.real, outline.imag * aspect)
    nodes = torch.arange(count)
    if member.path is None:
        return outline, *region_band(polygons[:, _thinned(nodes)], outline, nodes)

    # Where a trace was seen its draws do correspond, and hold too much detail for rays.
    band = torch.stack(interval(((polygons - outline) * outward(outline).conj()).real))
    hidden = torch.from_numpy(in_gaps(nodes.numpy() * (2 * np.pi / count), member.gaps))
    rays = _thinned(nodes[hidden])
    ends = nodes[~hidden & (hidden.roll(1) | hidden.roll(-1))]
    corners = torch.cat([rays, ends, _thinned(nodes[~hidden])]).unique()
    if len(rays):
        band[:, rays] = torch.stack(region_band(polygons[:, corners], outline, rays))
    known = torch.cat([rays, nodes[~hidden]])
    low, high = (np.interp(nodes, known, end[known], period=count) for end in band)
    return outline, torch.from_numpy(low), torch.from_numpy(high)


def _thinned(nodes: Tensor) -> Tensor:
    return nodes[:: max(1, len(nodes) // REGION_NODES)]


def outside_picture(outline: np.ndarray, cloud: Cloud, member: Fitted) -> np.ndarray:
    """An arc that a border or a break hides cannot run through what is shown of the object."""
    t, rows = np.arange(len(outline)) * (2 * np.pi / len(outline)), np.array(cloud.breaks)
    inside = in_gaps(t, member.gaps) & shapely.contains_xy(shapely.Polygon(cloud.points), outline)
    ends = np.stack([cloud.points[rows], cloud.points[(rows + 1) % len(cloud.points)]], 1)
    ways = shapely.shortest_line(shapely.points(outline[inside]), shapely.multilinestrings(ends))
    moved = outline.copy()
    moved[inside] = shapely.get_coordinates(ways)[1::2]
    return moved


def _uncrossed(outline: np.ndarray, traced: np.ndarray) -> np.ndarray:
    """Smoothing can close a narrow neck. There, the outline is eased back towards the trace."""
    count, steps = len(outline), len(traced)
    path = np.interp(np.arange(count) * steps / count, np.arange(steps), traced, period=steps)
    for _ in range(UNCROSSING_ROUNDS):
        xy = np.column_stack([outline.real, outline.imag])
        if not np.isfinite(xy).all() or shapely.LinearRing(xy).is_simple:
            break
        edges = shapely.linestrings(np.stack([xy, np.roll(xy, -1, 0)], 1))
        crossing = np.bincount(shapely.STRtree(edges).query(edges, "crosses")[0], minlength=count)
        near = ndimage.maximum_filter1d(1.0 * (crossing > 0), 7, mode="wrap")
        outline = outline + 0.6 * ndimage.uniform_filter1d(near, 5, mode="wrap") * (path - outline)
    return outline
