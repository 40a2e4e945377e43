import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from shapely import Polygon
from torch.testing import assert_close

from torchroth import geometry as g
from torchroth.errors import TorchrothError

degrees = st.one_of(st.integers(1, 12), st.sampled_from([32, 64, 128]))
seeds = st.integers(0, 2**31)
T = g.parameter_grid(50, dtype=torch.float64) + 0.0123


def noise(seed, *size):
    return torch.randn(size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def circle(degree, radius=1.0):
    angles = -g.control_parameters(degree)
    return torch.stack([angles.cos(), angles.sin()], -1) * radius * (degree + 1) / degree


def blob(degree, seed):
    return circle(degree) + 0.15 * noise(seed, 2 * degree + 1, 2)


@given(degrees)
def test_basis_is_the_papers_and_a_partition_of_unity(n):
    height = (2**n * math.factorial(n)) ** 2 / math.factorial(2 * n + 1)
    shifts = 2 * math.pi * torch.arange(2 * n + 1, dtype=torch.float64) / (2 * n + 1)
    values = g.basis(n, T)
    assert_close(values, height / 2**n * (1 + torch.cos(T[:, None] + shifts)) ** n)
    assert_close(values.sum(-1), torch.ones_like(T))
    assert (values >= 0).all()
    peaks = g.basis(n, g.control_parameters(n)).argmax(0)
    assert peaks.tolist() == list(range(2 * n + 1))


@given(degrees, seeds)
def test_curve_is_the_basis_expansion_and_is_closed(n, seed):
    control = noise(seed, 2 * n + 1, 2)
    assert_close(g.curve(control, T), g.basis(n, T) @ control)
    for derivative in range(3):
        ends = g.curve(control, T.new_tensor([-math.pi, math.pi]), derivative)
        assert_close(ends[0], ends[1])


@given(degrees, seeds, st.integers(0, 2))
def test_derivatives_match_differences(n, seed, order):
    control = noise(seed, 2 * n + 1, 2)
    slope = (g.curve(control, T + 1e-6, order) - g.curve(control, T - 1e-6, order)) / 2e-6
    assert_close(g.curve(control, T, order + 1), slope, atol=1e-5, rtol=1e-6)
    assert_close(g.hodograph(control, T), g.curve(control, T, 1))


@given(degrees, seeds)
def test_coefficients_are_the_nested_complex_series(n, seed):
    control = noise(seed, 2 * n + 1, 2)
    coefficients = g.to_fourier(control)
    assert g.harmonic_orders(n)[:3].tolist() == [0, -1, 1]
    series = torch.exp(1j * T[:, None] * g.harmonic_orders(n)) @ torch.view_as_complex(coefficients)
    assert_close(torch.view_as_real(series), g.curve(control, T))
    assert_close(g.from_fourier(coefficients, n), control)
    samples = g.curve(control, g.parameter_grid(2 * n + 4, dtype=torch.float64))
    assert_close(g.samples_to_fourier(samples, n), coefficients)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(degrees, st.integers(0, 128), seeds)
def test_elevation_leaves_the_curve_unchanged(dtype, n, rise, seed):
    control = noise(seed, 2 * n + 1, 2).to(dtype)
    elevated = g.elevate(control, n + rise)
    assert elevated.shape == (2 * (n + rise) + 1, 2)
    assert elevated.abs().max() < 4 * control.abs().max()
    assert_close(g.curve(elevated, T), g.curve(control, T))


def test_single_precision_holds_at_degree_128():
    control = blob(128, 0) + 100
    assert_close(g.curve(control.float(), T), g.curve(control, T).float())
    assert_close(g.normals(control.float(), T), g.normals(control, T).float(), atol=1e-4, rtol=0)
    again = g.from_fourier(g.to_fourier(control.float()), 128)
    assert_close(g.curve(again, T), g.curve(control, T).float())


@given(degrees, seeds, st.integers(0, 20))
def test_positive_y_is_outward_and_positive_x_is_forward(n, seed, rise):
    control = circle(n) + 0.03 * noise(seed, 2 * n + 1, 2)
    t = g.parameter_grid(100, dtype=torch.float64)
    before = g.curve(control, t)
    outward = t.new_tensor([0.0, 0.1]).expand(2 * (n + rise) + 1, 2)
    for sign in (1, -1):
        after = Polygon(g.curve(g.deform(control, sign * outward), t))
        outer, inner = (after, Polygon(before))[::sign]
        assert outer.contains(inner)
    slid = g.curve(g.deform(control, outward.flip(-1)), t) - before
    assert ((slid * g.hodograph(control, t)).sum(-1) > 0).all()


def test_equal_first_deformations_give_a_clockwise_circle_of_half_their_length():
    control = g.inflate(T.new_tensor([[0.0, 1.0]] * 3))
    assert_close(g.curve(control, T), torch.stack([T.sin(), T.cos()], -1) / 2)


@given(degrees, seeds)
def test_orienting_matrices_are_the_rotations_that_deform_applies(n, seed):
    control, moves = blob(n, seed), noise(seed, 2 * n + 5, 2)
    matrices = g.orienting_matrices(control, n + 2)
    assert_close(matrices @ matrices.mT, torch.eye(2).double().expand_as(matrices))
    assert_close(matrices[..., 1], g.normals(control, g.control_parameters(n + 2)))
    moved = g.elevate(control, n + 2) + (matrices @ moves[..., None])[..., 0]
    assert_close(g.deform(control, moves), moved)


@given(degrees, seeds)
def test_linearised_matrices_are_linear_and_exact_at_constant_speed(n, seed):
    rounds = torch.stack([circle(n, 3.0), circle(n, 0.5)])
    linearised = g.linearised_orienting_matrices
    assert_close(linearised(rounds, g.perimeter(rounds)), g.orienting_matrices(rounds))
    a, b = noise(seed, 2, 2 * n + 1, 2)
    assert_close(linearised(a + 2 * b, 5.0), linearised(a, 5.0) + 2 * linearised(b, 5.0))


@given(degrees, seeds, st.floats(-math.pi, math.pi))
def test_everything_follows_a_rotation_and_shift(n, seed, angle):
    control, shift, moves = blob(n, seed), 10 * noise(seed, 2), noise(seed + 1, 2 * n + 3, 2)
    turn = T.new_tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    moved = control @ turn + shift
    for f in (
        lambda c: g.curve(c, T),
        lambda c: g.elevate(c, n + 3),
        lambda c: g.deform(c, moves),
        g.centroid,
    ):
        assert_close(f(moved), f(control) @ turn + shift)
    for f in (g.hodograph, g.normals):
        assert_close(f(moved, T), f(control, T) @ turn)
    for f in (g.curvature, g.arc_length, g.inverse_arc_length):
        assert_close(f(moved, T), f(control, T))
    for f in (g.area, g.perimeter):
        assert_close(f(moved), f(control))


@given(degrees, seeds)
def test_measures_match_a_fine_polygon(n, seed):
    control = blob(n, seed)
    polygon = Polygon(g.curve(control, g.parameter_grid(4000, dtype=torch.float64)).numpy())
    assert not polygon.exterior.is_ccw
    for shape, fourier in ((control, False), (g.to_fourier(control), True)):
        assert g.area(shape, fourier=fourier).item() == pytest.approx(polygon.area, rel=1e-5)
        assert g.perimeter(shape, fourier=fourier).item() == pytest.approx(polygon.length, rel=1e-5)
        centre = g.centroid(shape, fourier=fourier).tolist()
        assert centre == pytest.approx(polygon.centroid.coords[0], abs=1e-5)
    assert_close(g.area(control.flip(0)), -g.area(control))


def test_curvature_and_arc_length_of_an_ellipse():
    control = circle(5) * T.new_tensor([3.0, 1.0])
    assert_close(g.curvature(control, T), 3 / (9 * T.sin() ** 2 + T.cos() ** 2) ** 1.5)
    exact = [
        integrate.quad(lambda u: math.hypot(3 * math.sin(u), math.cos(u)), -math.pi, t)[0]
        for t in (3 * T).tolist()
    ]
    assert_close(g.arc_length(control, 3 * T), T.new_tensor(exact), atol=2e-5, rtol=0)


@given(degrees, seeds)
def test_inverse_arc_length_inverts(n, seed):
    control = noise(seed, 2 * n + 1, 2)
    t = torch.cat([3 * T, T.new_tensor([-math.pi, math.pi])])
    lengths = g.arc_length(control, t)
    assert_close(lengths[-2:], T.new_tensor([0, g.perimeter(control)]))
    assert_close(g.inverse_arc_length(control, lengths), t)


AT_T = [g.curve, g.hodograph, g.normals, g.curvature, g.arc_length, g.inverse_arc_length]
OPERATIONS = {f.__name__: f for f in AT_T} | {
    "area": lambda c, t: g.area(c),
    "perimeter": lambda c, t: g.perimeter(c),
    "centroid": lambda c, t: g.centroid(c),
    "basis": lambda c, t: g.basis(3, t + c[0, 0]),
    "elevate": lambda c, t: g.elevate(c, 5),
    "fourier": lambda c, t: g.from_fourier(g.to_fourier(c), 4),
    "orient": lambda c, t: g.orienting_matrices(c, 4),
    "linearised": lambda c, t: g.linearised_orienting_matrices(c, t[0]),
    "deform": lambda c, t: g.deform(c, t[:, None].expand(-1, 2)),
}
each_operation = pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)


