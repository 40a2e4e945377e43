"""What is reported of each shape, from its draws. Shapes of one kind are taken in batches."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.threads import in_parallel
from torchroth.analysis import quality
from torchroth.analysis.alignment import aligned_outlines, pose_draws, with_frequencies
from torchroth.analysis.bands import trace
from torchroth.analysis.landmarks import found_landmarks
from torchroth.analysis.measures import MEASURES, measure, solidity
from torchroth.analysis.outline import (
    outline_points,
    outlines_and_bands,
    outside_picture,
    usual_means,
)
from torchroth.analysis.regions import uncrossed_band
from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.geometry.probes import probe_normals, probe_waves
from torchroth.inference.diagnostics import diagnose
from torchroth.inference.driver import Sampled
from torchroth.inference.randomness import Random
from torchroth.inference.setup.plan import Plan
from torchroth.inference.whole import like_shapes, shape_draws, whole_harmonics
from torchroth.model.levels import resized
from torchroth.model.symmetry import asymmetry
from torchroth.posterior.shapes import Fitted, ShapeDraws, in_gaps

HULL_DRAWS = 24
FEW_DRAWS = 200  # whose quantiles are too rough, so that intervals come from their spread


class ShapeSummaries(NamedTuple):
    """Of some of a plan's shapes, in the input's order.

    Attributes:
        draws: `(chains, draws, shapes, ...)` by name.
        values: `(shapes, ...)` by name. `index` is each one's place in the plan, and `rows` its
            number of rows in `outlines`, which are `x, y, lo, hi`.
    """

    draws: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    outlines: np.ndarray


def has_few_draws(draws: np.ndarray, stride: int) -> bool:
    return stride > 1 and draws.shape[0] * draws.shape[1] < FEW_DRAWS


def summarise_shapes(
    sampled: Sampled, plan: Plan, seed: int, approximate: bool, rank: int = 0
) -> ShapeSummaries:
    """One process's shapes. To save memory, their draws are put in order and replaced in place."""
    indices = np.concatenate([b for b, owner in zip(plan.buckets, plan.owners) if owner == rank])
    order = indices.argsort()
    draws = {name.removeprefix("shape."): value.numpy() for name, value in sampled.own.items()}
    for array in draws.values():
        for place in np.ndindex(array.shape[:2]):
            array[place] = array[place][order]
    indices, hyper, size = indices[order], draws.pop("hyper"), draws["curve"].shape[:3]
    few = has_few_draws(hyper, sampled.stride)
    rows = np.array([outline_points(whole_harmonics(plan.members[i], plan)) for i in indices])
    starts, outlines = rows.cumsum() - rows, np.empty((rows.sum(), 4))
    diagnostics = np.full((2, len(rows)), np.nan)
    if sampled.diagnostics is not None and not approximate:
        diagnostics = sampled.diagnostics[:, order]
    values = {"index": indices, "rows": rows, "rhat": diagnostics[0], "ess": diagnostics[1]}
    if "deformations" in draws:
        values["deformations"] = draws.pop("deformations").mean((0, 1))
    placements = draws.get("placement", np.broadcast_to(np.int8(0), size))

    def take(some: np.ndarray) -> None:
        given = (draws["curve"], hyper, placements)
        curves, own, chosen = (torch.from_numpy(x[:, :, some]).flatten(0, 1) for x in given)
        random = Random(int(np.random.SeedSequence([seed, indices[some[0]]]).generate_state(1)[0]))
        drawn = shape_draws(curves, own, chosen.long(), indices[some], plan, random)
        found, table, each = _batch(drawn, [plan.clouds[i] for i in indices[some]], plan, few)
        arrays = {name: value.unflatten(0, size[:2]).numpy() for name, value in found.items()}
        for name, array in arrays.items():
            if name not in draws:
                draws.setdefault(name, np.full((*size, *array.shape[3:]), np.nan, array.dtype))
            draws[name][:, :, some] = array
        outlines[starts[some, None] + np.arange(table.shape[1])] = table
        for name, array in each.items():
            if name not in values:
                values.setdefault(name, np.empty((len(rows), *array.shape[1:]), array.dtype))
            values[name][some] = array
        if sampled.diagnostics is None and not approximate:
            sizes = np.stack([arrays["area"], arrays["perimeter"]], -1)
            rhat, ess = diagnose(np.concatenate([sizes, arrays["offset"]], -1))
            diagnostics[:, some] = rhat.max(-1), ess.min(-1)

    in_parallel(take, like_shapes(plan, indices, size[0] * size[1]))
    return ShapeSummaries(dict(sorted(draws.items())), values, outlines)


def joined(shares: list[ShapeSummaries]) -> ShapeSummaries:
    """Those of all processes."""
    if len(shares) == 1:
        return shares[0]
    order = np.concatenate([share.values["index"] for share in shares]).argsort()
    draws = {}
    for name, like in {k: v for share in shares for k, v in share.draws.items()}.items():
        each = (
            s.draws[name] if name in s.draws else np.full_like(s.draws["area"], np.nan, like.dtype)
            for s in shares
        )
        draws[name] = np.concatenate(list(each), 2)[:, :, order]
    values = {k: np.concatenate([s.values[k] for s in shares])[order] for k in shares[0].values}
    outlines = [z for s in shares for z in np.split(s.outlines, s.values["rows"].cumsum()[:-1])]
    return ShapeSummaries(draws, values, np.concatenate([outlines[i] for i in order]))


