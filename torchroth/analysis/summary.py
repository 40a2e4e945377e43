"""From the sampler's draws to the posterior and tables that users see, in their own units."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis import quality
from torchroth.analysis.bands import (
    OUTLINE_POINTS,
    PROBES,
    interval,
    mean_outline,
    normal_offsets,
    trace,
)
from torchroth.analysis.diagnostics import ess, rhat
from torchroth.analysis.measures import MEASURES, measure, solidity
from torchroth.analysis.population import population_probes
from torchroth.analysis.relabelling import relabel
from torchroth.data.batch import Cloud, PointBatch
from torchroth.geometry import harmonic_orders
from torchroth.inference.draws import Draws
from torchroth.inference.init.members import Member
from torchroth.inference.setup.plan import Plan

BAND_DRAWS = 600
HULL_DRAWS = 128
EACH = ("chain", "draw", "shape")


class Summary(NamedTuple):
    posterior: xr.Dataset
    shapes: pd.DataFrame
    curves: pd.DataFrame


def summarise(draws: Draws, plan: Plan, batch: PointBatch, approximate: bool) -> Summary:
    back = torch.from_numpy(np.argsort(np.concatenate(plan.buckets)))
    draws = {k: v[:, :, back] if k.startswith("shape.") else v for k, v in draws.items()}
    posterior = _posterior(draws, plan)
    size = posterior["noise"].shape
    values = {name: np.empty(size) for name in MEASURES}
    offsets, rows, outlines = np.empty((*size, PROBES), np.float32), [], []
    for i, (cloud, member) in enumerate(zip(plan.clouds, plan.members)):
        curves = draws["shape.curve"][:, :, i].flatten(0, 1)
        for name, value in _measures(curves, member).items():
            values[name][..., i] = value.reshape(size[:2])
        noise, stray = (
            float(draws[f"shape.{k}"][:, :, i].mean()) for k in ("noise", "outlier_share")
        )
        outline, probes, row = _outline(curves, cloud, member, noise, stray)
        offsets[:, :, i] = probes.reshape(*size[:2], PROBES)
        outlines.append(outline)
        rows.append(row)
    posterior = posterior.assign({name: (EACH, value) for name, value in values.items()})
    posterior["offset"] = ((*EACH, "probe"), offsets)

    curves_table = pd.DataFrame(np.concatenate(outlines), columns=["x", "y", "lo", "hi"])
    curves_table.insert(0, "shape", np.repeat(posterior["shape"].values, OUTLINE_POINTS))
    shapes = _shapes(posterior, pd.DataFrame(rows), plan, batch, approximate)
    return Summary(posterior, shapes, curves_table)


def _measures(curves: Tensor, member: Member) -> dict[str, np.ndarray]:
    size, centre = member.cloud.size, member.cloud.centre
    found = {k: v.double().numpy() * size ** MEASURES[k] for k, v in measure(curves).items()}
    found["centroid_x"] += centre.real
    found["centroid_y"] += centre.imag
    return found


def _outline(
    curves: Tensor, cloud: Cloud, member: Member, noise: float, stray: float
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The mean outline and band in the input's coordinates, the probes' draws, and its row."""
    width, height = cloud.pixel_size
    size, centre = member.cloud.size, member.cloud.centre
    polygons = trace(curves, max(96, 6 * curves.shape[-1]))
    hull = solidity(polygons[:: -(-len(polygons) // HULL_DRAWS)].nan_to_num())
    polygons.imag *= width / height
    outline, start = mean_outline(polygons)
    low, high = interval(
        normal_offsets(polygons[:: -(-len(polygons) // BAND_DRAWS)], outline, start)
    )
    probes = normal_offsets(polygons, outline, start, OUTLINE_POINTS // PROBES)
    table = torch.stack([outline.real, outline.imag, low, high], -1).double().numpy() * size / width
    table[:, :2] += centre.real / width, centre.imag / height
    physical = torch.complex(outline.real, outline.imag * height / width).numpy()
    row: dict[str, Any] = {"status": quality.status(physical, cloud, member, noise, stray)}
    row |= dict(
        zip(("solidity", "solidity_lo", "solidity_hi"), map(float, (hull.mean(), *interval(hull))))
    )
    return table, probes.numpy(), row


def _posterior(draws: Draws, plan: Plan) -> xr.Dataset:
    sizes = np.array([member.cloud.size for member in plan.members])
    centres = np.array([member.cloud.centre for member in plan.members])
    curve = draws["shape.curve"]
    variables: dict[str, Any] = {
        "curve": ((*EACH, "harmonic", "xy"), torch.view_as_real(curve).numpy()),
        "noise": (EACH, draws["shape.noise"].numpy() * sizes),
        "outlier_share": (EACH, draws["shape.outlier_share"].numpy()),
        "observed_share": (EACH, draws["shape.observed_share"].numpy()),
    }
    if any(member.cloud.normals.any() for member in plan.members):
        variables["angle_concentration"] = (EACH, draws["shape.concentration"].numpy())
    coords: dict[str, Any] = {
        "chain": np.arange(curve.shape[0]),
        "draw": np.arange(curve.shape[1]),
        "shape": np.array([cloud.name for cloud in plan.clouds], object),
        "harmonic": harmonic_orders(curve.shape[-1] // 2).numpy(),
        "xy": np.array(["x", "y"], object),
        "size": ("shape", sizes),
        "origin_x": ("shape", centres.real),
        "origin_y": ("shape", centres.imag),
    }
    posterior = xr.Dataset(variables, coords)
    return _with_population(posterior, draws, plan) if plan.groups else posterior


def _with_population(posterior: xr.Dataset, draws: Draws, plan: Plan) -> xr.Dataset:
    groups = torch.tensor([member.group for member in plan.members])
    log_size = torch.tensor([member.log_size for member in plan.members], dtype=torch.float64)
    fixed = relabel(draws, groups, log_size, rescale=not plan.priors.keep_scale)
    log_scale, rotation, phase = fixed["shape.pose"].unbind(-1)

    def curve(name: str, *dims: str) -> tuple[tuple[str, ...], np.ndarray]:
        return ("chain", "draw", *dims, "harmonic", "xy"), torch.view_as_real(fixed[name]).numpy()

    posterior = posterior.assign_coords(
        group=np.array(plan.groups, object),
        degree=list(plan.members[0].degrees),
        group_index=("shape", groups.numpy()),
    ).assign(
        scale=(EACH, log_scale.exp().numpy()),
        rotation=(EACH, _unwrapped_degrees(rotation)),
        phase=(EACH, _unwrapped_degrees(phase)),
        mirrored=(EACH, fixed["shape.mirrored"].to(torch.int8).numpy()),
        central=curve("overall"),
        parent=curve("central"),
        group_offset=curve("offsets", "group"),
        group_central=curve("group_central", "group"),
        loadings=curve("loadings", "factor"),
        variation=(("chain", "draw", "term"), fixed["variation"].numpy()),
        group_scale=(("chain", "draw"), fixed["log_group_scale"].exp().numpy()),
        noise_rate=(("chain", "draw"), fixed["log_noise_rate"].exp().numpy()),
    )
    posterior.attrs["unit"] = float(np.exp(np.log(posterior["size"].values).mean()))
    posterior.attrs["keep_scale"] = int(plan.priors.keep_scale)
    return posterior.assign(population_probes(posterior))


def _unwrapped_degrees(angle: Tensor) -> np.ndarray:
    """Within half a turn of each shape's circular mean, so that means and intervals make sense."""
    unit = np.exp(1j * angle.numpy())
    mean = unit.mean((0, 1))
    return np.degrees(np.angle(mean) + np.angle(unit * mean.conj()))


def _shapes(
    posterior: xr.Dataset, found: pd.DataFrame, plan: Plan, batch: PointBatch, approximate: bool
) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in (*MEASURES, "noise", "observed_share", "rotation", "scale", "phase"):
        if name in posterior:
            values = torch.tensor(posterior[name].values).flatten(0, 1).double()
            ends = (values.mean(0), *interval(values))
            if approximate and name in ("noise", "observed_share"):  # held fixed, so no interval
                ends = (ends[0], ends[1] * torch.nan, ends[2] * torch.nan)
            columns |= {name + end: v.numpy() for end, v in zip(("", "_lo", "_hi"), ends)}
        if name == "circularity":
            columns |= {key: found[key].to_numpy() for key in found if key != "status"}
    for name in ("outlier_share", "mirrored")[: 1 + (plan.priors.mirror and bool(plan.groups))]:
        columns[name] = posterior[name].values.mean((0, 1), dtype=float)
    worst, least = np.full((2, len(found)), np.nan)
    for part in [] if approximate else np.array_split(np.arange(len(found)), -(-len(found) // 100)):
        sizes = np.stack([posterior[name].values[..., part] for name in ("area", "perimeter")], -1)
        watched = np.concatenate([sizes, posterior["offset"].values[:, :, part]], -1)
        worst[part], least[part] = rhat(watched).max(-1), ess(watched).min(-1)
    columns |= {"rhat": worst, "ess": least, "points": [len(m.cloud.points) for m in plan.members]}
    fitted = pd.DataFrame(columns, index=posterior["shape"].values)

    statuses = dict(zip(fitted.index, found["status"])) | plan.refused
    table = fitted.reindex([cloud.name for cloud in batch.clouds])
    extra = ["approximate bands" if approximate else "not converged"]
    doubtful = (table["rhat"] >= quality.RHAT_LIMIT) | (approximate & table["area"].notna())
    front = {
        "shape": table.index,
        "status": [statuses[name] for name in table.index],
        "flags": ["; ".join([*c.flags, *extra * bad]) for c, bad in zip(batch.clouds, doubtful)],
        "group": [cloud.group or "" for cloud in batch.clouds],
    }
    table = pd.concat([pd.DataFrame(front), table.reset_index(drop=True)], axis=1)
    carried = pd.DataFrame([dict(cloud.attributes) for cloud in batch.clouds])
    return table.join(carried.rename(columns=lambda name: name + "_input" * (name in table)))
