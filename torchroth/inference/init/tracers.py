"""Repeated tracings: one trace for each object, and what their differences say of tracing error.

A tracing lies off the true boundary by its tracer's bias plus a stationary process. The biases,
and the process's size and reach, are estimated from all repeated objects by moments.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from torchroth.geometry.polygons import along, outward
from torchroth.geometry.procrustes import centred, radius
from torchroth.inference.init.traces import Trace
from torchroth.registration.polygons import lay_on, overlaps

WINDOW = 0.04  # of the boundary: how far a matching point may be from the same arc length
POOLED_FREEDOM = 10.0  # the weight of the common size in one object's own
COMPARED = 128


@dataclass(frozen=True)
class TracingError:
    """In physical units.

    Attributes:
        biases: How far outside the tracers' average each draws.
        bias_sd: Their spread.
        size, reach: The sd of the other errors, and the length over which they fall to 1 / e.
        share: Of the variance in shape among single tracings, the part that is error.
        objects: The number that were traced more than once.
    """

    biases: dict[str, float]
    bias_sd: float
    size: float
    reach: float
    share: float
    objects: int


def pool_tracings(
    tracings: list[list[Trace]], names: list[tuple[str, ...]], sizes: list[float]
) -> tuple[list[Trace | None], TracingError | None]:
    """One trace for each object that has any. `sizes` take standardised lengths to physical."""
    repeated = {i: _consensus(each) for i, each in enumerate(tracings) if len(each) > 1}
    if not repeated:
        return [each[0] if each else None for each in tracings], None
    offsets = {i: found[1] * sizes[i] for i, found in repeated.items()}
    biases, bias_sd = _biases([(names[i], offsets[i].mean(1)) for i in repeated])
    spacings, variances = (
        {i: repeated[i][0].length * sizes[i] / len(offsets[i].T) for i in repeated},
        {},
    )
    for i in repeated:
        offsets[i] = offsets[i] - np.array([biases[name] for name in names[i]])[:, None]
        offsets[i] -= offsets[i].mean(0)
        variances[i] = (offsets[i] ** 2).mean(1).sum() / (len(offsets[i]) - 1)
    variance, reach = float(np.mean(list(variances.values()))), _reach(offsets, spacings)
    pooled: list[Trace | None] = []
    for i, each in enumerate(tracings):
        if not each:
            pooled.append(None)
            continue
        trace = repeated[i][0] if i in repeated else each[0]
        freedom = (len(each) - 1) * trace.length * sizes[i] / (2 * reach)
        own = (POOLED_FREEDOM * variance + freedom * variances.get(i, 0)) / (
            POOLED_FREEDOM + freedom
        )
        slips = np.mean([tracing.noise[0] ** 2 for tracing in each]) / 2
        smooth = math.sqrt(max(own / sizes[i] ** 2 - slips, 1e-12) / len(each))
        # A tracer who repeated nothing has a bias that is not known.
        known = [biases[name] for name in names[i] if name in biases]
        shift = sum(known) / len(each) / sizes[i]
        unknown = 1 / len(biases) + (len(each) - len(known)) / len(each) ** 2
        path = trace.path - shift * _normals(trace.path)
        errors = smooth, (2 * (POOLED_FREEDOM + freedom)) ** -0.5
        bias = bias_sd * math.sqrt(unknown) / sizes[i]
        pooled.append(
            replace(trace, path=path, smooth_noise=errors, reach=reach / sizes[i], bias_sd=bias)
        )
    share = _share([[trace.path for trace in tracings[i]] for i in repeated])
    return pooled, TracingError(biases, bias_sd, math.sqrt(variance), reach, share, len(repeated))


def _normals(path: np.ndarray) -> np.ndarray:
    smoothed = ndimage.gaussian_filter1d(path, len(path) / 200, mode="wrap")
    return outward(torch.from_numpy(smoothed.astype(complex))).numpy()


def _consensus(traces: list[Trace]) -> tuple[Trace, np.ndarray]:
    """The mean tracing, and `(tracings, points)` how far outside it each lies."""
    count = max(len(trace.path) for trace in traces)
    even = np.arange(count) / count
    paths, reach = [along(trace.path, even, closed=True) for trace in traces], int(WINDOW * count)
    first = centred(torch.from_numpy(paths[0]))
    starts = [int(overlaps(centred(torch.from_numpy(path)), first).real.argmax()) for path in paths]
    stack = np.array([np.roll(path, -start) for path, start in zip(paths, starts)])
    mean, index = stack.mean(0), np.arange(count)
    slides = np.unique(np.linspace(-reach, reach, 81).round().astype(int))
    for _ in range(2):
        target = ndimage.gaussian_filter1d(mean, count / 200, mode="wrap")
        best = np.abs(stack[:, (index[:, None] + slides) % count] - target[:, None]).argmin(-1)
        slid = ndimage.gaussian_filter1d(slides[best].astype(float), count / 100, mode="wrap")
        slid -= slid.mean(0)
        matched = np.array(
            [np.interp(index + s, index, z, period=count) for s, z in zip(slid, stack)]
        )
        mean = matched.mean(0)
    offsets = ((matched - mean) * _normals(mean).conj()).real
    sizes, sds = np.array([trace.noise for trace in traces]).T
    noise = math.hypot(*sizes) / len(traces), float(sds.mean())
    weight = float(np.average([trace.weight for trace in traces], weights=sizes**2))
    model = replace(max(traces, key=lambda trace: trace.nyquist), weight=weight)
    seen = np.any(
        [np.roll(np.repeat(t.seen, count // len(t.seen)), -s) for t, s in zip(traces, starts)], 0
    )
    return replace(
        model, path=mean, seen=seen, vertex_t=2 * np.pi * even[::2], noise=noise
    ), offsets


def _biases(objects: list[tuple[tuple[str, ...], np.ndarray]]) -> tuple[dict[str, float], float]:
    """Least squares within objects, with a mean of zero."""
    tracers = list(dict.fromkeys(name for names, _ in objects for name in names))
    rows = [np.eye(len(tracers))[[tracers.index(name) for name in names]] for names, _ in objects]
    design = np.vstack([row - row.mean(0) for row in rows])
    biases = np.linalg.lstsq(design, np.concatenate([offsets for _, offsets in objects]))[0]
    return dict(zip(tracers, biases.tolist())), float(biases.std(ddof=1))


def _reach(offsets: dict[int, np.ndarray], spacings: dict[int, float]) -> float:
    """Half the integral of the autocorrelation, up to where it first falls below a tenth."""
    longest = np.median([spacings[i] * len(offsets[i].T) for i in offsets]) / 2
    lags, covariance = np.linspace(0, longest, 200), np.zeros(200)
    for i, rows in offsets.items():
        own = np.fft.irfft((np.abs(np.fft.rfft(rows)) ** 2).sum(0))[: len(rows.T) // 2] / len(
            rows.T
        )
        covariance += np.interp(lags, spacings[i] * np.arange(len(own)), own, right=0)
    correlation = covariance / max(covariance[0], 1e-300)
    near = np.cumprod(correlation > 0.1) > 0
    return float(max(correlation[near].sum() - 0.5, 1) * lags[1] / 0.9)


def _share(objects: list[list[np.ndarray]]) -> float:
    """By Procrustes analysis of variance (Klingenberg and McIntyre 1998)."""
    if len(objects) < 2:
        return math.nan
    even = np.arange(COMPARED) / COMPARED
    paths = [along(path, even, closed=True) for paths in objects for path in paths]
    outlines, counts = centred(torch.tensor(np.array(paths))), [len(paths) for paths in objects]
    outlines, starts = outlines / radius(outlines), torch.linspace(0, 2 * math.pi, 1024).double()

    def squares(some: torch.Tensor) -> float:
        laid = some[:1]
        for _ in range(4):
            laid = lay_on(some, laid.mean(0), starts, rescale=False)
        return float(((laid - laid.mean(0)).abs() ** 2).sum())

    within = sum(map(squares, outlines.split(counts))) / (len(outlines) - len(objects))
    return min(within / max(squares(outlines) / (len(outlines) - 1), 1e-300), 1.0)
