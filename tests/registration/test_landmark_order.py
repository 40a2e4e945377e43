"""The order of landmarks round an outline, whatever its start."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchroth.registration.landmarks import goes_round, usual_places


@given(st.integers(0, 1000))
def test_only_the_shapes_out_of_order_are_picked(seed):
    rng = np.random.default_rng(seed)
    places = np.array([0, 1, 2.2, 3.5, 5]) + rng.normal(0, 0.1, (9, 5)) + rng.uniform(0, 7, (9, 1))
    places[0, [1, 2]] = places[0, [2, 1]]
    places[1] = -places[1]
    places[range(2, 6), rng.integers(5, size=4)] = np.nan
    places[8] = np.nan
    places = torch.tensor(places)
    usual = usual_places(places)
    assert goes_round(places, usual).tolist() == [False, False] + [True] * 7
    assert goes_round(-places, usual)[:2].tolist() == [False, True]
