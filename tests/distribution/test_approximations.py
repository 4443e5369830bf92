"""The classical approximations match what they claim to match."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sums import named, simulated_terms

from lnsum_stats import lnsum

NAMES = ["fenton-wilkinson", "schwartz-yeh", "reciprocal-gamma", "log-skew-normal", "hermite"]


@pytest.fixture(scope="module", params=["laub-pair", "exchangeable-10", "g7-index-basket"])
def d(request):
    return named(request.param)


@pytest.mark.parametrize("name", NAMES)
def test_each_is_a_distribution_near_the_law(d, name):
    approximation, q = pickle.loads(pickle.dumps(d.approximate(name))), np.array([1e-4, 0.1, 0.5, 0.9, 0.999])
    assert isinstance(approximation.dist, stats.rv_continuous)
    assert_allclose(approximation.cdf(d.ppf(q)), q, atol=0.15)
    x = approximation.ppf(q)
    assert_allclose([approximation.cdf(x), approximation.sf(x)], [q, 1 - q], rtol=1e-6)
    slope = (approximation.cdf(x * (1 + 1e-6)) - approximation.cdf(x * (1 - 1e-6))) / (2e-6 * x)
    assert_allclose(approximation.pdf(x), slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "family"),
    [("fenton-wilkinson", "lognorm"), ("reciprocal-gamma", "invgamma"), ("log-skew-normal", "log_skew_normal")],
)
def test_mean_and_variance_are_matched(d, name, family):
    assert d.approximate(name).dist.name == family
    assert_allclose(d.approximate(name).stats("mv"), d.stats("mv"), rtol=1e-9)


def test_moments_of_the_logarithm_are_matched(d):
    logs = np.log(simulated_terms(d, 1_000_000).sum(axis=1))
    fitted = d.approximate("schwartz-yeh")
    assert_allclose([np.log(fitted.median()), fitted.args[0]], [logs.mean(), logs.std()], atol=4e-3 * logs.std())
    expanded = np.log(d.approximate("hermite").ppf((np.arange(100_000) + 0.5) / 100_000))
    assert_allclose(
        [stats.skew(expanded), stats.kurtosis(expanded)], [stats.skew(logs), stats.kurtosis(logs)], atol=0.03
    )


def test_log_skew_normal_has_the_slope_of_the_left_tail():
    d = named("laub-pair")
    skew, sigma = d.approximate("log-skew-normal").args
    assert_allclose(d.logcdf(1e-300), -(1 + skew**2) * (np.log(1e-300) / sigma) ** 2 / 2, rtol=1e-2)


@pytest.mark.parametrize("name", [n for n in NAMES if n != "reciprocal-gamma"])
def test_one_term_is_reproduced(name):
    x = np.array([0.1, 1, 8])
    assert_allclose(lnsum(0, sigma=0.8).approximate(name).cdf(x), stats.lognorm.cdf(x, 0.8), rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_signed_sums_are_refused(name):
    with pytest.raises(ValueError, match="negative `weights`"):
        named("crack-spread").approximate(name)
