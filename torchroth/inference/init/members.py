"""What is settled about each shape before sampling: its t, its inliers, its gaps and its pose."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchroth.data.batch import Cloud
from torchroth.inference.init.clouds import FEW_POINTS, empty_arcs, pilot_fits, richest_degrees
from torchroth.inference.init.pilot_fit import Guess, PilotFit, refine
from torchroth.inference.init.polygons import Polygon, traced_polygons
from torchroth.inference.init.standardise import Standard, evenly
from torchroth.inference.init.templates import Match, match_templates
from torchroth.inference.init.tracers import TracingError, pool_tracings
from torchroth.inference.init.traces import NEGLIGIBLE, Trace, bridged, trace_of
from torchroth.model.levels import levels_of
from torchroth.model.priors import Priors, member_scales
from torchroth.posterior.placement import Placement
from torchroth.posterior.shapes import in_gaps
from torchroth.registration.clouds import fit_cloud
from torchroth.settings import Model

SUPPLE = (1, 2, 8)  # the levels by which a template deforms while it is laid on a cloud
PILOT_POINTS = 300  # of a trace with a gap


@dataclass(frozen=True, eq=False)
class Member:
    """Attributes:
    cloud: Its points are those that `pilot` has a t for.
    trace: None for a cloud. `polygon` is what it was made from, if that has gaps.
    gaps: The start and width in t of each missing arc, widest first.
    degrees: Of the levels that are sampled for it.
    placements: The distinct ways in which it may lie on a population's frame, likeliest first.
    has_extents: Whether those differ in the length of its empty stretches, or in its points' order.
    """

    cloud: Standard
    pilot: PilotFit
    trace: Trace | None = None
    polygon: Polygon | None = None
    gaps: tuple[tuple[float, float], ...] = ()
    degrees: tuple[int, ...] = ()
    group: int = 0
    placements: tuple[Placement, ...] = (Placement(),)
    has_extents: bool = False

    @property
    def placement(self) -> Placement:
        return self.placements[0]

    def candidate(self, slot: int) -> Placement:
        """One of its placements, or the first in place of one that it does not have."""
        return self.placements[slot if slot < len(self.placements) else 0]

    @property
    def is_closed_trace(self) -> bool:
        return self.trace is not None and not self.gaps

    @property
    def kind(self) -> tuple[bool, tuple[int, ...], bool, bool, bool]:
        """Shapes of one kind can share a block."""
        oriented = bool(self.cloud.normals.any())
        return (
            self.is_closed_trace,
            self.degrees,
            oriented,
            len(self.placements) > 1,
            self.has_extents,
        )

    def in_gap(self, t: np.ndarray) -> np.ndarray:
        """For a shape that has gaps."""
        return in_gaps(t, self.gaps)

    @property
    def needs_template(self) -> bool:
        """Whether its own points leave its t in doubt."""
        if self.trace is not None:
            return bool(self.gaps and self.polygon)
        return bool(self.gaps) or len(self.cloud.points) < FEW_POINTS


def lone_members(
    clouds: list[Cloud], standards: list[Standard], model: Model, priors: Priors
) -> tuple[list[Member], TracingError | None]:
    """On the CPU, so that every device and process starts from the same ones."""
    polygons = [traced_polygons(*pair, model.gaps > 0) for pair in zip(clouds, standards)]
    broken = {
        (i, j): p for i, each in enumerate(polygons) for j, p in enumerate(each) if p.missing.any()
    }
    guesses = [_open_guess(standards[i], polygon) for (i, _), polygon in broken.items()]
    for ((i, j), polygon), pilot in zip(broken.items(), refine(guesses, priors, even=True)):
        polygons[i][j] = _closed(polygon, pilot)
    names = [cloud.tracers for cloud in clouds]
    tracings = [[trace_of(polygon, priors) for polygon in each] for each in polygons]
    traces, error = pool_tracings(tracings, names, [standard.size for standard in standards])
    loose = [
        s.subset(evenly(len(s.points), model.max_points))
        for s, t in zip(standards, traces)
        if not t
    ]
    fitted, members = zip(loose, pilot_fits(loose, priors)), []
    for i, (standard, trace) in enumerate(zip(standards, traces)):
        if trace is None:
            members.append(from_pilot(*next(fitted), model.gaps))
            continue
        trace = _with_stated_noise(trace, standard.noise / math.sqrt(len(tracings[i])))
        members.append(
            from_trace(standard, trace, broken.get((i, 0)) if len(tracings[i]) == 1 else None)
        )
    return members, error


def fill_from_population(members: list[Member], model: Model, priors: Priors) -> list[Member]:
    """Alone, a shape says little of how long its missing arc is. The others' template does."""
    if not any(member.needs_template for member in members):
        return members
    matches = match_templates([m.pilot for m in members], [m.gaps for m in members], model)
    return follow_templates(members, matches, model, priors)


