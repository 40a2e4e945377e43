"""A broken shape's open arc, and the same shape with another bridge across its widest gap."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along
from torchroth.inference.init.clouds import on_curve
from torchroth.inference.init.members import Member, from_trace

NODES = 512
SMOOTHING = 3.0  # nodes: it takes the steps out of a trace along pixels


def open_arc(member: Member) -> tuple[np.ndarray, np.ndarray]:
    """The own t and the points of all but the widest gap, from end to end.

    A trace's pilot fit is bent at the ends by its bridge, so the trace itself is smoothed.
    """
    start, width = member.gaps[0]
    if member.trace is None:
        t = start + np.linspace(width, 2 * math.pi, NODES)
        return t, on_curve(member.pilot.curve, t)
    step = 2 * math.pi / len(member.trace.path)
    t = start + np.linspace(width, 2 * math.pi - step, NODES)
    nodes = step * np.arange(len(member.trace.path))
    points = np.interp(t, nodes, member.trace.path, period=2 * math.pi)
    margin = round(4 * SMOOTHING)
    padded = np.pad(points, margin, "reflect", reflect_type="odd")
    return t, ndimage.gaussian_filter1d(padded, SMOOTHING)[margin:-margin]


def rebridged(member: Member, bridge: np.ndarray) -> tuple[Member, float]:
    """`bridge` runs across the widest gap, from near its start to near its end. The shape's own t
    is again arc length, and starts where that gap ends. Also returns how much faster it now runs
    along the open arc."""
    t, arc = open_arc(member)
    bridge = bridge + np.linspace(arc[-1] - bridge[0], arc[0] - bridge[-1], len(bridge))
    seen_length = np.abs(np.diff(arc)).sum()
    end = 2 * math.pi * seen_length / (seen_length + np.abs(np.diff(bridge)).sum())
    pace = end / (t[-1] - t[0])
    old_ends = t[0] + np.array([0, t[-1] - t[0], 2 * math.pi])
    new_ends = np.array([0, end, 2 * math.pi])

    def retimed(own_t: np.ndarray) -> np.ndarray:
        return np.interp(t[0] + (own_t - t[0] + 1e-6) % (2 * math.pi), old_ends, new_ends)

    trace = member.trace
    count = NODES if trace is None else len(trace.path)
    nodes = np.arange(count) * (2 * math.pi / count)
    old_t = np.interp(nodes, new_ends, old_ends)
    fill = along(bridge, (nodes - end) / (2 * math.pi - end))
    if trace is not None:
        path = np.interp(old_t, nodes, trace.path, period=2 * math.pi)
        path = np.where(nodes > end, fill, path).astype(np.complex64)
        index = (old_t * count / (2 * math.pi)).round().astype(int) % count
        seen = trace.seen[index] & (nodes <= end)
        trace = replace(trace, path=path, seen=seen, vertex_t=retimed(trace.vertex_t))
        return replace(from_trace(member.cloud, trace, member.polygon), group=member.group), pace
    path = np.where(nodes > end, fill, on_curve(member.pilot.curve, old_t))
    orders = harmonic_orders(len(member.pilot.curve) // 2).numpy()
    curve = np.fft.fft(path, norm="forward")[orders]
    others = [(float(retimed(np.array(start))), width * pace) for start, width in member.gaps[1:]]
    pilot = replace(member.pilot, curve=curve, t=retimed(member.pilot.t))
    return replace(member, pilot=pilot, gaps=((end, 2 * math.pi - end), *others)), pace
