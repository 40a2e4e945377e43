import math

import pytest
import shapely
import torch
from torch.testing import assert_close

from torchroth import geometry as g
from torchroth.errors import TorchrothError
from torchroth.process.covariance import FullCovariance, NormalTangential
from torchroth.process.presets import moon, star
from torchroth.process.shape_process import ShapeProcess
from torchroth.process.symmetry import Symmetry

T = g.parameter_grid(120, dtype=torch.float64)
ORIGIN = torch.zeros(2, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def noise(*size, seed=0):
    return torch.randn(size, generator=seeded(seed), dtype=torch.float64)


@pytest.mark.parametrize("degrees", [(1,), (1, 3), (1, 2, 4, 8, 32, 128)])
def test_the_default_central_shape_is_the_unit_circle_about_the_centre(degrees):
    process = ShapeProcess(degrees, [0.1] * len(degrees), centre=ORIGIN + 5)
    assert_close(g.curve(process.central(), T), torch.stack([T.sin(), T.cos()], -1) + 5)
    assert process.sample((2, 3), generator=seeded()).shape == (2, 3, 2 * degrees[-1] + 1, 2)


def test_levels_follow_the_papers_recursion():
    means = [noise(3, 2), noise(7, 2, seed=1), None]
    process = ShapeProcess((1, 3, 8), (0.2, 0.1, 0.3), means, centre=noise(2))
    z = noise(process.noise_size)
    moves, levels = process.deformations(z), process.levels(z)
    turns = torch.exp(2j * math.pi * torch.arange(3).double() / 3)
    assert_close(levels[0], noise(2) + torch.view_as_real(turns * torch.view_as_complex(moves[0])))
    for level, degree in ((1, 3), (2, 8)):
        elevated = g.elevate(levels[level - 1], degree)
        oriented = (g.orienting_matrices(elevated) @ moves[level][..., None])[..., 0]
        assert_close(levels[level], elevated + oriented)


def test_draws_depend_on_the_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (star().sample(3, generator=seeded(seed)) for seed in (0, 0, 1))
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(state)


ROOT = noise(10, 10)


@pytest.mark.parametrize(
    ("spread", "covariance"),
    [
        (0.5, 0.25 * torch.eye(10).double()),
        (NormalTangential(normal=2.0, tangential=0.0), torch.tensor([0.0, 4] * 5).diag().double()),
        (FullCovariance(ROOT @ ROOT.T), ROOT @ ROOT.T),
        (FullCovariance(ROOT[:, :3] @ ROOT[:, :3].T), ROOT[:, :3] @ ROOT[:, :3].T),
    ],
    ids=["isotropic", "normal", "full", "singular"],
)
def test_deformations_have_the_covariance_asked_for(spread, covariance):
    factor = ShapeProcess((1, 2), (0.0, spread)).deformations(torch.eye(16).double())[1].flatten(1)
    assert_close(factor.T @ factor, covariance)


def test_an_isotropic_last_level_has_its_closed_form_variance():
    process = ShapeProcess((1, 6), (0.0, 0.3), centre=ORIGIN)
    points = g.curve(process.sample(20000, generator=seeded()), T[:5])
    expected = 0.3**2 * g.basis(6, T[:5]).square().sum(-1, keepdim=True)
    assert_close(points.var(0), expected.expand(5, 2), rtol=0.05, atol=0)


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("radial", [1, 2, 3, 4, 5, 6])
def test_symmetry_is_exact_and_leaves_variation(mirror, radial):
    means = [None, 0.1 * noise(9, 2), None]
    process = ShapeProcess((1, 4, 22), (0.1, 0.2, 0.3), means, symmetry=Symmetry(mirror, radial))
    control = process.sample(8, generator=seeded())
    points = torch.view_as_complex(g.curve(control, T))
    turned = torch.view_as_complex(g.curve(control, T - 2 * math.pi / radial))
    assert_close(turned, points * torch.exp(2j * math.pi / T.new_tensor(radial)))
    reflected = -torch.view_as_complex(g.curve(control, -T)).conj()
    assert torch.allclose(reflected, points) == mirror
    assert points.abs().std(1).min() > 1e-3


def test_tying_copies_control_points_when_the_order_divides_their_number():
    tied = Symmetry(mirror=True, radial=3).tie(noise(9, 2))
    assert_close(tied, tied.roll(3, 0))
    assert_close(tied, tied.flip(0).roll(1, 0) * torch.tensor([-1, 1]))
    assert Symmetry(radial=3).tying_matrix(4).shape == (18, 6)


@pytest.mark.parametrize("degrees", [(1, 8), (1, 2, 3, 20), (1, 4, 16, 64, 128)])
def test_around_has_the_given_central_shape(degrees):
    coefficients = g.to_fourier(moon(dtype=torch.float64).central())[:13].clone()
    coefficients[0] = 7
    process = ShapeProcess.around(coefficients, degrees, [0.1] * len(degrees))
    assert_close(g.curve(process.central(), T), g.fourier_curve(coefficients, T))


def test_parameters_broadcast_and_carry_gradients():
    def draw(normal, mean, root):
        spreads = (FullCovariance(root @ root.T), NormalTangential(normal, 0.1))
        return ShapeProcess((1, 2), spreads, (None, mean)).sample(2, generator=seeded())

    inputs = [x.requires_grad_() for x in (noise(3, 1).abs(), noise(4, 5, 2), 0.1 * noise(6, 6))]
    assert draw(*inputs).shape == (2, 3, 4, 5, 2)
    assert torch.autograd.gradcheck(draw, inputs, fast_mode=True)


@pytest.mark.parametrize(("preset", "star_shaped"), [(moon, False), (star, True)])
def test_presets_are_simple_clockwise_and_concave(preset, star_shaped):
    control = preset().sample(300, generator=seeded())
    polygons = shapely.polygons(g.curve(control, T).numpy())
    assert shapely.is_valid(polygons).all() and (g.area(control) > 0).all()
    assert (shapely.area(polygons) < 0.9 * shapely.area(shapely.convex_hull(polygons))).all()
    central = preset().central()
    facing = ((g.curve(central, T) - g.centroid(central)) * g.normals(central, T)).sum(-1)
    assert (facing > 0).all() == star_shaped


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ShapeProcess((1, 4, 4), (1, 1, 1)), "4 follows 4"),
        (lambda: ShapeProcess((2, 4), (1, 1)), "first degree is 1"),
        (lambda: ShapeProcess((), ()), "first degree is 1"),
        (lambda: ShapeProcess((1, 2.5), (1, 1)), "whole numbers"),
        (lambda: ShapeProcess((1, 4), (1,)), "as many spreads"),
        (lambda: ShapeProcess((1,), (-1,)), "at least 0"),
        (lambda: ShapeProcess((1,), (1,), [noise(5, 2)]), "Level 0 has degree 1"),
        (lambda: ShapeProcess((1,), [FullCovariance(torch.eye(4))]), "6 rows"),
        (lambda: ShapeProcess((1,), (1,), centre=noise(3)), "centre"),
        (lambda: ShapeProcess((1,), (1,))(noise(7)), r"\(\*batch, 6\)"),
        (lambda: FullCovariance(-torch.eye(6)), "negative eigenvalue"),
        (lambda: FullCovariance(noise(6, 6)), "not symmetric"),
        (lambda: Symmetry(radial=0), "at least 1"),
    ],
)
def test_bad_settings_name_their_cause(call, message):
    with pytest.raises(TorchrothError, match=message):
        call()
