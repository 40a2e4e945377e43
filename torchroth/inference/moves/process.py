"""Shapes given a process, and the means and covariances of a learnt one (paper, section 6)."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moments import moments_of
from torchroth.inference.moves.covariance import draw_wishart
from torchroth.inference.moves.deformations import Local, compensation, draw_locally
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Context, MoveInfo, Problem
from torchroth.inference.randomness import Random
from torchroth.inference.state import LevelPriors, ProcessState, Shapes, State
from torchroth.model.block import Block
from torchroth.model.process import ProcessModel


def level_priors(model: ProcessModel, process: ProcessState | None, block: Block) -> LevelPriors:
    cascade = model.cascade
    if process is None or block.design is None:
        means = cascade.split(model.mean)
        return LevelPriors(cascade, means, means, tuple(each[None] for each in model.precisions))
    own = process.mean[:, None] + block.design @ process.effects
    return LevelPriors(cascade, cascade.split(process.mean), cascade.split(own), process.precisions)


def update_deformations(
    state: State, context: Context[ProcessModel], interweave: bool
) -> tuple[State, MoveInfo]:
    """A level's acceptance is the mean over all shapes."""
    problem = context.problem

    def update(seen: Observation, shapes: Shapes, random: Random) -> tuple[Shapes, Tensor]:
        priors = level_priors(problem.model, state.process, seen.block)
        shapes, infos = seen.update_levels(shapes, priors, interweave, random)
        return shapes, torch.stack([torch.stack(info).sum(-1) for info in infos])

    blocks, sums = zip(*problem.each(update, state.blocks, context.streams))
    totals = problem.total(torch.stack(sums).sum(0))
    info = {
        f"degree_{degree}": StepInfo(rate / problem.count, failed > 0)
        for degree, (rate, failed) in zip(problem.model.cascade.degrees, totals)
    }
    return replace(state, blocks=blocks), MoveInfo(shared=info)


def update_process(state: State, context: Context[ProcessModel]) -> tuple[State, MoveInfo]:
    return draw_process(state, context.problem, context.common), MoveInfo()


def draw_process(state: State, problem: Problem[ProcessModel], random: Random) -> State:
    """Normal-inverse-Wishart, for each level."""
    model = problem.model
    levels = []
    split, chains = model.cascade.split, len(state.blocks[0].curve)
    values = zip(*(split(s.held_deformations) for s in state.blocks))
    for x, prior, centre in zip(values, split(model.mean.expand(chains, -1)), model.covariances):
        moments = moments_of(x, prior, problem, model.effect_variances)
        weight = moments.weight[:, None] + model.mean_weight
        scatter = moments._replace(weight=1 / (1 / moments.weight + 1 / model.mean_weight)).scatter(
            prior
        )
        freedom = torch.full_like(moments.weight, model.strength + moments.size + len(centre) + 1)
        precision, roots = draw_wishart(
            cholesky(model.strength * centre + scatter), freedom, random
        )
        noise = random.normal(moments.mean.shape)[:, None]
        noise = (
            torch.linalg.solve_triangular(roots[0], noise, upper=False, left=False) @ roots[1].mT
        )
        mean = moments.mean.lerp(prior, model.mean_weight / weight) + noise[:, 0] * weight.rsqrt()
        levels.append((mean, moments.draw_effects(mean, roots, random), precision))
    means, effects, precisions = zip(*levels)
    process = ProcessState(torch.cat(means, -1), torch.cat(effects, -1), precisions)
    return replace(state, process=process)


def interweave_mean(state: State, context: Context[ProcessModel]) -> tuple[State, MoveInfo]:
    """The last level's mean, given the shapes' deviations from it (Yu and Meng 2011). Their curves
    are linear in it, so the draw is exact."""
    problem = context.problem
    model = problem.model
    random = context.common
    process = state.process
    assert process is not None
    cascade, size, parts, slopes = model.cascade, model.cascade.sizes[-1], [], []
    for shapes, seen in zip(state.blocks, problem.observations):
        levels = cascade.grow(cascade.split(shapes.held_deformations))
        slopes.append(slope := cascade.jacobian(levels, len(levels) - 1))
        matrix, score = seen.information(shapes)
        misses = score - times(matrix, as_real(shapes.curve))
        rows = torch.cat([misses[..., None], matrix @ slope.mT], -1).flatten(1, 2)
        parts.append(slope.mT.flatten(1, 2).mT @ rows)
    both, prior = (
        problem.total(torch.stack(parts).sum(0)),
        model.mean_weight * process.precisions[-1],
    )
    factor = cholesky(both[..., 1:] + prior)
    gradient = both[..., 0] - times(prior, (process.mean - model.mean)[:, -size:])
    shift = colour(factor, whiten(factor, gradient) + random.normal(gradient.shape))
    flat, blocks = pad(shift, (len(model.mean) - size, 0)), []
    for shapes, slope in zip(state.blocks, slopes):
        curve = shapes.curve + as_complex((shift[:, None, None] @ slope)[:, :, 0])
        blocks.append(Shapes(curve, shapes.hyper, shapes.held_deformations + flat[:, None]))
    return State(tuple(blocks), None, replace(process, mean=process.mean + flat)), MoveInfo()


def trade_means(state: State, context: Context[ProcessModel], index: int) -> tuple[State, MoveInfo]:
    """One level's mean and every shape's deformations there shift together, while the next level
    makes up for it in each shape, and its mean is summed out and drawn again. No curve moves, so
    the means can trade places however closely the data pin their sum."""
    problem = context.problem
    model = problem.model
    random = context.common
    process = state.process
    assert process is not None
    cascade, weight = model.cascade, problem.count + model.mean_weight
    flat = torch.cat([s.held_deformations for s in state.blocks], 1)
    parts, means, centres = map(cascade.split, (flat, process.mean, model.mean))
    expected = centres[index + 1] + problem.design @ cascade.split(process.effects)[index + 1]
    following, own = (
        compensation(parts, index, cascade),
        model.mean_weight * process.precisions[index],
    )
    root = cholesky(process.precisions[index + 1])

    def moved(mean: Tensor) -> Tensor:
        return parts[index] + (mean - means[index])[:, None]

    def local(mean: Tensor) -> Local:
        moves, jacobian = following(moved(mean))
        rows = torch.cat([(moves - expected)[:, :, None], jacobian], 2)
        rows = (rows.flatten(1, 2) @ root).view_as(rows)
        wide = rows.transpose(1, 2).flatten(2)
        both = problem.total(torch.cat([wide @ wide.mT, rows.sum(1)], -1))
        squares, sums = both.tensor_split([rows.shape[2]], -1)
        squares, slope = squares - sums @ sums.mT / weight, times(own, centres[index] - mean)
        log_density = (((mean - centres[index]) * slope).sum(-1) - squares[:, 0, 0]) / 2
        return Local(log_density, slope - squares[:, 0, 1:], own + squares[:, 1:, 1:])

    mean, info = draw_locally(means[index], local, random)
    parts[index : index + 2] = moved(mean), following(moved(mean))[0]
    average = problem.total((parts[index + 1] - expected).sum(1)) / weight
    noise = colour(root, random.normal(average.shape)) / weight**0.5
    means[index : index + 2] = mean, centres[index + 1] + average + noise
    each = zip(state.blocks, torch.cat(parts, -1).split([len(b) for b in problem.blocks], 1))
    blocks = tuple(replace(shapes, deformations=moves) for shapes, moves in each)
    state = State(blocks, None, replace(process, mean=torch.cat(means, -1)))
    return state, MoveInfo(shared={f"mean_{cascade.degrees[index]}": info})
