"""Geweke's test, paired: if a move is exact, no statistic of state and data changes on average."""

from functools import cache

import torch
from inference.joint import log_densities
from inference.move_table import make_kernel

from torchroth._util.linalg import as_real
from torchroth.inference.state import named_tensors


def run(move, joint, seed=0):
    kernel = make_kernel(joint.problem, [move.apply] * move.repeats, seed)
    return kernel.sweep(joint.state, joint.tuning)[0]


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
    """Each parameter, and each site's log density in Pyro, which ties it to the rest."""
    found = log_densities(state, problem)
    found |= {"log joint": sum(found.values())} | named_tensors(state)
    if (population := state.population) is not None:
        model, covariance = problem.model, torch.linalg.inv(population.precision)
        orientation = model.orientation(population.central)
        scales = model.hyperparameters(population.hyper)[:2]
        both = (model.process_covariance(o, *scales) for o in (orientation, 0 * orientation))
        found["anisotropy"] = (torch.sub(*both) * population.precision).sum((-2, -1))
        found["population.precision"] = covariance.diagonal(dim1=-2, dim2=-1).log()
    each = (_moments(name, value) for name, value in found.items() if value.numel())
    return {name: value for moments in each for name, value in moments.items()}


def _moments(name, value):
    value = (as_real(value) if value.is_complex() else value).double()
    value = value.reshape(len(value), -1)
    # Squashed, so that a few wild draws do not drown a drift in the rest.
    both = {name: value.asinh(), f"{name} squared": (value**2).log1p()}
    return both | {f"{key}, summed": each.sum(-1) for key, each in both.items()}
