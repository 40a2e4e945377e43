import pytest
import shapely
import torch

import torchroth
from torchroth import nn


def items(preset, count, seed):
    shapes = nn.SyntheticShapes(preset(), count, seed=seed, points=(100, 100), noise=0.3)
    return list(shapes)


@pytest.mark.filterwarnings("ignore::torchroth.errors.FitWarning")
def test_a_fitted_population_starts_a_decoder_a_prior_and_a_dataset():
    clouds = [item["points"].numpy() for item in items(nn.moon, 8, seed=0)]
    sampler = torchroth.Sampler(chains=1, warmup=40, draws=20)
    population = torchroth.fit(clouds, sampler=sampler, device="cpu").population

    decoder = nn.ShapeDecoder.from_population(population, nodes=256)
    decoded = shapely.LinearRing(decoder(torch.zeros(decoder.in_features)).points.numpy())
    central = shapely.LinearRing(population.central()[["x", "y"]].to_numpy())
    # One is centred on its mean over t, and the other on its mean over arc length.
    shift = shapely.get_coordinates(central.centroid) - shapely.get_coordinates(decoded.centroid)
    assert shapely.transform(decoded, lambda xy: xy + shift).hausdorff_distance(central) < 0.2

    prior = nn.ShapePriorLoss(population, any_pose=True, any_size=True, reduction="none")
    moons, stars, drawn = (
        prior(torch.stack([item["control"] for item in shapes]))
        for shapes in (
            items(nn.moon, 10, seed=1),
            items(nn.star, 10, seed=1),
            nn.SyntheticShapes(population, 10, seed=1),
        )
    )
    assert max(moons.max(), drawn.max()) < stars.min() / 5