def follow_templates(
    members: list[Member], matches: list[Match], model: Model, priors: Priors
) -> list[Member]:
    """Refit each shape that needs it as a deformation of its template."""
    guesses, members = [], list(members)
    for i, (member, match) in enumerate(zip(members, matches)):
        if member.needs_template:
            guesses += [(i, guess) for guess in _template_guesses(member, match, model, priors)]
    best: dict[int, PilotFit] = {}
    for (i, _), pilot in zip(guesses, refine([guess for _, guess in guesses], priors, even=True)):
        if i not in best or pilot.evidence > best[i].evidence:
            best[i] = pilot
    for i, pilot in best.items():
        old = members[i]
        if old.trace is None or old.polygon is None:
            new = from_pilot(old.cloud, pilot, model.gaps)
        else:
            errors = {
                k: getattr(old.trace, k) for k in ("noise", "smooth_noise", "reach", "bias_sd")
            }
            trace = replace(trace_of(_closed(old.polygon, pilot), priors), **errors)
            new = from_trace(old.cloud, trace, old.polygon)
        members[i] = replace(new, group=old.group)
    return members


def _template_guesses(member: Member, match: Match, model: Model, priors: Priors) -> list[Guess]:
    """The stretch that its own fit matches; and for a cloud, whose order that fit may have got
    wrong, the template laid on its points."""
    pilot, points, degrees = member.pilot, member.cloud.points, richest_degrees(member.cloud)
    template = match.factor * (match.template.conj() if match.mirrored else match.template)
    template[0] += match.offset
    if member.polygon is not None:
        guess = _open_guess(member.cloud, member.polygon)
        nearest = np.abs(guess.points[:, None] - points).argmin(-1)
        return [guess._replace(t=match.t[nearest], template=template)]
    t = np.where(pilot.inlier, match.t, np.nan)
    guesses = [Guess(points, t, degrees, pilot.traced, template, pilot.cluttered)]
    if not pilot.traced:
        levels = levels_of(SUPPLE)
        scales = (2 * member_scales(priors, SUPPLE).loc).exp()
        sds = np.diag(levels.each(scales @ levels.spectra).sqrt())[2:]
        modes = np.pad(np.vstack([sds, 1j * sds]), ((0, 0), (0, len(template) - len(sds.T))))
        laid = fit_cloud(points, match.template, modes, model.mirror, model.rotation == "keep")
        guesses.append(guesses[0]._replace(t=laid.t, template=laid.placed(match.template)))
    return guesses


def from_pilot(cloud: Standard, pilot: PilotFit, most_gaps: int) -> Member:
    return Member(cloud, pilot, gaps=() if cloud.complete else tuple(empty_arcs(pilot, most_gaps)))


def from_trace(cloud: Standard, trace: Trace, polygon: Polygon | None) -> Member:
    count, step = len(trace.path), 2 * math.pi / len(trace.path)
    gaps: list[tuple[float, float]] = []
    if not trace.seen.all():
        starts = np.flatnonzero(~trace.seen & np.roll(trace.seen, 1))
        widths = [np.roll(trace.seen, -start).argmax() for start in starts]
        gaps = sorted(zip(starts * step, np.multiply(widths, step)), key=lambda gap: -gap[1])
    closed = np.append(trace.path, trace.path[0])
    points = np.interp(trace.vertex_t / step, np.arange(count + 1), closed)
    points = points if gaps else points.astype(np.complex64)  # nothing more is fitted to these
    normals, complete = np.broadcast_to(0j, len(points)), cloud.complete and not gaps
    cloud = replace(cloud, points=points, normals=normals, complete=complete)
    return Member(cloud, trace.pilot(), trace, polygon, tuple(gaps))


def _with_stated_noise(trace: Trace, stated: float) -> Trace:
    """What the zigzag of the vertices does not account for is taken to be smooth."""
    if not stated:
        return trace
    own = min(trace.noise[0], stated)
    smooth = max(math.sqrt(stated**2 - own**2), NEGLIGIBLE)
    return replace(trace, noise=(own, 0.0), smooth_noise=(smooth, 0.0))


def _pilot_rows(polygon: Polygon) -> np.ndarray:
    ends = np.flatnonzero(polygon.missing | np.roll(polygon.missing, 1))
    return np.union1d(evenly(len(polygon.vertices), PILOT_POINTS), ends)


def _open_guess(cloud: Standard, polygon: Polygon) -> Guess:
    rows, lengths = _pilot_rows(polygon), np.abs(polygon.edges) * (1 + 0.2 * polygon.missing)
    t = 2 * math.pi * (lengths.cumsum() - lengths) / lengths.sum()
    return Guess(polygon.vertices[rows], t[rows], richest_degrees(cloud), True, None, False)


def _closed(polygon: Polygon, pilot: PilotFit) -> Polygon:
    t = np.zeros(len(polygon.vertices))
    t[_pilot_rows(polygon)] = pilot.t
    return bridged(polygon, pilot, t)
