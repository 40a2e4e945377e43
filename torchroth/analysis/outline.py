"""One shape's mean outline and band, from the draws of its curve."""

import numpy as np
import shapely
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, interval, trace
from torchroth.data.batch import Cloud
from torchroth.geometry.polygons import outward
from torchroth.inference.init.members import Member
from torchroth.inference.init.traces import Trace

POINTS_A_WAVE = 6  # of the finest harmonic
BAND_DRAWS = 800
GAUSSIAN_DRAWS = 128
NORMAL_95 = 1.96
UNCROSSING_ROUNDS = 12


def outline_and_band(
    curves: Tensor, member: Member, aspect: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Complex points, and the band along their normals, after y is stretched by `aspect`.

    As t is arc length in every draw, points of equal t correspond.
    """
    mean, orders = curves.mean(0), (torch.arange(curves.shape[-1]) + 1) // 2
    finest = int((orders * (mean.abs() > 3e-5)).max())
    count = max(OUTLINE_POINTS, next_fast_len(POINTS_A_WAVE * finest))
    outline = trace(mean.to(torch.complex128), count)
    if member.trace is not None:
        outline = torch.from_numpy(_uncrossed(outline.numpy(), member.trace))
    outline = torch.complex(outline.real, outline.imag * aspect)
    normals = outward(outline).to(torch.complex64)
    most = GAUSSIAN_DRAWS if member.is_closed_trace else BAND_DRAWS
    apart = trace(curves[:: -(-len(curves) // most)] - mean, count)
    offsets = apart.real * normals.real + apart.imag * (aspect * normals.imag)
    if not member.is_closed_trace:
        return outline, *interval(offsets)
    # A trace's errors are stationary, so neighbouring places may pool their few draws.
    variance = ndimage.uniform_filter1d((offsets**2).mean(0).numpy(), count // 8, mode="wrap")
    reach = NORMAL_95 * torch.from_numpy(variance).double().clamp_min(0).sqrt()
    return outline, -reach, reach


def outside_picture(outline: np.ndarray, cloud: Cloud, member: Member) -> np.ndarray:
    """An arc that the border hides cannot run through what the picture shows of the object."""
    t, rows = np.arange(len(outline)) * (2 * np.pi / len(outline)), np.array(cloud.breaks)
    hidden = np.any([(t - start) % (2 * np.pi) < width for start, width in member.gaps], 0)
    inside = hidden & shapely.contains_xy(shapely.Polygon(cloud.points), outline)
    ends = np.stack([cloud.points[rows], cloud.points[(rows + 1) % len(cloud.points)]], 1)
    ways = shapely.shortest_line(shapely.points(outline[inside]), shapely.multilinestrings(ends))
    moved = outline.copy()
    moved[inside] = shapely.get_coordinates(ways)[1::2]
    return moved


def _uncrossed(outline: np.ndarray, traced: Trace) -> np.ndarray:
    """Smoothing can close a narrow neck. There, the outline is eased back towards the trace."""
    count, steps = len(outline), len(traced.path)
    path = np.interp(np.arange(count) * steps / count, np.arange(steps), traced.path, period=steps)
    for _ in range(UNCROSSING_ROUNDS):
        xy = np.column_stack([outline.real, outline.imag])
        if not np.isfinite(xy).all() or shapely.LinearRing(xy).is_simple:
            break
        edges = shapely.linestrings(np.stack([xy, np.roll(xy, -1, 0)], 1))
        crossing = np.bincount(shapely.STRtree(edges).query(edges, "crosses")[0], minlength=count)
        near = ndimage.maximum_filter1d(1.0 * (crossing > 0), 7, mode="wrap")
        outline = outline + 0.6 * ndimage.uniform_filter1d(near, 5, mode="wrap") * (path - outline)
    return outline
