"""From the sampler's draws to the posterior and tables that users see, in their own units."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.analysis import quality
from torchroth.analysis.bands import trace
from torchroth.analysis.completion import whole_curves
from torchroth.analysis.measures import MEASURES, measure, solidity
from torchroth.analysis.outline import outline_and_band, outside_picture
from torchroth.analysis.shape_table import shape_table
from torchroth.analysis.shared_draws import with_levels, with_population
from torchroth.data.batch import Cloud, PointBatch
from torchroth.data.rings import signed_area
from torchroth.geometry import harmonic_orders
from torchroth.inference.draws import Draws
from torchroth.inference.init.members import Member
from torchroth.inference.init.polygons import is_mostly_cut
from torchroth.inference.init.standardise import Standard
from torchroth.inference.randomness import Random
from torchroth.inference.setup.frame import probe_rows
from torchroth.inference.setup.plan import Plan
from torchroth.model.levels import resized
from torchroth.model.symmetry import asymmetry, best_axis

HULL_DRAWS = 24
EACH = ("chain", "draw", "shape")


class Summary(NamedTuple):
    posterior: xr.Dataset
    shapes: pd.DataFrame
    curves: pd.DataFrame
    sample_stats: xr.Dataset


class ShapeSummary(NamedTuple):
    """`draws` start with one axis of all chains' draws. `outline` is `(points, 4)`."""

    draws: dict[str, Tensor]
    solidity: Tensor
    outline: np.ndarray
    status: str


def summarise(draws: Draws, plan: Plan, batch: PointBatch, approximate: bool, seed: int) -> Summary:
    back, random = np.argsort(np.concatenate(plan.buckets)), Random(seed)
    size = (*draws["shape.curve"].shape[:2], len(back))
    values: dict[str, np.ndarray] = {}
    found = []
    for i, (cloud, member, place) in enumerate(zip(plan.clouds, plan.members, back)):
        curves, hyper = (
            draws[f"shape.{name}"][:, :, place].flatten(0, 1) for name in ("curve", "hyper")
        )
        own = _shape(curves, hyper, cloud, member, plan, random)
        for name, value in own.draws.items():
            array = value.unflatten(0, size[:2]).numpy()
            if name not in values:
                values[name] = np.full((*size, *array.shape[2:]), np.nan, array.dtype)
            values[name][:, :, i] = array
        found.append(own._replace(draws={}))
    posterior = _with_tracers(
        shape_posterior(values, plan.clouds, [m.cloud for m in plan.members]), plan
    )
    posterior["solidity"] = (
        ("hull_draw", "shape"),
        torch.stack([f.solidity for f in found], 1).numpy(),
    )
    if plan.process is not None:
        posterior = with_levels(posterior, draws, back, plan)
    if "central" in draws:
        posterior = with_population(posterior, draws, plan)
    outlines = [each.outline for each in found]
    table = pd.DataFrame(np.concatenate(outlines), columns=["x", "y", "lo", "hi"])
    table.insert(0, "shape", np.repeat(posterior["shape"].values, list(map(len, outlines))))
    extra: dict[str, Any] = {"points": [len(member.cloud.points) for member in plan.members]}
    extra["read_as"] = ["trace" if member.trace else "points" for member in plan.members]
    if plan.model.symmetry and plan.model.symmetry["mirror"]:
        means = torch.view_as_complex(torch.tensor(values["curve"].mean((0, 1))))
        extra["axis_angle"] = (best_axis(means, plan.model.symmetry)[0].rad2deg() % 180).numpy()
    if "central" in posterior:
        extra["alignment_probability"] = [member.certainty for member in plan.members]
    if plan.memberships is not None:
        posterior["cluster_probability"] = ("shape", "group"), plan.memberships
        joined = posterior["group_index"].values
        extra["cluster"] = [plan.groups[index] for index in joined]
        extra["cluster_probability"] = plan.memberships[np.arange(len(joined)), joined]
    statuses = {cloud.name: each.status for cloud, each in zip(plan.clouds, found)} | plan.refused
    shapes = shape_table(posterior, statuses, extra, batch, approximate, plan.model.mirror)
    return Summary(posterior, shapes, table, _sample_stats(draws, back, posterior))