@each_operation
def test_gradcheck(operation):
    inputs = blob(2, 0).requires_grad_(), noise(1, 7).requires_grad_()
    assert torch.autograd.gradcheck(operation, inputs)


@each_operation
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("squash", [(0, 0), (1, 0)], ids=["point", "segment"])
def test_degenerate_curves_have_finite_values_and_gradients(operation, dtype, squash):
    control = (circle(2) * torch.tensor(squash) + 3).to(dtype).requires_grad_()
    result = operation(control, g.parameter_grid(7, dtype=dtype))
    assert result.dtype == dtype
    assert result.isfinite().all()
    assert torch.autograd.grad(result.sum(), control)[0].isfinite().all()


@each_operation
def test_device_follows_the_input(operation):
    control, t = blob(2, 0), noise(1, 7)
    result = operation(control.to("meta"), t.to("meta"))
    assert result.is_meta and result.shape == operation(control, t).shape


@pytest.mark.parametrize("operation", AT_T)
def test_batch_dimensions_broadcast(operation):
    control, t = noise(0, 3, 1, 7, 2), noise(1, 4, 6)
    assert_close(operation(control, t)[2, 1], operation(control[2, 0], t[1]))
    assert_close(operation(control, t[1])[2, 0], operation(control[2, 0], t[1]))


