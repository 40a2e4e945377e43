import pickle

import numpy as np
import pytest
import shapely
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, default_collate

from torchroth import geometry, nn


@pytest.mark.filterwarnings("ignore:This process.*fork", "ignore:This DataLoader will create")
def test_workers_neither_repeat_nor_change_items():
    shapes = nn.SyntheticShapes(nn.star(), 12, seed=0, image_size=16)
    state = torch.get_rng_state()
    alone = default_collate(list(shapes))
    assert torch.get_rng_state().equal(state)
    batches = list(DataLoader(shapes, batch_size=2, num_workers=3))
    assert_close({key: torch.cat([batch[key] for batch in batches]) for key in alone}, alone)
    other = default_collate(list(nn.SyntheticShapes(nn.star(), 12, seed=1, image_size=16)))
    assert len(torch.cat([alone["control"], other["control"]]).unique(dim=0)) == 24
    # Spawned workers, as on macOS and Windows, get the dataset by pickling.
    assert_close(pickle.loads(pickle.dumps(shapes))[-1], shapes[11])


def test_mask_outline_and_cloud_describe_the_same_curve():
    batch = default_collate(list(nn.SyntheticShapes(nn.moon(), 20, seed=0, noise=0.4)))
    polygons = shapely.polygons(nn.RothCurve(512)(batch["control"]).points.numpy())
    y, x = np.mgrid[:64, :64]
    inside = torch.tensor(shapely.contains_xy(polygons[:, None, None], x, y))
    assert (inside != batch["mask"]).sum() < 0.005 * inside.sum()
    steps = batch["outline"].diff(dim=1).norm(dim=-1)
    assert (steps.std(1) < 0.02 * steps.mean(1)).all()
    counts = batch["valid"].sum(1)
    assert 50 <= counts.min() < counts.max() <= 100

    def loss(noise, angle_noise):
        cloud = (batch[key] for key in ("control", "points", "valid", "angles"))
        return nn.CloudLoss(noise, angle_noise=angle_noise, nodes=256)(*cloud)

    assert loss(0.4, 0.2) < min(loss(0.35, 0.2), loss(0.46, 0.2), loss(0.4, 0.17), loss(0.4, 0.24))


def test_draws_from_a_population_have_its_moments(population):
    mean, covariance = population.gaussian("stars")
    shapes = nn.SyntheticShapes(population, 150, seed=0, group="stars", image_size=8, rotate=False)
    control = torch.stack([item["control"] for item in shapes]).double()
    drawn = geometry.to_fourier(control)[:, 1:17] / shapes.scale
    assert_close(drawn.mean(0), mean[1:], atol=0.1, rtol=0)
    assert_close(drawn.var(0).sum(), covariance.trace(), rtol=0.15, atol=0)