def _shape(
    held: Tensor, hyper: Tensor, cloud: Cloud, member: Member, plan: Plan, random: Random
) -> ShapeSummary:
    (width, height), size, centre = cloud.pixel_size, member.cloud.size, member.cloud.centre
    curves, errors = whole_curves(held, hyper, member, plan, random)
    draws = {
        name: v.double() * size ** MEASURES[name]
        for name, v in measure(curves, member.is_closed_trace).items()
    }
    draws["centroid_x"] += centre.real
    draws["centroid_y"] += centre.imag
    if cloud.breaks and member.gaps:  # an object holds at least what the picture shows of it
        draws["area"].clamp_min_(abs(signed_area(cloud.points)) * width * height)
    noise = errors.norm(dim=-1) if member.trace else errors[:, 0]
    if member.trace and member.gaps:
        noise = torch.full_like(noise, member.pilot.noise)
    mean = curves.mean(0)
    draws |= {
        "curve": torch.view_as_real(resized(curves, held.shape[-1] // 2)),
        "offset": as_real(curves - mean) @ probe_rows(mean).T,
        "noise": noise * size,
        "outlier_share": torch.full_like(noise, quality.outlier_share(member)).float(),
        "observed_share": _observed_share(curves, member),
    }
    if member.cloud.normals.any():
        draws["angle_concentration"] = (0.25 * (member.pilot.speed / errors[:, 1]) ** 2).float()
    if plan.frame is not None:
        draws |= _pose(held[:, 1:], member, plan)
    if symmetry := plan.model.symmetry:
        draws["asymmetry"] = asymmetry(resized(curves, held.shape[-1] // 2), symmetry)
    outline, low, high = outline_and_band(curves, member, width / height)
    table = torch.stack([outline.real, outline.imag, low, high], -1).numpy() * size / width
    table[:, :2] += centre.real / width, centre.imag / height
    physical = torch.complex(outline.real, outline.imag * height / width).numpy()
    some = curves[torch.linspace(0, len(curves) - 1, HULL_DRAWS).long()].nan_to_num()
    hulls = solidity(trace(some, max(96, 2 * curves.shape[-1])))
    status = quality.status(physical, member, float(noise.mean()))
    if cloud.breaks and member.gaps:
        table[:, :2] = outside_picture(table[:, :2], cloud, member)
        status = quality.MOSTLY_GUESSED if draws["observed_share"].median() < 0.5 else status
    elif cloud.breaks and plan.model.gaps and is_mostly_cut(cloud):
        status = quality.MOSTLY_CUT
    return ShapeSummary(draws, hulls, table, status)


def _observed_share(curves: Tensor, member: Member) -> Tensor:
    if not member.gaps:
        return torch.ones(len(curves))
    t, speed = torch.arange(128) * (2 * math.pi / 128), trace(curves, 128, derivative=1).abs()
    seen = torch.stack([(t - start) % (2 * math.pi) > width for start, width in member.gaps]).all(0)
    return (speed * seen).sum(-1) / speed.sum(-1)


def _pose(outlines: Tensor, member: Member, plan: Plan) -> dict[str, Tensor]:
    """Each draw's Procrustes fit to the reference. Angles are in degrees."""
    assert plan.frame is not None
    (log_scale, rotation, phase), reference = (
        member.pose,
        plan.frame.reference[1:].to(torch.complex64),
    )
    turned = (outlines @ reference.conj()).angle().double() * (1 - 2 * member.mirrored)
    sizes = torch.view_as_real(outlines).norm(dim=(1, 2)).double()
    growth = torch.ones_like(sizes) if plan.model.scale == "keep" else sizes / sizes.mean()
    return {
        "scale": math.exp(log_scale) * member.cloud.size / plan.frame.unit * growth,
        "rotation": (math.remainder(rotation, 2 * math.pi) + turned).rad2deg(),
        "phase": torch.full_like(turned, math.degrees(math.remainder(phase, 2 * math.pi))),
        "mirrored": torch.full_like(turned, member.mirrored).float(),
    }


def shape_posterior(
    values: dict[str, np.ndarray], clouds: list[Cloud], standards: list[Standard]
) -> xr.Dataset:
    trailing = {"curve": ("harmonic", "xy"), "offset": ("probe",)}
    centres = np.array([standard.centre for standard in standards])
    chains, draws, _, width, _ = values["curve"].shape
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "shape": np.array([cloud.name for cloud in clouds], object),
        "harmonic": harmonic_orders(width // 2).numpy(),
        "xy": np.array(["x", "y"], object),
        "size": ("shape", [standard.size for standard in standards]),
        "origin_x": ("shape", centres.real),
        "origin_y": ("shape", centres.imag),
    }
    variables = {name: ((*EACH, *trailing.get(name, ())), value) for name, value in values.items()}
    return xr.Dataset(variables, coords)


def _with_tracers(posterior: xr.Dataset, plan: Plan) -> xr.Dataset:
    if tracing := plan.tracing:
        posterior = posterior.assign_coords(tracer=np.array(list(tracing.biases), object))
        posterior["tracer_bias"] = ("tracer", list(tracing.biases.values()))
        names = ("size", "reach", "bias_sd", "share", "objects")
        posterior.attrs |= {f"tracing_{name}": getattr(tracing, name) for name in names}
    return posterior


def _sample_stats(draws: Draws, back: np.ndarray, posterior: xr.Dataset) -> xr.Dataset:
    """`acceptance_rate` and `diverging` are ArviZ's names, for all moves together."""
    moves = [name.partition(".")[2] for name in draws if name.startswith("acceptance.")]
    rates = [draws["shape.acceptance"].mean(-1), *(draws[f"acceptance.{name}"] for name in moves)]
    failed = [draws["shape.failed"].any(-1), *(draws[f"failed.{name}"] for name in moves)]
    variables = {
        "acceptance_rate": (EACH[:2], torch.stack(rates).mean(0).numpy()),
        "diverging": (EACH[:2], torch.stack(failed).any(0).numpy()),
        "shape_acceptance_rate": (EACH, draws["shape.acceptance"].numpy()[:, :, back]),
    } | {
        f"{name}_acceptance_rate": (EACH[:2], rate.numpy()) for name, rate in zip(moves, rates[1:])
    }
    return xr.Dataset(variables, {name: posterior[name].values for name in EACH[:2]})
