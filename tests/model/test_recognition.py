"""Finding a tree in a matrix."""

import numpy as np
import pytest
from forests import random_correlations
from numpy.testing import assert_allclose
from scipy import linalg

from lnsum_stats._model.recognition import find_forest

ROUNDINGS = {
    "none": (lambda corr: corr, 0),
    "single precision": (lambda corr: corr.astype(np.float32).astype(float), 1e-5),
    "six decimals": (lambda corr: corr.round(6), 1e-4),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_random_forests_are_found(rounding):
    rounded, most = ROUNDINGS[rounding]
    for seed in range(100):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 40)
        corr = rounded(random_correlations(rng, n, hidden=rng.integers(n), lowest=rng.choice([0, 0.9]), highest=0.999))
        forest, residual = find_forest(corr, 0)
        assert residual is None or abs(residual).max() < most
        assert_allclose(forest.columns(np.arange(n)) + (0 if residual is None else residual), corr, atol=1e-13)
        assert len(forest.parent) < 2 * n


def test_a_factor_is_one_hidden_node_with_its_loadings():
    loadings = np.array([0.3, -0.9, 0.5, 0.7, 0.05])
    forest = find_forest(np.where(np.eye(5), 1, np.outer(loadings, loadings)), 0).forest
    assert_allclose(np.sort(forest.rho[1:]), np.sort(abs(loadings)))


@pytest.mark.parametrize(
    "corr",
    [
        linalg.toeplitz([1, 0.4, 0.1, 0, 0]),
        linalg.toeplitz([1, -0.2, -0.2]),
        linalg.toeplitz(0.5 ** np.arange(6) + 1e-3 * (np.arange(6) == 5)),
    ],
)
def test_other_matrices_are_not_trees(corr):
    assert find_forest(corr, 0) is None
