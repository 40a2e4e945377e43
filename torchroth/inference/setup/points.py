"""The points of a broken or sparse shape whose placements differ in where those lie on the curve.

All its placements must explain the very same numbers, or their likelihoods could not be compared.
"""

import math
from typing import NamedTuple

import numpy as np

from torchroth.inference.init.bridges import open_arc
from torchroth.inference.init.clouds import on_curve
from torchroth.inference.init.members import Member
from torchroth.inference.setup.own_frame import own_estimate
from torchroth.posterior.placement import Placement
from torchroth.priors import Priors
from torchroth.registration.fragments import MISFIT, SAMPLES

WILD_ANGLE = 0.8  # radians
NODES_A_HARMONIC = 6
SLOPE_STEP = 0.02  # in t


class Points(NamedTuple):
    """In the shape's own frame and t. `noise` is a size and the sd of its log."""

    t: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    normals: np.ndarray
    noise: tuple[float, float]


def cloud_noise(member: Member, priors: Priors) -> tuple[float, float]:
    cloud = member.cloud
    if not cloud.noise:
        return priors.noise
    return cloud.noise, 0.0 if cloud.noise_is_exact else (2 * member.pilot.inlier.sum()) ** -0.5


def angle_errors(member: Member, t: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """From the pilot fit's normals to the given ones, which may point either way."""
    return np.angle((1j * normals / on_curve(member.pilot.curve, t, 1)) ** 2) / 2


def fine_power(member: Member, harmonics: int) -> float:
    """The mean square of a trace's detail that lies past these harmonics."""
    return float((np.abs(own_estimate(member)[2 * harmonics + 1 :]) ** 2).sum())


def is_too_precise(member: Member) -> bool:
    """Whether a population's broken member says more than its placements can be trusted to."""
    return member.pilot.noise < _least_noise(int(member.pilot.inlier.sum()))


def _least_noise(count: int) -> float:
    return MISFIT * math.sqrt(count / SAMPLES)


def own_points(member: Member, harmonics: int, priors: Priors, in_population: bool) -> Points:
    """A trace gives evenly spaced ones, whose noise stands for its errors and its finer detail."""
    trace = member.trace
    if trace is None:
        kept = member.pilot.inlier
        cloud = member.cloud.subset(kept)
        t = member.pilot.t[kept]
        velocities = on_curve(member.pilot.curve, t, 1)
        noise = cloud_noise(member, priors)
        if in_population and is_too_precise(member):
            noise = _least_noise(len(t)), 0.0
        return Points(t, cloud.points, velocities, cloud.normals, noise)
    count = NODES_A_HARMONIC * (harmonics + 1)
    seen = np.flatnonzero(trace.seen)
    index = np.unique(seen[np.linspace(0, len(seen) - 1, count).round().astype(int)])
    variance = len(index) * trace.wiener(harmonics)[1].mean() + fine_power(member, harmonics)
    if in_population:
        variance += _least_noise(len(index)) ** 2
    t = index * (2 * math.pi / len(trace.path))
    nodes, arc = open_arc(member)
    velocities = np.interp(t, nodes, np.gradient(arc, nodes), period=2 * math.pi)
    return Points(
        t, trace.path[index].astype(complex), velocities, 0j * t, (math.sqrt(variance), 0.0)
    )


def placed_points(
    member: Member, points: Points, placement: Placement, priors: Priors
) -> tuple[np.ndarray, ...]:
    """The fields of `Clouds`. Weights put each residual in the units of the first placement."""
    first = member.placement
    t = placement.population_t(points.t if placement.reordered is None else placement.reordered)
    weight = math.exp(placement.pose[0] - first.pose[0])
    seen = [placement.unposed_points(points.positions)]
    present = [np.full(len(t), weight)]
    sizes, sds = np.array([points.noise, priors.angle_noise]).T
    if member.cloud.normals.any():
        slopes = _slopes(placement, points.t)
        first_slopes = _slopes(first, points.t)
        error = angle_errors(member, points.t, points.normals)
        usable = (points.normals != 0) & (np.abs(error) < WILD_ANGLE)
        seen.append(placement.unposed_points(points.velocities * (1 + 1j * error)) * slopes)
        present.append(usable * weight * np.abs(first_slopes / slopes))
        sizes[1] *= member.pilot.speed * np.abs(first_slopes).mean()
    prior = error_prior(sizes, sds, first.pose[0], priors)
    tangents = np.sign(placement.unposed_points(points.velocities))
    return prior, t, np.array(seen), np.array(present), np.zeros((0, len(t)), complex), tangents


def error_prior(sizes: np.ndarray, sds: np.ndarray, log_scale: float, priors: Priors) -> np.ndarray:
    """`Block.error_prior`, from sizes in a shape's own frame."""
    sizes = sizes.copy()
    if not sds[0]:  # a known noise already holds the floor
        floor = priors.noise_floor * math.exp(log_scale)
        sizes[0] = math.sqrt(max(sizes[0] ** 2 - floor**2, 1e-12))
    return np.array([np.log(sizes) - log_scale, sds])


def _slopes(placement: Placement, own_t: np.ndarray) -> np.ndarray:
    """How fast the shape's own t runs with the curve's."""
    ahead = placement.population_t(own_t + SLOPE_STEP)
    behind = placement.population_t(own_t - SLOPE_STEP)
    return 2 * SLOPE_STEP / (ahead - behind)
