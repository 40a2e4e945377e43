import math
from dataclasses import replace

import pyro
import pytest
import torch
from inference.joint import CASES, MILD, blank_problem, draw_joint, one_chain

from torchroth import geometry
from torchroth.errors import TorchrothError
from torchroth.geometry.fourier import resize
from torchroth.inference.posterior import log_joint
from torchroth.inference.pyro_sites import pyro_model, to_sites
from torchroth.model.levels import Levels
from torchroth.model.priors import Priors
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.simulate import draw_prior, simulate
from torchroth.process.shape_process import grow


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def traced(problem, state, form):
    sites = to_sites(state, problem)
    trace = pyro.poutine.trace(pyro.condition(pyro_model(problem, state, form), sites)).get_trace()
    trace = pyro.poutine.util.prune_subsample_sites(trace)
    assert trace.stochastic_nodes == []
    return trace.log_prob_sum()


@pytest.mark.parametrize("constants", [MILD, Priors()], ids=["mild", "default"])
@pytest.mark.parametrize("case", CASES)
def test_kernel_density_equals_the_trace(case, constants):
    for chain in range(4):
        problem, state, _ = one_chain(draw_joint(case, 4, torch.float64), chain)
        options = ("gaps", "rank", "shared_noise", "keep_scale", "mirror")
        priors = replace(constants, **{name: getattr(problem.priors, name) for name in options})
        problem = replace(problem, priors=priors)
        # torch's von Mises density has a Bessel function that is good to about 1e-7.
        expected = pytest.approx(float(traced(problem, state, "collapsed")), abs=1e-5)
        assert float(log_joint(state, problem)) == expected


@pytest.mark.parametrize("case", ["oriented", "groups"])
def test_marginal_form_sums_the_collapsed_form_over_nodes(case):
    problem, state, _ = one_chain(draw_joint(case, 4, torch.float64))
    model, sites = pyro_model(problem, state, "collapsed"), to_sites(state, problem)
    total = traced(problem, state, "collapsed")
    for index, block in enumerate(problem.blocks):
        names = [f"{index}.{name}" for name in ("node", "point", "normal")]

        def per_point(node, names=names):
            trace = pyro.poutine.trace(pyro.condition(model, sites | {names[0]: node})).get_trace()
            trace.compute_log_prob()
            return sum(trace.nodes[name]["log_prob"] for name in names if name in trace)

        own = sites[names[0]]
        every = torch.stack([per_point(0 * own + node) for node in range(block.grid.size + 1)])
        total += ((every.logsumexp(0) - per_point(own)) * block.points.present).sum()
    assert float(traced(problem, state, "marginal")) == pytest.approx(float(total), abs=1e-5)


@pytest.mark.parametrize("degrees", [(1,), (1, 2, 4), (1, 4, 16)])
def test_levels_are_the_roth_process(degrees):
    levels = Levels(degrees)
    size = (5, levels.reach.shape[-1], 2)
    deformations = torch.randn(size, generator=seeded(), dtype=torch.float64)
    turned = torch.view_as_complex(deformations).clone()
    turned[:, :3] *= 1j  # a fitted circle starts t on its right, and `inflate` at its top
    outlines = levels.deform(0j * levels.orders, turned)[1:]
    # `Levels` measures a deformation by how far it moves the curve, not the control point.
    lengths = []
    for degree in degrees:
        gains = geometry.harmonic_gains(degree)[1 : levels.harmonics + 1]
        lengths.append(math.sqrt((2 * degree + 1) / (2 * gains.square().sum())))
    controls = grow([deformations[:, span] * n for span, n in zip(levels.spans, lengths)])
    for outline, control in zip(outlines, controls):
        coefficients = resize(geometry.to_fourier(control), levels.harmonics)
        torch.testing.assert_close(torch.view_as_real(outline), coefficients[:, 1:])


def test_orienting_undoes_deforming_and_drops_out_of_the_covariance():
    levels, generator = Levels((1, 3, 8)), seeded()
    spreads = levels.spreads(0.3 * torch.randn(11, generator=generator, dtype=torch.float64))
    base = torch.randn(len(levels.orders), generator=generator, dtype=torch.complex128)
    noise = torch.randn(20_000, len(spreads), 2, generator=generator, dtype=torch.float64)
    moves = spreads * torch.view_as_complex(noise)
    oriented = levels.deform(base, levels.orient(base, moves[:5]))[-1]
    torch.testing.assert_close(oriented, base + moves[:5] @ levels.reach.T)
    change = (levels.deform(base, moves)[-1] - base).T
    white = torch.linalg.cholesky(levels.covariance(spreads)).inverse() @ change
    assert (white @ white.mH / (2 * len(moves)) - torch.eye(len(white))).abs().max() < 0.03
    assert (white @ white.mT / (2 * len(moves))).abs().max() < 0.04


def test_prior_draws_follow_their_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (
        draw_prior(6, shapes=3, points=20, groups=2, generator=seeded(seed)) for seed in (1, 1, 2)
    )
    assert torch.equal(torch.get_rng_state(), before)
    assert first.points().shape == (6, 3, 20, 2) and first.log_weight.shape == (6,)
    assert torch.equal(first.points(), again.points())
    assert not torch.equal(first.points(), other.points())


def test_drawn_points_lie_on_the_drawn_curves_and_weights_favour_even_speed():
    priors = Priors(noise=(50.0, 1e-4), outliers=(1e-3, 1e3), log_scale_sd=1e-6, evenness=10.0)
    drawn = draw_prior(20, points=30, priors=priors, generator=seeded())
    t = geometry.parameter_grid(112, dtype=torch.float64)
    nodes, velocity = (geometry.fourier_curve(drawn.coefficients(), t, order) for order in (0, 1))
    speed = velocity.norm(dim=-1)[:, 0]
    assert torch.cdist(drawn.points(), nodes).amin(-1).max() < 0.15 * speed.max()
    rest = drawn.log_weight + 5 * speed.log().var(-1, correction=0)
    assert rest.std() < 1e-4 < 0.1 < drawn.log_weight.std()


def test_bad_requests_are_named():
    blocks = blank_problem(CASES["lone"]).blocks
    with pytest.raises(TorchrothError, match="form must be one of"):
        Hierarchy(blocks, MILD, form="exact")
    with pytest.raises(TorchrothError, match="generative form"):
        simulate(Hierarchy(blocks, MILD), 2, seeded())
    with pytest.raises(TorchrothError, match="1 or more"):
        draw_prior(0, generator=seeded())
    with pytest.raises(TorchrothError, match="Degrees must increase"):
        draw_prior(1, degrees=(1, 4, 4), generator=seeded())