def test_approximation_error_falls_at_the_theorems_rate_on_a_square():
    """A square is Lipschitz and no smoother, so the bound is a multiple of log(n) / n."""
    t = g.parameter_grid(2048, dtype=torch.float64)
    square = torch.stack([t.sin(), t.cos()], -1)
    square = square / square.abs().amax(-1, keepdim=True)

    def error(harmonics, degree):
        control = g.from_fourier(g.samples_to_fourier(square, harmonics), degree)
        return (g.basis(degree, t) @ control - square).norm(dim=-1).max().item()

    errors = {n: error(n, n) for n in (3, 5, 9, 13, 17, 21)}
    assert all(b < a for a, b in zip(errors.values(), list(errors.values())[1:]))
    assert all(value < 0.6 * math.log(n) / n for n, value in errors.items())
    # Beyond that, rounding forbids using every harmonic, but a higher degree still buys more.
    assert error(49, 128) < error(33, 64) < errors[21]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: g.curve(torch.zeros(4, 2), T), r"this one is \(4, 2\)"),
        (lambda: g.area(torch.zeros(3, 2, dtype=torch.long)), "floating-point"),
        (lambda: g.curve(circle(1), T[0]), "for one value"),
        (lambda: g.curve(circle(1), T, -1), "negative"),
        (lambda: g.basis(0, T), "at least 1"),
        (lambda: g.elevate(circle(3), 2), "from 3 to 2"),
        (lambda: g.from_fourier(circle(3), 2), "cannot hold 3 harmonics"),
        (lambda: g.samples_to_fourier(circle(3), 4), "at least 9 points"),
        (lambda: g.inflate(circle(2)), "3 deformations"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(TorchrothError, match=message):
        call()
