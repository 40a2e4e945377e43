"""The fitted model against the paper's process, and the kernel's densities against Pyro's."""

import pyro.distributions as dist
import pytest
import torch
from inference.joint import CASES, blank_problem, draw_joint, log_densities

from torchroth import TorchrothError, geometry
from torchroth._util.linalg import as_complex, as_real
from torchroth.inference.moments import member_moments
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.covariance import hyper_likelihood
from torchroth.inference.state import Shapes, State
from torchroth.model import priors as declared
from torchroth.model.levels import Levels, degrees_up_to
from torchroth.model.noncentred import noncentred
from torchroth.model.population import PopulationModel
from torchroth.model.priors import Priors
from torchroth.model.simulate import NODES, draw_prior

BEAN = torch.tensor([0, 1, 0.2j, 0.1, 0.03, 0, 0], dtype=torch.complex128)


def generator():
    return torch.Generator().manual_seed(0)


def test_the_process_covariance_is_that_of_deformations_turned_by_orienting_matrices():
    degree, sds = 16, torch.tensor([0.3, 1.0]).double()
    reference = torch.nn.functional.pad(BEAN, (0, 10))
    model = PopulationModel((1, degree), reference, torch.ones(17).double(), Priors())
    control = geometry.from_fourier(torch.view_as_real(reference), degree)
    moves = torch.eye(2 * len(control)).double().unflatten(-1, (-1, 2)) * sds
    changes = geometry.to_fourier(geometry.deform(control, moves) - control)[:, :17].flatten(1)
    changes = changes @ model.basis
    tangential, normal = torch.stack([0 * sds, sds**2], 1)
    found = model.process_covariance(
        model.orientation(as_real(reference) @ model.basis), normal, tangential
    )
    expected = changes.T @ changes
    assert (
        found / found.trace() - expected / expected.trace()
    ).norm() < 0.01 * found.norm() / found.trace()


def test_the_linearised_orienting_matrices_give_nearly_the_true_gradient():
    model = PopulationModel((1, 3), BEAN, torch.ones(7).double(), Priors())
    central = (0.05 * torch.randn(model.dimension, generator=generator())).double().requires_grad_()
    rows = 0.1 * torch.randn(5, model.dimension, generator=generator()).double()
    hyper = torch.tensor([1.0, 1, -1, -1, 0]).double()
    at = Collapsed.at(model, central, hyper, rows.T @ rows, 5)
    at.density.log_density.backward()
    found = model.central_gradient(central, hyper, model.sensitivity(at.density, 5))
    assert (found - central.grad).norm() < 0.03 * central.grad.norm()


def laplace_scales(priors, degrees, device):
    return dist.Laplace(-torch.arange(1, len(degrees) + 1).double(), 0.3)


def test_a_family_without_a_shortcut_is_reached_through_its_quantiles():
    law = dist.Gumbel(torch.tensor(1.0).double(), 0.5)
    values = noncentred(law)(torch.randn(20_000, generator=generator()).double())
    assert float(values.mean()) == pytest.approx(float(law.mean), abs=0.02)
    assert float(values.std()) == pytest.approx(float(law.stddev), rel=0.03)


@pytest.mark.parametrize("normal", [True, False])
def test_gradients_by_hand_are_autograds(normal, monkeypatch):
    if not normal:
        monkeypatch.setattr(declared, "log_errors", dist.Laplace)
        monkeypatch.setattr(declared, "log_strength", lambda priors: dist.Gumbel(5.0, 0.3))
        monkeypatch.setattr(declared, "level_scales", laplace_scales)
        monkeypatch.setattr(declared, "member_scales", laplace_scales)
    joint = draw_joint.__wrapped__("replicates", 4)
    model, state, block = joint.problem.model, joint.state, joint.problem.blocks[0]
    moments = member_moments(state, joint.problem)
    shared, own = (x.hyper.clone().requires_grad_() for x in (state.population, state.blocks[0]))
    (hyper_likelihood(model, moments)(shared).sum() + block.log_marginal(own).sum()).backward()
    at, by = Linearised.of(model, shared.detach(), moments)
    torch.testing.assert_close(model.hyper_gradient(at.orientation, at.hyper, by), shared.grad)
    found = block.log_marginal_gradient(own.detach())
    torch.testing.assert_close(found, own.grad, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("case", ["traces", "clouds", "oriented", "symmetric"])
def test_collapsed_densities_are_pyros_with_the_curve_summed_out(case):
    joint = draw_joint(case, 4)
    block, (shapes,) = joint.problem.blocks[0], joint.state.blocks

    def summed(hyper):
        """Laplace's method is exact, as the density is Gaussian in the curve."""

        def density(flat):
            state = State((Shapes(as_complex(flat), hyper),), None)
            return sum(log_densities(state, joint.problem).values())

        x = as_real(shapes.curve).clone().requires_grad_()
        (slope,) = torch.autograd.grad(density(x).sum(), x, create_graph=True)
        rows = [torch.autograd.grad(s.sum(), x, retain_graph=True)[0] for s in slope.unbind(-1)]
        precision = -torch.stack(rows, -1)
        rise = (slope * torch.linalg.solve(precision, slope)).sum(-1) - precision.logdet()
        return (density(x) + rise.sum(-1) / 2).detach()

    def ours(hyper):
        return (block.log_marginal(hyper) - (hyper**2).sum(-1) / 2).sum(-1)

    first, second = shapes.hyper, shapes.hyper.roll(1, 0)
    torch.testing.assert_close(ours(first) - ours(second), summed(first) - summed(second))


def test_members_keep_to_the_tangent_space_but_for_their_pose():
    model = blank_problem(CASES["traced population"]).model
    assert model.dimension == 6
    assert (model.pose_precision @ model.basis).abs().max() < 1e-12


def test_levels_reach_harmonics_in_the_thousands_of_degrees():
    levels = Levels(degrees_up_to(16_384))
    assert levels.harmonics == 274
    torch.testing.assert_close(levels.spectra @ levels.sizes, torch.ones(8).double())


@pytest.mark.parametrize("groups", [0, 2])
def test_prior_draws_follow_their_generator_alone(groups):
    before = torch.get_rng_state()
    first, again = (
        draw_prior(3, generator=generator(), shapes=4, points=9, groups=groups) for _ in range(2)
    )
    assert first.points().shape == (3, 4, 9, 2) and first.coefficients().shape == (3, 4, 17, 2)
    assert torch.equal(first.points(), again.points()) and not first.log_weight.any()
    assert torch.equal(before, torch.get_rng_state())


def test_prior_draws_have_their_points_even_by_arc_length_and_with_the_fitted_noise():
    priors = Priors(noise=(1e-5, 0.1), noise_floor=1e-3)
    drawn = draw_prior(4, generator=generator(), points=1000, priors=priors)
    t = drawn.sites["0.node"].double() * (2 * torch.pi / NODES)
    curves = drawn.coefficients()
    errors = drawn.points() - geometry.fourier_curve(curves, t)
    assert float(errors.std()) == pytest.approx(1e-3, rel=0.05)
    lengths = geometry.arc_length(curves, t, fourier=True)
    shares = (lengths / geometry.perimeter(curves, fourier=True)[..., None] % 1).sort().values
    assert (shares - torch.linspace(0, 1, 1000)).abs().max() < 0.06


def test_bad_sizes_are_named():
    with pytest.raises(TorchrothError, match="1 or more"):
        draw_prior(0, generator=generator())
