"""A template and placements with warps, so that lobes meet lobes.

Warps are fitted from several starts, and the start is chosen afterwards: by arc length, one deep
sinus shifts every lobe after it, and the wrong start often fits best.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.registration.density import (
    GOLDEN,
    spectrum_of,
    stratified_draws,
    student_log_densities,
    widely_in_doubt,
)
from torchroth.registration.kinds import procrustes_distances
from torchroth.registration.landmarks import mean_places
from torchroth.registration.placements import (
    NODES,
    SAME_START,
    Placements,
    Specimens,
    Template,
    wrapped,
)
from torchroth.registration.starts import rigid_fits, start_grid
from torchroth.registration.warps import PARAMETERS, Warped, WarpFitter, cost, template_places

STARTS = 8
RIVALS = 3  # of each side's starts, that can still prove best after the first steps
FIRST_BLURS = (0.03, 0.03, 0.01, 0.01)
LAST_BLURS = (0.003, 0.001, 0.0, 0.0, 0.0, 0.0)
ROUNDS = 3
SOFT_ROUNDS = 30
BATCH = 32  # shapes, so that their Jacobians stay in the cache


class Optima(NamedTuple):
    """`(shapes, candidates)` locally best warps.

    Attributes:
        side: That each is of.
        repeated: Whether a better one has nearly the same start.
    """

    side: Tensor
    repeated: Tensor
    warped: Warped


def elastic_template(specimens: Specimens, rounds: int = ROUNDS) -> Template:
    """From the most typical shape, by turns of warping every shape and averaging."""
    template = _first_template(specimens)
    for _ in range(rounds):
        optima = _optima(specimens, template, RIVALS)
        best = cost(optima.warped, template.mean, template.weights).argmin(-1)
        template = _averaged(specimens, optima, best, template)
    return template


def settled(specimens: Specimens, template: Template) -> tuple[Template, Placements]:
    """The template by stochastic EM over each shape's optima, and those shapes' placements.
    Taking only the best would line up the chance bulges of symmetric shapes, and then make that
    choice look certain."""
    optima = _optima(specimens, template)
    template, probabilities = _softened(optima, template)
    if widely_in_doubt(probabilities):  # the warps too were fitted to those bulges
        template = _averaged(specimens, optima, stratified_draws(probabilities), template)
        optima = _optima(specimens, template)
        template, probabilities = _softened(optima, template)
    return template, _placements(optima, probabilities)


def _softened(optima: Optima, template: Template) -> tuple[Template, Tensor]:
    outlines = optima.warped.outlines
    rows = torch.arange(len(outlines), device=outlines.device)
    probabilities = _probabilities(optima, template, leave_out=False)
    for step in range(SOFT_ROUNDS):
        mean = (probabilities[..., None] * outlines).sum(1).mean(0)
        drawn = outlines[rows, stratified_draws(probabilities, step * GOLDEN**2)]
        template = template._replace(mean=mean, residuals=drawn - mean)
        probabilities = (probabilities + _probabilities(optima, template, leave_out=True)) / 2
    return template, probabilities


def elastic_placements(specimens: Specimens, template: Template) -> Placements:
    """Of shapes that the template was not made from."""
    optima = _optima(specimens, template)
    return _placements(optima, _probabilities(optima, template, leave_out=False))


def _placements(optima: Optima, probabilities: Tensor) -> Placements:
    warped = optima.warped
    start = warped.parameters[..., 0]
    warp = warped.t - start[..., None] - start_grid(NODES, start)
    found = Placements(optima.side, start, warped.rotation, warp, warped.log_prior, probabilities)
    return found.take(probabilities.argsort(descending=True, stable=True))


def _probabilities(optima: Optima, template: Template, leave_out: bool) -> Tensor:
    assert template.residuals is not None
    apart = optima.warped.outlines - template.mean
    logs = student_log_densities(apart, optima.warped.log_prior, template.residuals, leave_out)
    return logs.where(~optima.repeated, -math.inf).softmax(-1)


def _optima(specimens: Specimens, template: Template, count: int = STARTS) -> Optima:
    parts = (specimens[at : at + BATCH] for at in range(0, len(specimens), BATCH))
    warped = Warped(*map(torch.cat, zip(*(_fitted(part, template, count) for part in parts))))
    start = warped.parameters[..., 0]
    side = torch.arange(start.shape[1], device=start.device) // count
    rank = cost(warped, template.mean, template.weights).argsort(stable=True).argsort()
    near = wrapped(start[..., None] - start[:, None]).abs() < 2 * SAME_START
    repeated = near & (side[:, None] == side) & (rank[..., None] > rank[:, None])
    return Optima(side.expand_as(start), repeated.any(-1), warped)


def _fitted(specimens: Specimens, template: Template, count: int) -> Warped:
    """Starts are counted from one that the shape itself fixes, and not from its trace's first."""
    outlines = specimens.sides.flatten(0, 1)
    landmarks = specimens.landmarks.flatten(0, 1)
    coarse = outlines[:, : len(template.mean)]
    first = rigid_fits(coarse, template.mean, keep_rotation=specimens.keep_rotation).start
    if landmarks.shape[-1]:
        by_landmarks = mean_places((landmarks - template.landmarks).T)[:, None]
        first = first.where(by_landmarks.isnan(), by_landmarks)
    unwarped = pad((first + start_grid(STARTS, first))[..., None], (0, PARAMETERS - 1))
    fitter = WarpFitter(outlines, landmarks, specimens.keep_rotation)
    rough = fitter.fit(unwarped, template, FIRST_BLURS)
    kept = cost(rough, template.mean, template.weights).topk(count, largest=False).indices
    found = fitter.fit(rough.parameters.take_along_dim(kept[..., None], 1), template, LAST_BLURS)
    return Warped(*(part.unflatten(0, specimens.sides.shape[:2]).flatten(1, 2) for part in found))


def _first_template(specimens: Specimens) -> Template:
    """The medoid among the shapes with the most landmarks. A mean by arc length is a blob."""
    outlines = specimens.coarse()[:, 0]
    counts = (~specimens.landmarks[:, 0].isnan()).sum(-1)
    totals = procrustes_distances(specimens, outlines).sum(0)
    medoid = int(totals.where(counts == counts.max(), math.inf).argmin())
    mean = outlines[medoid]
    placed = rigid_fits(outlines, mean, 1, specimens.mirror, specimens.keep_rotation).outlines
    return template_about(mean, placed[:, 0] - mean, specimens.landmarks[medoid, 0])


def _averaged(specimens: Specimens, optima: Optima, best: Tensor, template: Template) -> Template:
    """The warps are first given a mean of zero, or the template's t would drift."""
    rows = torch.arange(len(specimens), device=best.device)
    side = optima.side[rows, best]
    landmarks = specimens.landmarks[rows, side]
    parameters = optima.warped.parameters[rows, best]
    parameters[:, 1:] -= parameters[:, 1:].mean(0)
    fitter = WarpFitter(specimens.sides[rows, side], landmarks, specimens.keep_rotation)
    warped = fitter.at(parameters[:, None], template)
    outlines = warped.outlines[:, 0]
    places = mean_places(template_places(warped.t[:, 0], landmarks))
    return template_about(outlines.mean(0), outlines - outlines.mean(0), places)


def template_about(mean: Tensor, residuals: Tensor, landmarks: Tensor) -> Template:
    return Template(mean, 1 / spectrum_of(residuals), landmarks, residuals)
