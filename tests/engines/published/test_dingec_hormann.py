"""Dingec and Hormann's estimators, by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sums import named

from lnsum_stats import Estimate, lnsum
from lnsum_stats._engines.published.exchangeable import rotation

LADDER = ["naive", "is", "cmc-opt", "cmc-is", "cmc-is-av", "cmc-ris"]


@pytest.mark.parametrize(("n", "rho"), [(2, 0), (4, -0.1), (5, 0), (12, 0.3)])
@pytest.mark.parametrize("method", LADDER)
def test_estimates_lie_within_their_bounds(method, n, rho):
    d = lnsum(np.zeros(n), sigma=0.7, corr=rho)
    x = d.ppf(0.05)
    for kind in ["cdf", "sf"] + ["pdf"] * method.startswith("cmc"):
        found = d.estimate(x, kind, method=method, n_samples=20_000, rng=1)
        assert isinstance(found, Estimate)
        assert found.method == method
        assert abs(found.value / d.estimate(x, kind).value - 1) < 1.5 * found.rel_error < 0.5


@pytest.mark.parametrize("method", LADDER[:3])
@pytest.mark.parametrize("name", ["nagy-4-signed", "three-8dB", "independent-signed"])
def test_general_estimators_in_both_tails(name, method):
    d = named(name)
    for kind, x in ("cdf", d.ppf(0.01)), ("sf", d.isf(0.01)):
        found = d.estimate(x, kind, method=method, n_samples=100_000, rng=2)
        assert abs(found.value / 0.01 - 1) < 1.5 * found.rel_error < 0.3


def test_variance_reduction_factors_of_the_slides():
    d = named("iid-5")
    error = {method: d.estimate(0.4, method=method, n_samples=100_000).rel_error for method in LADDER}
    assert sorted(error, key=error.get, reverse=True)[:4] == LADDER[:4]
    assert_allclose((error["cmc-opt"] / error["cmc-is"]) ** 2, 21.3, rtol=0.3)
    assert (error["cmc-is"] / error["cmc-is-av"]) ** 2 > 5
    d = named("dingec-hormann-10")
    shifted, conditional = (d.estimate(0.1, method=method, n_samples=200_000).rel_error for method in LADDER[1:3])
    assert_allclose((shifted / conditional) ** 2, 5.2, rtol=0.2)


def test_no_hits_give_no_bound():
    found = named("iid-5").estimate(0.05, method="naive", n_samples=1000)
    assert (found.value, found.rel_error, found.n_evaluations) == (0, np.inf, 1000)


def test_rng_is_honoured():
    first, again, other = (named("iid-5").estimate(0.4, method="is", n_samples=999, rng=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("n", [2, 4, 5, 8, 12, 20, 28, 30])
def test_rotation_is_orthogonal_and_hadamard_where_it_can_be(n):
    matrix = rotation(n) * np.sqrt(n)
    assert_allclose(matrix.T @ matrix, n * np.eye(n), atol=1e-12)
    assert_allclose(matrix[:, 0], 1)
    assert np.allclose(abs(matrix), 1) == (n == 2 or n % 4 == 0)


def test_refusals():
    with pytest.raises(ValueError, match="exchangeable"):
        named("three-8dB").estimate(1, method="cmc-is")
    with pytest.raises(ValueError, match="counts hits"):
        named("iid-5").estimate(1, "pdf", method="naive")
