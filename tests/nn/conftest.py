import pytest
import torch

from torchroth import geometry, nn


class StandInPopulation:
    """The moments of draws from a process, offered as a fitted population offers its own."""

    degrees = (1, 4, 22)

    def __init__(self):
        self.groups = {}
        for group, preset in ((None, nn.moon), ("stars", nn.star)):
            draws = preset(dtype=torch.float64).sample(300, generator=torch.Generator())
            coefficients = 10 * geometry.to_fourier(draws)[:, :17]
            coefficients[:, 0] = 0
            self.groups[group] = coefficients.mean(0), coefficients.flatten(1).T.cov()

    def gaussian(self, group=None):
        return self.groups[group]


@pytest.fixture(scope="session")
def population():
    return StandInPopulation()


@pytest.fixture
def randn():
    generator = torch.Generator().manual_seed(0)
    return lambda *size: torch.randn(size, generator=generator, dtype=torch.float64)
