import math

import numpy as np
import pytest
import shapely
import torch
from torch.testing import assert_close

from torchroth import geometry as g
from torchroth import nn
from torchroth.errors import TorchrothError

DOUBLE = torch.float64
T = g.parameter_grid(128, dtype=DOUBLE)
MOON = nn.moon(dtype=DOUBLE).central()
CIRCLE = nn.ShapeProcess((1,), (0.0,)).central().double()


def posed(coefficients, turn, phase, size=1.0):
    orders = g.harmonic_orders(coefficients.shape[-2] // 2).double()
    factors = size * torch.exp(1j * (turn + orders * phase))
    return torch.view_as_real(torch.view_as_complex(coefficients) * factors)


def draws(population, group, randn, count):
    mean, covariance = population.gaussian(group)
    variances, axes = torch.linalg.eigh(covariance)
    return mean + (randn(count, 34) * variances.clamp_min(0).sqrt() @ axes.T).view(count, -1, 2)


@pytest.mark.parametrize("group", [None, "stars"])
def test_decoder_gives_the_central_shape_at_zero_and_varies_like_the_population(
    population, group, randn
):
    mean, covariance = population.gaussian(group)
    decoder = nn.ShapeDecoder.from_population(population, group, pose=False, dtype=DOUBLE)
    outline = decoder(torch.zeros(decoder.in_features, dtype=DOUBLE))
    assert_close(outline.points, g.fourier_curve(mean, T))
    assert_close(outline.normals, g.normals(mean, T, fourier=True))
    variance = g.to_fourier(decoder(randn(300, decoder.in_features)).control)[:, 1:].var(0).sum()
    assert 0.7 < (variance / covariance.trace()).sqrt() < 2


def test_decoder_is_its_process_followed_by_a_pose(randn):
    process = nn.star(symmetry=nn.Symmetry(mirror=True), dtype=DOUBLE)
    noise = randn(process.noise_size)
    decoder = nn.ShapeDecoder(process, dtype=DOUBLE)
    control = decoder(
        torch.cat([noise, T.new_tensor([1, 0, math.pi / 2, 4 * math.log(2)])])
    ).control
    x, y = 2 * process(noise).T
    assert_close(control, torch.stack([decoder.radius - y, x], -1))


@pytest.mark.parametrize(("noise", "nodes"), [(0.1, 128), (0.04, 24)], ids=["fine", "coarse"])
def test_cloud_density_integrates_to_one(noise, nodes):
    axis = torch.linspace(-1.8, 1.8, 91, dtype=DOUBLE)
    loss = nn.CloudLoss(noise, nodes=nodes, reduction="none")
    density = (-loss(MOON, torch.cartesian_prod(axis, axis)[:, None])).exp()
    assert density.sum().item() * 0.04**2 == pytest.approx(1, abs=1e-3)


def test_cloud_loss_is_the_integral_over_arc_length(randn):
    points = g.curve(MOON, T[::8]) + 0.05 * randn(16, 2)
    places = g.inverse_arc_length(MOON, torch.arange(1000).double() / 1000 * g.perimeter(MOON))
    gaussians = torch.distributions.Normal(g.curve(MOON, places), 0.05)
    expected = -gaussians.log_prob(points[:, None]).sum(-1).exp().mean(-1).log().sum()
    assert_close(nn.CloudLoss(0.05, nodes=256)(MOON, points), expected, atol=1e-3, rtol=0)


def test_a_coarse_grid_leaves_no_ripple_along_the_curve():
    on_curve = g.curve(CIRCLE, T / 50)[:, None]
    losses = nn.CloudLoss(0.01, nodes=128, reduction="none")(CIRCLE, on_curve)
    assert_close(
        losses, torch.full_like(T, math.log(0.01 * (2 * math.pi) ** 1.5)), atol=0.01, rtol=0
    )


@pytest.mark.parametrize("outliers", [0.0, 0.5])
def test_angles_have_a_normalised_density_that_peaks_at_either_normal(outliers):
    loss = nn.CloudLoss(0.05, outliers=outliers, field_area=4, reduction="none")
    top = T.new_tensor([[0.0, 1.0]])
    density = (loss(CIRCLE, top) - loss(CIRCLE, top, angles=T[:, None])).exp()
    assert density.mean().item() * math.pi == pytest.approx(1)
    assert T[density.topk(2).indices].sort().values.tolist() == [-math.pi / 2, math.pi / 2]
    assert_close(loss(CIRCLE, top, angles=T.new_tensor([math.nan])), loss(CIRCLE, top))


def test_a_far_outlier_costs_the_clutter_density():
    loss = nn.CloudLoss(0.05, outliers=0.1, field_area=50)(CIRCLE, T.new_tensor([[4.0, 4.0]]))
    assert loss.item() == pytest.approx(-math.log(0.1 / 50))


def test_padding_changes_neither_loss_nor_gradient(randn):
    clouds, angles = [randn(n, 2) for n in (5, 0, 9)], [randn(n) for n in (5, 0, 9)]
    (points, valid), (padded_angles, _) = nn.pad_clouds(clouds), nn.pad_clouds(angles)
    points[~valid], padded_angles[~valid] = math.nan, math.inf
    loss, control = nn.CloudLoss(0.2, reduction="sum"), MOON.clone().requires_grad_()
    together = loss(control, points, valid, padded_angles)
    apart = sum(loss(control, cloud, angles=angle) for cloud, angle in zip(clouds, angles))
    assert_close(together, apart)
    assert_close(*(torch.autograd.grad(value, control) for value in (together, apart)))


def test_descent_recovers_a_curve_and_its_noise(randn):
    truth = CIRCLE * T.new_tensor([1.5, 0.8]) + 0.2
    t = g.inverse_arc_length(truth, (T + math.pi) / (2 * math.pi) * g.perimeter(truth))
    points = g.curve(truth, t) + 0.05 * randn(128, 2)
    control, loss = CIRCLE.clone().requires_grad_(), nn.CloudLoss(0.3, learn_noise=True, nodes=64)
    optimiser = torch.optim.Adam([control, *loss.parameters()], lr=0.04)
    for _ in range(120):
        optimiser.zero_grad()
        loss(control, points).backward()
        optimiser.step()
    assert g.area(control).item() == pytest.approx(g.area(truth).item(), rel=0.03)
    assert loss.log_noise.exp().item() == pytest.approx(0.05, rel=0.2)


def test_prior_is_the_gaussian_log_density_and_charges_for_finer_harmonics(population, randn):
    mean, covariance = population.gaussian()
    prior = nn.ShapePriorLoss(population, reduction="none", dtype=DOUBLE)
    shapes = draws(population, None, randn, 5)
    widened = covariance[2:, 2:] + (0.005 * mean.norm()) ** 2 * torch.eye(32)
    gaussian = torch.distributions.MultivariateNormal(mean[1:].flatten(), widened)
    expected = gaussian.log_prob(gaussian.mean) - gaussian.log_prob(shapes[:, 1:].flatten(1))
    assert_close(prior(g.from_fourier(shapes, 22) + 30), expected)
    rippled = torch.cat([mean, torch.full((2, 2), 0.005) * mean.norm()])
    assert prior(g.from_fourier(rippled, 22)).item() == pytest.approx(2)


@pytest.mark.parametrize(("group", "other"), [(None, "stars"), ("stars", None)])
def test_prior_ignores_pose_tracing_and_size_on_request(population, randn, group, other):
    def losses(shapes, **settings):
        prior = nn.ShapePriorLoss(population, group, reduction="none", dtype=DOUBLE, **settings)
        return prior(g.from_fourier(shapes, 22))

    shapes = draws(population, group, randn, 40)
    moved = posed(shapes, 3 * randn(40, 1), 3 * randn(40, 1))
    free = losses(shapes, any_pose=True)
    assert_close(losses(moved, any_pose=True), free, rtol=0.01, atol=0)
    uneven = g.samples_to_fourier(g.fourier_curve(moved, T + 0.15 * T.sin()), 14)
    assert_close(losses(uneven, any_pose=True), free, rtol=0.02, atol=0)
    assert losses(population.gaussian(group)[0], any_pose=True) < 1e-6
    assert max(free.mean(), losses(shapes).mean()) < losses(moved).mean() / 10
    assert losses(draws(population, other, randn, 40), any_pose=True).min() > 5 * free.max()
    backwards = g.to_fourier(g.from_fourier(moved, 22).flip(-2))
    both = {"any_pose": True, "any_size": True}
    assert_close(losses(3 * backwards, **both), losses(shapes, **both), rtol=0.01, atol=0)


@pytest.mark.parametrize("way", [1, -1])
def test_rasteriser_is_the_signed_distance_to_the_polygon(way):
    # Not square, more than one block of rows, and partly outside the image.
    points = g.curve(MOON, way * T[::2]) * 40 + T.new_tensor([30, 25])
    polygon = shapely.Polygon(points.numpy())
    y, x = np.mgrid[:80, :60]
    distance = torch.tensor(shapely.distance(polygon.exterior, shapely.points(x, y)))
    signed = torch.where(torch.tensor(shapely.contains_xy(polygon, x, y)), distance, -distance)
    assert_close(nn.SoftRasteriser(80, 60, softness=2, logits=True)(points), signed / 2)
    assert_close(nn.SoftRasteriser(80, 60)(points), (2 * signed).sigmoid())


def test_rasteriser_counts_a_row_through_vertices_once():
    diamond = T.new_tensor([[4, 1.5], [6.5, 4], [4, 6.5], [1.5, 4]])
    steps = (torch.arange(9) - 4).abs()
    assert (nn.SoftRasteriser(9, 9)(diamond) > 0.5).equal(steps[:, None] + steps <= 2)


def test_dice_descent_through_the_decoder_fits_a_mask():
    raster = nn.SoftRasteriser(24, 24)
    mask = (raster(g.curve(MOON.float(), T) * 9 + 11) > 0.5).float()
    decoder = nn.ShapeDecoder.from_circle(6, (11.5, 11.5), (1, 6), nodes=40)
    features = torch.zeros(decoder.in_features, requires_grad=True)
    optimiser = torch.optim.Adam([features], lr=0.08)
    for _ in range(80):
        optimiser.zero_grad()
        soft = raster(decoder(features).points)
        (-2 * (soft * mask).sum() / (soft + mask).sum()).backward()
        optimiser.step()
    assert ((soft > 0.5) * mask).sum() / ((soft > 0.5) | mask.bool()).sum() > 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.ShapeDecoder.from_circle()(torch.zeros(3)), r"\(\*batch, 94\)"),
        (lambda: nn.ShapeDecoder.from_circle(degrees=(1, 8, 4)), "must increase"),
        (lambda: nn.ShapeDecoder(nn.ShapeProcess((1,), [torch.ones(2)])), "one process"),
        (lambda: nn.ShapePriorLoss(None), "got NoneType"),
        (lambda: nn.CloudLoss(0), "noise must be positive"),
        (lambda: nn.CloudLoss(1, outliers=0.1), "field_area"),
        (lambda: nn.CloudLoss(1, reduction="max"), "reduction"),
        (lambda: nn.CloudLoss(1)(MOON, torch.zeros(2, 5)), r"not \(2, 5\)"),
        (lambda: nn.CloudLoss(1)(MOON, torch.zeros(5, 2), torch.ones(4)), "each of 5 points"),
        (lambda: nn.SoftRasteriser(8, 8)(torch.zeros(2, 2)), "N >= 3"),
        (lambda: nn.RothCurve()(torch.zeros(4, 2)), "2n"),
        (lambda: nn.SyntheticShapes(nn.star(), 5, seed=0, points=(9, 3)), "fewest"),
        (lambda: nn.SyntheticShapes(nn.star(), 5, seed=0, group="a"), "no group"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(TorchrothError, match=message):
        call()
