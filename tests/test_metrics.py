import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from funmix_core import metrics


def test_sre_and_rmse_by_hand():
    assert metrics.sre([3, 4], [3, 4.5]) == pytest.approx(20)
    assert metrics.sre([3, 4, 7], [3, 4.5, np.nan]) == pytest.approx(20)
    assert metrics.sre([1], [1]) == np.inf
    assert metrics.rmse([0, 0], [1, 7]) == pytest.approx(5)


def test_spectral_angle():
    assert_allclose(
        metrics.spectral_angle([1, 0], [[2, 2], [0, 3], [-1, 0]], degrees=True), [45, 90, 180]
    )
    assert metrics.spectral_angle([1, 0], [1, 1e-12]) == pytest.approx(1e-12, abs=0)
    assert np.isnan(metrics.spectral_angle([0, 0], [1, 1]))


@given(seed=st.integers(0, 2**16), k=st.integers(1, 12), extra=st.integers(0, 3))
def test_matching_is_scipys_optimal_assignment(seed, k, extra):
    rng = np.random.default_rng(seed)
    reference, estimate = rng.normal(size=(k, 3)), rng.normal(size=(k + extra, 3))
    angles = np.arccos(1 - cdist(reference, estimate, "cosine"))
    order = metrics.match_endmembers(reference, estimate)
    assert len(set(order)) == k
    assert angles[range(k), order].sum() == pytest.approx(
        angles[linear_sum_assignment(angles)].sum()
    )


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (metrics.sre, ([1, 2], [[1], [2]]), "shape"),
        (metrics.sre, ([0], [1]), "all zero"),
        (metrics.rmse, ([np.nan], [1]), "no entry"),
        (metrics.spectral_angle, ([1, 2], [1]), "same bands"),
        (metrics.match_endmembers, (np.eye(3), np.eye(3)[:2]), "no more in reference"),
    ],
)
def test_errors(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
