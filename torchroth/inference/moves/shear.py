"""The covariance together with the members, by one linear map (Liu and Wu 1999).

Among many shapes, directions in which they vary less than their errors get almost no variance. The
members then lie in a subspace that the covariance pins, and which pins the covariance in turn. Only
together can they tilt it.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moves.groups import pooled_information
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Context, MoveInfo, Problem
from torchroth.inference.state import Shapes, Shear, State
from torchroth.model.population import PopulationModel

RIDGE = 1e-6
MOST_STRONG = 24
MOST_KEPT = 0.95  # of the present deviation: short steps serve where the approximation is poor


def shear_members(state: State, context: Context[PopulationModel]) -> tuple[State, MoveInfo]:
    """Each member moves along the weak directions in proportion to its strong ones. That keeps
    volume, and the slopes are Gaussian. They are proposed as if each strong direction's were
    independent of the others', and Metropolis-Hastings corrects for that."""
    if (shear := context.tuning.shear) is None:
        return state, MoveInfo()
    problem = context.problem
    random = context.common
    assert state.population is not None
    strong, weak, precision = shear.strong, shear.weak, state.population.precision
    scale = strong.T @ _scale_matrix(state, problem)
    rows, columns = scale @ strong, weak.T @ precision @ weak
    prior = rows.diagonal(dim1=-2, dim2=-1)[..., None, None] * columns[:, None]
    factor, pull = cholesky(prior + shear.information), scale @ precision @ weak
    before = _gradient(state, problem, strong) @ weak + pull
    kept = MOST_KEPT * random.uniform((len(pull), 1, 1)) ** 4
    step, noise = (1 - kept**2).sqrt(), random.normal(before.shape)
    slopes = colour(factor, (1 - kept) * whiten(factor, before) + step * noise)
    after = (
        _gradient(state, problem, strong, slopes @ weak.T) @ weak + pull - rows @ slopes @ columns
    )
    back = (times(factor.mT, slopes) + (1 - kept) * whiten(factor, after)) / step
    log_ratio = (slopes * (before + after) + noise**2 - back**2).sum((-2, -1)) / 2
    change = slopes.where(random.accept(log_ratio)[:, None, None], 0.0) @ weak.T
    inverse = torch.eye(len(strong), device=strong.device) - strong @ change
    info = MoveInfo(shared={"shear": StepInfo.of([log_ratio])})
    return _mapped(state, problem, strong, change, inverse), info


def find_shear(state: State, problem: Problem[PopulationModel]) -> Shear:
    """From one chain. The strong directions are turned to be uncorrelated under both the data and
    the prior. Not part of a sweep."""
    model = problem.model
    ratios, rows, columns = _axes(state, problem)
    count = int((ratios > 1).sum().clamp(1, min(MOST_STRONG, len(ratios) - 1)))
    strong, weak = rows[:, -count:] * ratios[-count:].rsqrt(), columns[:, :-count]
    strong = strong @ torch.linalg.eigh(strong.T @ _scale_matrix(state, problem)[0] @ strong)[1]
    weights = [
        _deviations(shapes, state, problem) @ model.basis @ strong for shapes in state.blocks
    ]
    each = (tuple(part[..., k] for part in weights) for k in range(count))
    information = torch.cat([pooled_information(state, problem, own)[1] for own in each])
    return Shear(strong, weak, weak.T @ information @ weak)


def expand(state: State, problem: Problem[PopulationModel]) -> State:
    """One chain, mapped towards a higher density: a Newton step of parameter-expanded EM (Liu,
    Rubin and Wu 1998). Sweeps would take thousands to find the small variances. Only for starting.
    """
    assert state.population is not None
    ratios, rows, columns = _axes(state, problem)
    scale = rows.T @ _scale_matrix(state, problem)[0]
    precision, size = state.population.precision[0] @ columns, len(ratios)
    freedom = problem.model.hyperparameters(state.population.hyper)[2] + size + 1
    identity = torch.eye(size).to(ratios)
    gradient = _gradient(state, problem, rows) @ columns + scale @ precision - freedom * identity
    prior = (scale @ rows).diagonal()[:, None] * (columns.T @ precision).diagonal()
    curvature = problem.count * ratios[:, None] + prior + freedom * (ratios[:, None] / ratios + 1)
    change = (gradient / curvature) @ columns.T
    return _mapped(state, problem, rows, change, torch.linalg.inv(identity + rows @ change))


def _axes(state: State, problem: Problem[PopulationModel]) -> tuple[Tensor, Tensor, Tensor]:
    """Members' variance over their errors' along its principal axes, in rising order; the columns
    that measure those axes, and the columns along which they lie."""
    basis, ones = problem.model.basis, [torch.ones_like(s.hyper[..., 0]) for s in state.blocks]
    each = (_deviations(shapes, state, problem)[0] @ basis for shapes in state.blocks)
    scatter = problem.sum(lambda _, x: x.T @ x, each) / problem.count
    information = pooled_information(state, problem, tuple(ones))[1][0] / problem.count
    # Shapes that all lack the same arc say nothing at all of some directions.
    information.diagonal().add_(RIDGE * information.diagonal().mean())
    root = cholesky(information)
    ratios, axes = torch.linalg.eigh(root.T @ scatter @ root)
    return (
        ratios.clamp_min(RIDGE**2 * ratios[-1]),
        root @ axes,
        torch.linalg.solve_triangular(root.T, axes, upper=True),
    )


def _scale_matrix(state: State, problem: Problem[PopulationModel]) -> Tensor:
    model = problem.model
    population = state.population
    assert population is not None
    *scales, strength = model.hyperparameters(population.hyper)
    process = model.process_covariance(model.orientation(population.central), *scales)
    return strength[:, None, None] * process


def _deviations(shapes: Shapes, state: State, problem: Problem[PopulationModel]) -> Tensor:
    assert state.population is not None
    return as_real(shapes.curve) - problem.model.curves(state.population.central)[:, None]


def _gradient(
    state: State, problem: Problem[PopulationModel], along: Tensor, change: Tensor | None = None
) -> Tensor:
    """Of the log likelihood in `change`, where members move by `deviation @ along @ change`."""
    basis = problem.model.basis
    along, change = basis @ along, None if change is None else change @ basis.T

    def part(seen: Observation, shapes: Shapes) -> Tensor:
        weights, x = _deviations(shapes, state, problem) @ along, as_real(shapes.curve)
        x = x if change is None else torch.baddbmm(x, weights, change)
        return weights.mT @ seen.gradient(x, shapes)

    return problem.sum(part, state.blocks) @ basis


def _mapped(
    state: State, problem: Problem[PopulationModel], along: Tensor, change: Tensor, inverse: Tensor
) -> State:
    """Deviations and effects times `I + along @ change`, and the covariance to match."""
    model = problem.model
    population = state.population
    assert population is not None
    left, right = model.basis @ along, change @ model.basis.T

    def moved(_: Observation, shapes: Shapes) -> Shapes:
        x = torch.baddbmm(as_real(shapes.curve), _deviations(shapes, state, problem) @ left, right)
        return replace(shapes, curve=as_complex(x))

    effects = population.effects + population.effects @ along @ change
    precision = inverse @ population.precision @ inverse.mT
    population = replace(population, effects=effects, precision=precision)
    return State(tuple(problem.each(moved, state.blocks)), population)
