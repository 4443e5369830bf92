"""Singular covariances, constants and repeated terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sums import simulated_terms

from lnsum_stats import lnsum

METHODS = ["auto", "convolution", "cmc"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "given",
    [
        {"mu": 0.3, "sigma": 0.7, "weights": 2},
        {"mu": [0.3, 5], "sigma": [0.7, 2], "corr": 0.4, "weights": [2, 0]},
        {"mu": 0.3, "sigma": 0.7, "corr": 1, "weights": [0.5, 2, -0.5]},
        {"mu": 0.3, "cov": np.full((2, 2), 0.49)},
    ],
)
def test_one_term_in_any_disguise_is_lognorm(given, method):
    d, exact = lnsum(**given, method=method), stats.lognorm(0.7, scale=2 * np.exp(0.3))
    x, q = np.geomspace(1e-8, 1e8, 41), np.geomspace(1e-200, 0.9, 20)
    for name, at in ("pdf", x), ("logcdf", x), ("logsf", x), ("ppf", q), ("isf", q):
        assert_allclose(getattr(d, name)(at), getattr(exact, name)(at), rtol=1e-10)
    assert_allclose([*d.stats("mvsk"), d.entropy()], [*exact.stats("mvsk"), exact.entropy()], rtol=1e-9)


def test_a_constant_shifts_the_support():
    d, rest = lnsum([0, 0, 1], sigma=[1, 0.5, 0], corr=0.3, weights=[1, 1, -2]), lnsum([0, 0], sigma=[1, 0.5], corr=0.3)
    assert_allclose(d.support(), (-2 * np.e, np.inf))
    assert_allclose(d.cdf(np.array([0.1, 2, 9]) - 2 * np.e), rest.cdf([0.1, 2, 9]), rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_cosh(method):
    d, x = lnsum([0, 0], sigma=1, corr=-1, method=method), np.array([2.001, 3, 50, 1e9])
    z = np.arccosh(x / 2)
    assert_allclose(d.support(), (2, np.inf), rtol=1e-14)
    assert_allclose(d.sf(x), 2 * stats.norm.sf(z), rtol=1e-10)
    assert_allclose(d.pdf(x), stats.norm.pdf(z) / np.sinh(z), rtol=1e-10)
    assert_allclose(d.isf(d.sf(x)), x, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_quadratic_in_one_lognormal(method):
    d, x = lnsum([0, 0], sigma=[2, 1], corr=1, weights=[1, -3], method=method), np.array([-2.2, -1, -1e-3, 0, 4, 1e4])
    lower, upper = 1.5 - np.sqrt(2.25 + x), 1.5 + np.sqrt(2.25 + x)
    assert_allclose(d.support(), (-2.25, np.inf), rtol=1e-14)
    assert_allclose(d.cdf(x), stats.lognorm.cdf(upper, 1) - stats.lognorm.cdf(lower, 1), rtol=1e-10)
    assert_allclose(d.stop_loss(0), d.expect(lambda s: max(s, 0), points=[0]), rtol=1e-7)
    assert_allclose(np.mean(d.rvs(size=100_000, random_state=0)[:, None] < x, axis=0), d.cdf(x), atol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_cosh_plus_an_independent_term(method):
    d = lnsum([0, 0, 0], cov=[[1, -1, 0], [-1, 1, 0], [0, 0, 0.25]], method=method)
    assert_allclose(d.a, 2, rtol=1e-9)
    for x in 2.5, 4, 12:

        def integrand(z, x=x):
            return 2 * stats.norm.pdf(z) * stats.lognorm.cdf(x - 2 * np.cosh(z), 0.5)

        assert_allclose(d.cdf(x), integrate.quad(integrand, 0, np.arccosh(x / 2), epsabs=1e-13)[0], rtol=d.rtol)


@pytest.mark.parametrize("short", [0, 4])
def test_fewer_observations_than_assets(short):
    rng = np.random.default_rng(4)
    prices = np.exp(0.1 * rng.standard_normal((6, 12)) + 0.1 * rng.standard_normal((6, 1)))
    d = lnsum.from_samples(prices, weights=np.where(np.arange(12) < short, -1, 1))
    assert np.linalg.matrix_rank(d.cov) == 5
    for draws in simulated_terms(d, 100_000).sum(axis=1), d.rvs(size=100_000, random_state=0):
        assert_allclose(d.cdf(np.quantile(draws, [0.05, 0.5, 0.95])), [0.05, 0.5, 0.95], atol=5e-3)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"sigma": [0, 0]}, "zero variance"),
        ({"sigma": 1, "weights": [0, 0]}, "zero in `weights`"),
        ({"sigma": 1, "corr": 1, "weights": [1, -1]}, "cancel"),
    ],
)
def test_a_constant_sum_is_refused(given, reason):
    with pytest.raises(ValueError, match=f"constant.*{reason}"):
        lnsum(0, **given)
