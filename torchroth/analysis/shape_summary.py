"""What is reported of each shape, from its draws. Shapes of one kind are taken in batches."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.threads import in_parallel
from torchroth.analysis import quality
from torchroth.analysis.alignment import aligned_outlines, pose_draws, with_frequencies
from torchroth.analysis.bands import trace
from torchroth.analysis.completion import whole_curves, whole_harmonics
from torchroth.analysis.landmarks import found_landmarks
from torchroth.analysis.measures import MEASURES, measure, solidity
from torchroth.analysis.outline import outline_points, outlines_and_bands, outside_picture
from torchroth.analysis.regions import uncrossed_band
from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.geometry.probes import probe_normals, probe_waves
from torchroth.inference.diagnostics import diagnose
from torchroth.inference.driver import Sampled
from torchroth.inference.init.members import Member
from torchroth.inference.init.polygons import is_mostly_cut
from torchroth.inference.randomness import Random
from torchroth.inference.setup.plan import Plan
from torchroth.model.levels import resized
from torchroth.model.symmetry import asymmetry

HULL_DRAWS = 24
BATCH_VALUES = 500_000  # draws times shapes times harmonics
BATCH_SHAPES = 128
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
    members, few = [plan.members[i] for i in indices], has_few_draws(hyper, sampled.stride)
    harmonics = [whole_harmonics(member, plan) for member in members]
    rows = np.array([outline_points(each) for each in harmonics])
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
        found, table, each = _batch(curves, own, chosen, indices[some], plan, few, random)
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

    in_parallel(take, _batches(members, harmonics, size[0] * size[1]))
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


def _batches(members: list[Member], harmonics: list[int], draws: int) -> Iterator[np.ndarray]:
    kinds: dict[tuple, list[int]] = {}
    for i, (member, count) in enumerate(zip(members, harmonics)):
        kinds.setdefault((count, member.kind), []).append(i)
    for (count, _), places in sorted(kinds.items(), reverse=True):
        size = min(BATCH_SHAPES, max(1, BATCH_VALUES // (draws * (2 * count + 1))))
        yield from np.array_split(places, -(-len(places) // size))


def _batch(
    held: Tensor,
    hyper: Tensor,
    chosen: Tensor,
    indices: np.ndarray,
    plan: Plan,
    few: bool,
    random: Random,
) -> tuple[dict[str, Tensor], np.ndarray, dict[str, np.ndarray]]:
    """From `(draws, shapes, ...)`: the draws that users see, outlines, and each shape's values."""
    clouds, members = [plan.clouds[i] for i in indices], [plan.members[i] for i in indices]
    chosen = chosen.long()
    members = with_frequencies(members, chosen)
    curves, errors = whole_curves(held, hyper, chosen, members, plan, random)
    sizes, centres = (
        torch.tensor(np.array([getattr(m.cloud, name) for m in members]))
        for name in ("size", "centre")
    )
    found = measure(curves, members[0].is_closed_trace)
    draws = {name: value.double() * sizes ** MEASURES[name] for name, value in found.items()}
    draws["centroid_x"] += centres.real
    draws["centroid_y"] += centres.imag
    mean, noise = (
        curves.mean(0),
        errors.norm(dim=-1) if members[0].is_closed_trace else errors[..., 0],
    )
    waves = probe_waves(curves.shape[-1] // 2).to(curves.dtype)
    draws |= {
        "curve": resized(curves, held.shape[-1] // 2),
        "offset": ((curves - mean) @ waves * probe_normals(mean).conj()).real,
        "outlier_share": torch.tensor([quality.outlier_share(m) for m in members]).expand_as(noise),
        "observed_share": torch.ones(noise.shape),
    }
    for i, (cloud, member) in enumerate(zip(clouds, members)):
        if member.gaps:
            draws["observed_share"][:, i] = _observed_share(curves[:, i], member)
            if member.trace:
                noise[:, i] = member.pilot.noise
            if _shows_region(cloud):  # an object holds at least what is shown of it
                seen = abs(signed_area(cloud.points)) * math.prod(cloud.pixel_size)
                draws["area"][:, i].clamp_min_(seen)
    draws["noise"] = noise * sizes
    if members[0].cloud.normals.any():
        speeds = torch.tensor([member.pilot.speed for member in members])
        draws["angle_concentration"] = (0.25 * (speeds / errors[..., 1]) ** 2).float()
    values: dict[str, np.ndarray] = {}
    if plan.frame is not None:
        draws |= pose_draws(held, chosen, members, plan)
        values |= aligned_outlines(mean, draws["rotation"], chosen, members)
        if plan.frame.landmarks is not None:
            values["landmarks"] = found_landmarks(mean, members, clouds, plan.frame.landmarks)
    if symmetry := plan.model.symmetry:
        draws["asymmetry"] = asymmetry(draws["curve"], symmetry)

    widths, heights = torch.tensor([cloud.pixel_size for cloud in clouds], dtype=torch.float64).T
    outlines, low, high = outlines_and_bands(curves, chosen, members, widths / heights, few)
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
        elif cloud.breaks and plan.model.gaps and is_mostly_cut(cloud):
            statuses[i] = quality.MOSTLY_CUT
    some = curves[torch.linspace(0, len(curves) - 1, HULL_DRAWS).long()].nan_to_num()
    hulls = solidity(trace(some, max(96, 2 * curves.shape[-1])))
    values |= {"solidity": hulls.double().numpy().T, "status": np.array(statuses, object)}
    return draws, table.numpy(), values


def _shows_region(cloud: Cloud) -> bool:
    """Whether its rows close round a part of the object. Several tracings agree on no one part."""
    return bool(cloud.breaks) and len(cloud.tracers) < 2


def _mend_gaps(table: Tensor, cloud: Cloud, member: Member, plan: Plan) -> None:
    """In place, on rows of `x, y, lo, hi`."""
    if _shows_region(cloud):
        table[:, :2] = torch.from_numpy(outside_picture(table[:, :2].numpy(), cloud, member))
    if plan.widen_gaps is None:
        x, y, low, high = table.T
        table[:, 2], table[:, 3] = uncrossed_band(torch.complex(x, y), low, high)


def _observed_share(curves: Tensor, member: Member) -> Tensor:
    speed = trace(curves, 128, derivative=1).abs()
    seen = torch.from_numpy(~member.in_gap(np.arange(128) * (2 * math.pi / 128)))
    return (speed * seen).sum(-1) / speed.sum(-1)
