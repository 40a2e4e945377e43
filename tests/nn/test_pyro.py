import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_mean
from torch.testing import assert_close

from torchroth import geometry, nn
from torchroth.nn.pyro import BoundaryPoint, sample_shape


@pytest.fixture(autouse=True)
def isolated():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def model(points=None, valid=True):
    spread = pyro.sample("spread", dist.LogNormal(-2.0, 0.3))
    with pyro.plate("shapes", 3, dim=-2):
        control = sample_shape("shape", nn.ShapeProcess((1, 3), (0.3, spread)))
        with pyro.plate("points", 60, dim=-1):
            pyro.sample("cloud", BoundaryPoint(control, 0.05, nodes=64).mask(valid), obs=points)
    return control


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_a_different_shape_for_each_plate_index(parallel):
    draws = Predictive(model, num_samples=4, parallel=parallel)()
    assert draws["cloud"].shape == (4, 3, 60, 2)
    control = draws["shape"].reshape(4, 3, 7, 2)
    assert len(geometry.area(control).unique()) == 12
    distances = torch.cdist(draws["cloud"], nn.RothCurve(512)(control).points).amin(-1)
    assert distances.square().mean().sqrt() == pytest.approx(0.05, rel=0.1)


def test_the_trace_scores_a_ragged_batch_as_the_loss_does():
    valid = torch.arange(60) < torch.tensor([[60], [10], [35]])
    trace = pyro.poutine.trace(model).get_trace(valid=valid)
    trace.compute_log_prob()
    control, cloud = trace.nodes["shape"]["value"][:, 0], trace.nodes["cloud"]
    loss = nn.CloudLoss(0.05, nodes=64, reduction="none")(control, cloud["value"], valid)
    assert_close(cloud["log_prob"].sum(-1), -loss)


def test_points_are_uniform_in_arc_length():
    control = nn.moon().central()
    t = geometry.inverse_arc_length(control, torch.arange(10) / 10 * geometry.perimeter(control))
    points = BoundaryPoint(control, 1e-3).sample((4000,))
    near = (torch.cdist(geometry.curve(control, t), points) < 0.1).float().mean(1)
    assert_close(near, (0.2 / geometry.perimeter(control)).expand(10), rtol=0.25, atol=0)


def test_svi_recovers_each_shape():
    truth = pyro.poutine.trace(model).get_trace().nodes
    guide = AutoNormal(model, init_loc_fn=init_to_mean)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.985}), Trace_ELBO())
    for _ in range(150):
        svi.step(truth["cloud"]["value"])
    draws = Predictive(model, guide=guide, num_samples=20, return_sites=["shape"])()
    areas = geometry.area(draws["shape"]).mean(0).flatten()
    assert_close(areas, geometry.area(truth["shape"]["value"]).flatten(), rtol=0.06, atol=0)
