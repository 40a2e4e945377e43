"""From the sampler's draws to the posterior and tables that users see, in their own units."""

from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchroth._util.memory import release_freed_memory
from torchroth.analysis.landmarks import with_landmarks
from torchroth.analysis.shape_summary import ShapeSummaries, has_few_draws, joined, summarise_shapes
from torchroth.analysis.shape_table import shape_table
from torchroth.analysis.shared_draws import with_levels, with_population
from torchroth.data.batch import Cloud, PointBatch
from torchroth.geometry import harmonic_orders
from torchroth.inference.draws import Draws, agreed
from torchroth.inference.driver import Sampled
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.frame import Frame
from torchroth.inference.setup.plan import Plan
from torchroth.model.symmetry import best_axis

EACH = ("chain", "draw", "shape")


class Summary(NamedTuple):
    posterior: xr.Dataset
    shapes: pd.DataFrame
    sample_stats: xr.Dataset
    outlines: np.ndarray
    rows: np.ndarray

    def curves(self) -> pd.DataFrame:
        """Made on demand, so that a large run can first let go of its plan."""
        table = pd.DataFrame(self.outlines, columns=["x", "y", "lo", "hi"], copy=False)
        table.insert(0, "shape", pd.Index(list(self.posterior["shape"].values)).repeat(self.rows))
        return table


def summarise(
    sampled: Sampled | None,
    plan: Plan,
    batch: PointBatch,
    approximate: bool,
    seed: int,
    peers: ProcessGroup | None = None,
) -> Summary:
    """Each of `peers` sums up its own shapes, if it `sampled` any, and all get the whole."""
    peers = peers or ProcessGroup()
    own = sampled and (
        summarise_shapes(sampled, plan, seed, approximate, peers.rank),
        *(sampled.shared, sampled.every, sampled.stride),
    )
    shares, populations, (every, *_), (stride, *_) = zip(*peers.exchange(own)[: plan.processes])
    release_freed_memory()
    found, shared = joined(list(shares)), agreed(list(populations))
    draws, values = dict(found.draws), found.values
    steps = draws.pop("acceptance"), draws.pop("failed")
    draws["curve"] = torch.view_as_real(torch.from_numpy(draws["curve"])).numpy()
    posterior = shape_posterior(draws, plan.clouds, values["centre"], values["size"])
    posterior = _with_tracers(posterior, plan)
    posterior["solidity"] = ("hull_draw", "shape"), values["solidity"].T
    posterior.attrs |= {
        "thinning": every * stride,
        "stride": stride,
        "fitted_with": version("torchroth"),
    }
    counts = {
        "extents": sum(member.has_extents for member in plan.members),
        "sampled_t": int(np.count_nonzero(plan.grids)),
    }
    posterior.attrs |= {name: count for name, count in counts.items() if count}
    if plan.frame is not None:
        posterior = _with_alignment(posterior, values, plan.frame)
    if plan.process is not None:
        posterior = with_levels(posterior, values["deformations"], plan)
    if "central" in shared:
        posterior = with_population(posterior, shared, stride, plan)
    if plan.memberships is not None:
        posterior["cluster_probability"] = ("shape", "group"), plan.memberships
    statuses = dict(zip((cloud.name for cloud in plan.clouds), values["status"])) | plan.refused
    options = approximate, plan.model.mirror, has_few_draws(draws["area"], stride)
    shapes = shape_table(posterior, statuses, _columns(found, posterior, plan), batch, *options)
    stats = _sample_stats(*steps, shared, stride, posterior)
    return Summary(posterior, shapes, stats, found.outlines, values["rows"])


def _columns(found: ShapeSummaries, posterior: xr.Dataset, plan: Plan) -> dict[str, Any]:
    columns: dict[str, Any] = {name: found.values[name] for name in ("rhat", "ess")}
    columns |= {name: found.values[name].tolist() for name in ("points", "read_as")}
    if plan.model.symmetry and plan.model.symmetry["mirror"]:
        means = torch.from_numpy(found.draws["curve"].mean((0, 1)))
        columns["axis_angle"] = (best_axis(means, plan.model.symmetry)[0].rad2deg() % 180).numpy()
    if plan.frame is not None:  # a mean of draws at two placements would be neither
        columns |= {name: found.values[name] for name in ("rotation", "phase")}
    if "central" in posterior:
        columns["alignment_probability"] = found.values["alignment_probability"]
    if plan.memberships is not None:
        chosen = posterior["group_index"].values
        columns["cluster"] = [plan.groups[index] for index in chosen]
        columns["cluster_probability"] = plan.memberships[np.arange(len(chosen)), chosen]
    return columns


def shape_posterior(
    values: dict[str, np.ndarray], clouds: list[Cloud], centres: np.ndarray, sizes: np.ndarray
) -> xr.Dataset:
    trailing = {"curve": ("harmonic", "xy"), "offset": ("probe",)}
    chains, draws, _, width, _ = values["curve"].shape
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "shape": np.array([cloud.name for cloud in clouds], object),
        "harmonic": harmonic_orders(width // 2).numpy(),
        "xy": np.array(["x", "y"], object),
        "size": ("shape", sizes),
        "origin_x": ("shape", centres.real),
        "origin_y": ("shape", centres.imag),
    }
    variables = {name: ((*EACH, *trailing.get(name, ())), value) for name, value in values.items()}
    return xr.Dataset(variables, coords)


def _with_alignment(
    posterior: xr.Dataset, values: dict[str, np.ndarray], frame: Frame
) -> xr.Dataset:
    posterior["aligned"] = ("shape", "point", "xy"), values["aligned"]
    posterior["matched_t"] = ("shape", "point"), values["matched_t"]
    posterior["aligned_pose"] = (
        ("shape", "angle"),
        np.column_stack([values["rotation"], values["phase"]]),
    )
    if frame.landmarks is None:
        return posterior
    return with_landmarks(posterior, values["landmarks"], frame.landmarks)


def _with_tracers(posterior: xr.Dataset, plan: Plan) -> xr.Dataset:
    if tracing := plan.tracing:
        posterior = posterior.assign_coords(tracer=np.array(list(tracing.biases), object))
        posterior["tracer_bias"] = ("tracer", list(tracing.biases.values()))
        names = ("size", "reach", "bias_sd", "share", "objects")
        posterior.attrs |= {f"tracing_{name}": getattr(tracing, name) for name in names}
    return posterior


def _sample_stats(
    acceptance: np.ndarray, failed: np.ndarray, shared: Draws, stride: int, posterior: xr.Dataset
) -> xr.Dataset:
    """`acceptance_rate` and `diverging` are ArviZ's names, for all moves together."""

    def by_move(prefix: str) -> dict[str, np.ndarray]:
        """`(chains, draws, stride)`."""
        names = [name for name in shared if name.startswith(prefix)]
        return {n.removeprefix(prefix): shared[n].unflatten(1, (-1, stride)).numpy() for n in names}

    rates = {f"{k}_acceptance_rate": v.mean(-1) for k, v in by_move("acceptance.").items()}
    failures = [each.any(-1) for each in (failed, *by_move("failed.").values())]
    variables = {
        "acceptance_rate": (EACH[:2], np.mean([acceptance.mean(-1), *rates.values()], 0)),
        "diverging": (EACH[:2], np.any(failures, 0)),
        "shape_acceptance_rate": (EACH, acceptance),
    } | {name: (EACH[:2], rate) for name, rate in rates.items()}
    return xr.Dataset(variables, {name: posterior[name].values for name in EACH})
