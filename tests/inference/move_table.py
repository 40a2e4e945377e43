"""Every move of the kernel behind one signature. A new move needs only a row of `MOVES`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torchroth.inference.kernel import PAPER_PERIOD, Kernel
from torchroth.inference.moves.curve import CurvePosterior, update_curves
from torchroth.inference.moves.gaps import update_gaps
from torchroth.inference.moves.interweave_mean import interweave_mean
from torchroth.inference.moves.interweave_scales import interweave_scales
from torchroth.inference.moves.latent_t import update_t, update_t_nearby
from torchroth.inference.moves.levels import update_levels
from torchroth.inference.moves.noise import update_noise
from torchroth.inference.moves.population import update_population
from torchroth.inference.moves.pose import jump_pose, update_pose
from torchroth.inference.moves.rotation_jump import jump_rotation
from torchroth.inference.moves.scales import rescale_independent, update_scales
from torchroth.inference.randomness import Random


class Move(NamedTuple):
    """`apply(state, tuning, kernel)` gives a state, in which the fields `changes` have moved.
    `metropolis` says that it would be wrong if it accepted every proposal."""

    apply: Callable
    changes: str
    cases: tuple[str, ...]
    metropolis: bool = True
    repeats: int = 2


def make_kernel(problem, seed=0, device="cpu", **options):
    return Kernel(problem, Random(2 * seed, device), Random(2 * seed + 1, device), **options)


def blockwise(move):
    """From `move(shapes, block, tuned, priors, variation, random)`."""

    def apply(state, tuning, kernel):
        rest = kernel.problem.priors, kernel.variation(state), kernel.random
        each = zip(state.blocks, kernel.problem.blocks, tuning.blocks)
        return replace(state, blocks=tuple(move(*parts, *rest) for parts in each))

    return apply


def given_population(move, **options):
    return blockwise(lambda shapes, block, tuned, *rest: move(shapes, block, *rest, **options))


def placing(move):
    return blockwise(lambda shapes, block, *rest: move(shapes, block, rest[-1]))


def together(move):
    return lambda state, tuning, k: move(state, k.problem, tuning, k.random, k.common)[0]


@blockwise
def curves(shapes, block, tuned, priors, variation, random):
    posterior = CurvePosterior(shapes, block, tuned, priors, variation, random)
    return update_curves(posterior, tuned.log_step, 2, random)[0]


@blockwise
def gaps(shapes, block, tuned, priors, variation, random):
    return update_gaps(shapes, block, priors, random)


@blockwise
def scales(shapes, block, tuned, priors, variation, random):
    moved = update_scales(shapes.log_scales, shapes.curve[..., 1:], block.levels, priors, random)
    return replace(shapes, log_scales=moved)


@blockwise
def rescale(shapes, block, tuned, priors, variation, random):
    return rescale_independent(shapes, block, tuned, priors, random)[0]


def noise(state, tuning, kernel):
    return update_noise(state, kernel.problem, kernel.random, kernel.common)


def population(state, tuning, k):
    moved = update_population(state.blocks, state.population, k.problem, k.random, k.common)
    return replace(state, population=moved)


def sweeps(*numbers, paper=False):
    def apply(state, tuning, kernel):
        for number in numbers:
            state, _ = replace(kernel, paper=paper, steps=2).sweep(state, tuning, number)
        return state

    return apply


spin = blockwise(partial(jump_rotation, turns=12))
LONE, JOINT = ("lone", "oriented"), ("population", "groups")
SCATTER = "precision outlier_share"
MOVES = {
    "places": Move(placing(update_t), "node", LONE, metropolis=False),
    "places nearby": Move(placing(update_t_nearby), "node", LONE, metropolis=False),
    "levels": Move(given_population(update_levels), "curve", LONE + JOINT),
    "curve": Move(curves, "curve node gap_centre gap_half_width", LONE),
    "curve and pose": Move(curves, "curve node gap_centre pose", (*JOINT, "kept scale")),
    "noise": Move(noise, SCATTER, ("lone", "shared noise", "kept scale")),
    "noise and normals": Move(noise, f"{SCATTER} concentration", ("oriented",)),
    "noise and its rate": Move(noise, f"{SCATTER} log_noise_rate", ("groups",), repeats=6),
    "gaps": Move(gaps, "gap_centre gap_half_width", ("lone", "groups")),
    "scales": Move(scales, "log_scales", ("lone",), repeats=8),
    "rescale lone": Move(rescale, "log_scales curve", LONE),
    "pose": Move(given_population(update_pose), "pose", (*JOINT, "kept scale"), repeats=4),
    "jump": Move(given_population(jump_pose), "pose", JOINT, repeats=6),
    "jump and mirror": Move(given_population(jump_pose), "pose mirrored", ("mirror",), repeats=30),
    "spin": Move(spin, "pose curve", ("mirror",), repeats=7),
    "population": Move(
        population,
        "central central_log_scales variation loadings loading_precision",
        ("population",),
    ),
    "groups": Move(population, "central offsets log_group_scale variation", ("groups",)),
    "shift together": Move(together(interweave_mean), "central curve", JOINT),
    "rescale together": Move(together(interweave_scales), "variation loadings curve", JOINT),
}
SWEEPS = {
    "default sweep": Move(sweeps(2, PAPER_PERIOD // 2), "curve", ("oriented", "groups"), repeats=1),
    "paper's sweep": Move(sweeps(0, paper=True), "curve", ("shared noise", "population")),
}
