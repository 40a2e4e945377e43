"""Geweke's test, paired: if a move is exact, no statistic of state and data changes on average."""

from functools import cache

import torch
from inference.move_table import make_kernel

from torchroth._util.linalg import as_real, turn
from torchroth.inference.posterior import log_joint, log_likelihood
from torchroth.inference.state import OUTLIER, named_tensors
from torchroth.model.pose import align, pose_factors

POSITIVE = ("precision", "outlier_share", "concentration", "loading_precision")


def run(move, joint, seed=0):
    state, kernel = joint.state, make_kernel(joint.problem, seed)
    for _ in range(move.repeats):
        state = move.apply(state, joint.tuning, kernel)
    return state


def worst_drift(joint, state):
    """The largest z score of a weighted mean change, and the name of its statistic."""
    before, after = _drawn_statistics(joint), statistics(state, joint.problem)
    scores = {}
    for name in before:
        change = (after[name] - before[name]).reshape(len(joint.weight), -1)
        assert change.isfinite().all(), f"{name} is not finite"
        # Rounding alone, as from wrapping an angle, has a sign but is no drift.
        change = change.where(change.abs() > 1e-5, 0.0) * joint.weight[:, None]
        if change.any():
            scores[name] = float((change.sum(0) / change.norm(dim=0)).nan_to_num().abs().max())
    name = max(scores, key=scores.get)
    return scores[name], name


@cache
def _drawn_statistics(joint):
    return statistics(joint.state, joint.problem)


def share_moved(joint, state, field):
    """The share of chains in which this field changed."""
    before, after = named_tensors(joint.state), named_tensors(state)
    changed = [
        ~after[path].isclose(value, 0, 1e-9).reshape(len(value), -1)
        for path, value in before.items()
        if path.endswith("." + field)
    ]
    return float(torch.cat(changed, 1).any(1).double().mean())


def statistics(state, problem):
    """Each parameter, its square, and what ties parameters to one another and to the data."""
    found = {"log joint": log_joint(state, problem)}
    for path, value in named_tensors(state).items():
        field = path.rsplit(".", 1)[-1]
        if field in POSITIVE:
            value = value.log()
        elif field == "gap_centre":
            value = turn(value)
        elif field == "pose":
            value = torch.cat([value[..., :1], as_real(turn(value[..., 1:]))], -1)
        if field != "node":
            found[path] = value
    for index, (shapes, block) in enumerate(zip(state.blocks, problem.blocks)):
        ties = _data_ties(shapes, block, problem) | _prior_ties(shapes, block, state.population)
        found |= {f"{name} {index}": value for name, value in ties.items()}
    if state.population is not None:
        found |= _population_ties(state.population, problem.levels)
    return {key: value for name in found for key, value in _moments(name, found[name]).items()}


def _moments(name, value):
    value = (as_real(value) if value.is_complex() else value).double()
    value = value.reshape(len(value), -1)
    # Squashed, so that a few wild draws do not drown a drift in the rest.
    both = {name: value.asinh(), f"{name} squared": (value**2).log1p()}
    return both | {f"{key}, summed": each.sum(-1) for key, each in both.items()}


def _data_ties(shapes, block, problem):
    points, inlier, index = block.points, shapes.node != OUTLIER, shapes.node.clamp_min(0)
    x, y, u, v = block.grid.evaluate(shapes.curve).unbind(-2)
    speed, visible = u.hypot(v), block.observation(shapes).visible
    miss = torch.complex(points.x, points.y) - torch.complex(x, y).gather(-1, index)
    miss = miss * torch.complex(u, -v).sgn().gather(-1, index) * shapes.precision[..., None].sqrt()
    each = {
        "inliers": 1.0,
        "miss along": miss.real,
        "miss across": miss.imag,
        "miss": miss.abs(),
        "speed at points": (speed / speed.mean(-1, keepdim=True)).log().gather(-1, index),
        "visibility at points": visible.gather(-1, index),
        "places": turn(index * block.grid.spacing),
    }
    return {name: (value * inlier).sum(-1) for name, value in each.items()} | {
        "log likelihood": log_likelihood(shapes, block, problem.priors),
        "length": speed.mean(-1).log(),
        "unevenness": speed.log().var(-1),
        "visible share": (visible * speed).sum(-1) / speed.sum(-1),
        "first angle": shapes.curve[..., 1].sgn(),
    }


def _prior_ties(shapes, block, population):
    levels, outline = block.levels, shapes.curve[..., 1:]
    if population is None:
        return {"standard outline": outline / levels.variances(shapes.log_scales).sqrt()}
    aligned = align(outline, pose_factors(shapes.pose, levels.orders), shapes.mirrored)
    mean = (population.central[:, None] + population.offsets)[:, block.points.group]
    deviation, loadings = _whiten(aligned - mean, population, levels), population.loadings
    return {
        "standard deviation": deviation,
        "along the mean": (deviation * mean.conj()).sum(-1),
        "along the loadings": (deviation @ _whiten(loadings, population, levels).sgn().mH).real,
    }


def _population_ties(population, levels):
    loadings = population.loadings * population.loading_precision[..., None].sqrt()
    offsets = population.offsets / population.log_group_scale.exp()[:, None, None]
    central = population.central / levels.variances(population.central_log_scales).sqrt()
    return {
        "standard loadings": _whiten(loadings, population, levels),
        "standard offsets": _whiten(offsets, population, levels),
        "standard central": central,
    }


def _whiten(rows, population, levels):
    root = torch.linalg.cholesky(levels.covariance(levels.spreads(population.variation)))
    return torch.linalg.solve_triangular(root, rows.mT, upper=False).mT
