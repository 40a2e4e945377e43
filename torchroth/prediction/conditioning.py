"""Start new shapes against a stored population, and hold that population still."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.analysis.bands import trace
from torchroth.analysis.members import thinned, thinned_curves
from torchroth.geometry.polygons import even_places, interpolate
from torchroth.geometry.procrustes import similarity
from torchroth.inference.init.alignment import Match
from torchroth.inference.init.members import Member, follow_templates, pin_phase
from torchroth.inference.setup.assemble import bucket
from torchroth.inference.setup.plan import LOOSE_EVENNESS, Plan
from torchroth.inference.state import PopulationState, map_tensors
from torchroth.model.levels import Levels
from torchroth.prediction.arcs import PATH_NODES, SAMPLES, seen_arcs, seen_path
from torchroth.prediction.neighbours import rigid_matches

DRAWS = 400
PATTERNS = 24


def join_population(
    lone: Plan, posterior: xr.Dataset, groups: np.ndarray, device: torch.device
) -> Plan:
    """The plan that fits each shape of `lone` as a member of its stored group."""
    degrees = tuple(map(int, posterior["degree"].values))
    priors = replace(lone.priors, evenness=LOOSE_EVENNESS)
    centrals = thinned_curves(posterior, "group_central", DRAWS).mean(0)
    members = list(lone.members)
    matches: dict[int, Match] = {}
    for group in np.unique(groups):
        index = np.flatnonzero(groups == group)
        own = _match([members[i] for i in index], centrals[group], priors.mirror)
        matches.update(zip(index, own))
    for i, member in enumerate(members):
        kept = np.log(member.cloud.size / posterior.attrs["unit"])
        log_size = kept if priors.keep_scale else member.log_size
        members[i] = replace(member, degrees=degrees, group=int(groups[i]), log_size=log_size)
    ordered = [matches[i] for i in range(len(members))]
    followed = follow_templates(members, ordered, Levels(degrees, posed=True), priors)
    members = [pin_phase(member) for member in followed]
    buckets, names = bucket(members, device), tuple(map(str, posterior["group"].values))
    changes = {"members": members, "buckets": buckets, "owners": [0] * len(buckets)}
    return replace(lone, groups=names, priors=priors, **changes)  # type: ignore[arg-type]


def _match(members: list[Member], central: Tensor, mirror: bool) -> list[Match]:
    """A search over every start and cover, with the result put in the central shape's own t."""
    polygon = trace(central, PATH_NODES)
    nodes = even_places(polygon, PATH_NODES)
    found = rigid_matches(
        seen_arcs(members), interpolate(polygon, nodes)[None].to(torch.complex64), mirror
    )
    turns = np.arange(PATH_NODES + 1) / PATH_NODES
    matches = []
    for member, places, flip in zip(members, found.places[:, 0].numpy(), found.mirrored[:, 0]):
        path, inlier = seen_path(member), member.pilot.inlier
        way = np.interp(
            (member.pilot.t - path.t[0] + 1e-9) % (2 * np.pi), path.t - path.t[0], path.way
        )
        place = places[0] + (places[1] - places[0]) * (SAMPLES * (1 - way if flip else way) - 0.5)
        node = np.interp(place % 1, turns, np.append(nodes.numpy(), PATH_NODES))
        model = interpolate(polygon, torch.from_numpy(node)).numpy()
        kept = inlier if inlier.sum() > 2 else slice(None)
        model, points = (model.conj() if flip else model)[kept], member.cloud.points[kept]
        factor, offset = map(complex, similarity(torch.tensor(model), torch.tensor(points)))
        t = node * 2 * np.pi / PATH_NODES * (-1 if flip else 1)
        matches.append(Match(t, central.numpy(), offset, factor, bool(flip)))
    return matches


def held_population(posterior: xr.Dataset, vague: PopulationState) -> PopulationState:
    """One population with the mean and covariance of the posterior predictive distribution.

    What is unknown about the groups' means joins the low-rank part. Every chain then has the same
    target, which it would not if each held one stored draw.
    """
    centrals = thinned_curves(posterior, "group_central", DRAWS)[..., 1:]
    means, loadings = centrals.mean(0), thinned_curves(posterior, "loadings", DRAWS)[..., 1:]
    rows = as_real(torch.cat([loadings, (centrals - means) / len(means) ** 0.5], 1)).flatten(0, 1)
    values, vectors = torch.linalg.eigh(rows.T @ rows / len(centrals))
    stored = {
        "central": means.mean(0),
        "offsets": means - means.mean(0),
        "variation": thinned(posterior, "variation", DRAWS).mean(0),
        "loadings": as_complex((vectors * values.clamp_min(0).sqrt()).T[-PATTERNS:]),
        "log_noise_rate": thinned(posterior, "noise_rate", DRAWS).log().mean(),
    }
    held = replace(vague, **{name: value[None] for name, value in stored.items()})
    return map_tensors(lambda x: x.to(vague.central.device), held)
