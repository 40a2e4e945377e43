import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from outlines import xy

from torchroth.registration.orderings import rival_tours
from torchroth.registration.quadrature import even_normals, thinned


@given(st.lists(st.floats(-30, 0), min_size=1, max_size=60), st.integers(1, 12))
def test_thinning_keeps_a_few_distinct_candidates(log_weights, most):
    log_weights = np.array(log_weights)
    rows, inclusion = thinned(log_weights, most)
    assert 1 <= len(rows) == len(set(rows)) <= most
    assert ((inclusion > 0) & (inclusion <= 1)).all()


def test_thinned_candidates_keep_a_distributions_mean_and_tails():
    normals = even_normals(96, 1)[:, 0]
    values = 1 + 2 * normals
    log_weights = (normals**2 - values**2) / 2
    rows, inclusion = thinned(log_weights, 12)
    weights = np.exp(log_weights[rows]) / inclusion
    assert np.average(values[rows], weights=weights) == pytest.approx(0, abs=0.1)
    assert np.average(values[rows] ** 2, weights=weights) == pytest.approx(1, abs=0.15)


def test_rival_tours_are_simple_and_only_where_the_order_is_in_doubt():
    circle = np.exp(2j * np.pi * np.arange(14) / 14)
    assert rival_tours(circle, np.arange(14)) == []
    points = np.r_[circle.real + 0.4j * circle.imag, 0.05j]
    first = np.r_[0:4, 14, 4:14]
    tours = rival_tours(points, first)
    assert all(sorted(tour) == list(range(15)) for tour in tours)
    assert all(shapely.LinearRing(xy(points[tour])).is_simple for tour in tours)
    neighbours = [np.roll(tour, 1 - list(tour).index(14))[[0, 2]] for tour in tours]
    assert any((points[pair].imag < 0).all() for pair in neighbours)