def _batch(
    drawn: ShapeDraws, clouds: list[Cloud], plan: Plan, few: bool
) -> tuple[dict[str, Tensor], np.ndarray, dict[str, np.ndarray]]:
    """The draws that users see, the outlines, and each shape's values."""
    curves = drawn.curves
    held = drawn.held
    chosen = drawn.chosen
    noise = drawn.noise
    members = with_frequencies(drawn.shapes, chosen)
    sizes = torch.tensor(np.array([member.size for member in members]))
    centres = torch.tensor(np.array([member.centre for member in members]))
    found = measure(curves, members[0].is_closed_trace)
    draws = {name: value.double() * sizes ** MEASURES[name] for name, value in found.items()}
    draws["centroid_x"] += centres.real
    draws["centroid_y"] += centres.imag
    mean = usual_means(curves, chosen, members)
    waves = probe_waves(curves.shape[-1] // 2).to(curves.dtype)
    draws |= {
        "curve": resized(curves, held.shape[-1] // 2),
        "offset": ((curves - mean) @ waves * probe_normals(mean).conj()).real,
        "outlier_share": torch.tensor([m.outlier_share for m in members]).expand_as(noise),
        "observed_share": torch.ones(noise.shape),
    }
    for i, (cloud, member) in enumerate(zip(clouds, members)):
        if member.gaps:
            draws["observed_share"][:, i] = _observed_share(curves[:, i], member)
            if _shows_region(cloud):  # an object holds at least what is shown of it
                seen = abs(signed_area(cloud.points)) * math.prod(cloud.pixel_size)
                draws["area"][:, i].clamp_min_(seen)
    draws["noise"] = noise * sizes
    if drawn.concentration is not None:
        draws["angle_concentration"] = drawn.concentration
    values = {
        "size": sizes.numpy(),
        "centre": centres.numpy(),
        "points": np.array([member.points for member in members]),
        "read_as": np.array(["points" if m.path is None else "trace" for m in members], object),
    }
    if plan.frame is not None:
        draws |= pose_draws(held, chosen, members, plan)
        values |= aligned_outlines(mean, draws["rotation"], chosen, members)
        if plan.frame.landmarks is not None:
            values["landmarks"] = found_landmarks(mean, members, clouds, plan.frame.landmarks)
    if symmetry := plan.model.symmetry:
        draws["asymmetry"] = asymmetry(draws["curve"], symmetry)

    widths, heights = torch.tensor([cloud.pixel_size for cloud in clouds], dtype=torch.float64).T
    outlines, low, high = outlines_and_bands(curves, mean, members, widths / heights, few)
    table = (
        torch.stack([outlines.real, outlines.imag, low, high], -1) * (sizes / widths)[:, None, None]
    )
    table[..., :2] += torch.stack([centres.real / widths, centres.imag / heights], -1)[:, None]
    physical = torch.complex(outlines.real, outlines.imag * (heights / widths)[:, None]).numpy()
    statuses = list(map(quality.status, physical, members, noise.mean(0).tolist()))
    for i, (cloud, member) in enumerate(zip(clouds, members)):
        if member.gaps:
            _mend_gaps(table[i], cloud, member, plan)
            guess = quality.guessed(draws["observed_share"][:, i], draws["area"][:, i])
            statuses[i] = guess if statuses[i] == "ok" else statuses[i]
        elif member.mostly_cut and plan.model.gaps:
            statuses[i] = quality.MOSTLY_CUT
    some = curves[torch.linspace(0, len(curves) - 1, HULL_DRAWS).long()].nan_to_num()
    hulls = solidity(trace(some, max(96, 2 * curves.shape[-1])))
    values |= {"solidity": hulls.double().numpy().T, "status": np.array(statuses, object)}
    return draws, table.numpy(), values


def _shows_region(cloud: Cloud) -> bool:
    """Whether its rows close round a part of the object. Several tracings agree on no one part."""
    return bool(cloud.breaks) and len(cloud.tracers) < 2


def _mend_gaps(table: Tensor, cloud: Cloud, member: Fitted, plan: Plan) -> None:
    """In place, on rows of `x, y, lo, hi`."""
    if _shows_region(cloud):
        table[:, :2] = torch.from_numpy(outside_picture(table[:, :2].numpy(), cloud, member))
    if plan.widen_gaps is None:
        x, y, low, high = table.T
        table[:, 2], table[:, 3] = uncrossed_band(torch.complex(x, y), low, high)


def _observed_share(curves: Tensor, member: Fitted) -> Tensor:
    speed = trace(curves, 128, derivative=1).abs()
    seen = torch.from_numpy(~in_gaps(np.arange(128) * (2 * math.pi / 128), member.gaps))
    return (speed * seen).sum(-1) / speed.sum(-1)
