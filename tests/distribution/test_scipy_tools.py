"""scipy's own tools accept the distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import sampling
from sums import named

from lnsum_stats import lnsum_equicorr

needs_new_infrastructure = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs scipy 1.15")


@pytest.fixture(scope="module", params=["nagy-4-signed", "g7-index-basket"])
def d(request):
    return named(request.param)


def test_tests_of_fit(d):
    sample = d.rvs(size=1000, random_state=0)
    for test in stats.kstest, stats.cramervonmises:
        assert test(sample, d.cdf).pvalue > 0.01 > test(sample + 0.3 * d.std(), d.cdf).pvalue
    slope, _, r = stats.probplot(sample, dist=d)[1]
    assert_allclose([slope, r], 1, atol=0.06)


def test_monte_carlo_test(d):
    def draw(size):
        return d.rvs(size=size, random_state=1)

    sample = d.rvs(size=100, random_state=2)
    assert stats.monte_carlo_test(sample, draw, np.mean).pvalue > 0.01
    assert stats.monte_carlo_test(sample + d.std(), draw, np.mean).pvalue < 0.01


def test_samplers(d):
    q = np.array([0.001, 0.3, 0.99])
    inverse = sampling.NumericalInversePolynomial(d(), center=d.median(), u_resolution=1e-8)
    assert_allclose(d.cdf(inverse.ppf(q)), q, atol=1e-7)
    assert_allclose(d.cdf(sampling.NumericalInverseHermite(d(), u_resolution=1e-8).ppf(q)), q, atol=1e-7)


def test_goodness_of_fit(d):
    options = {"n_mc_samples": 19, "random_state": 0}
    assert stats.goodness_of_fit(d, d.rvs(3, 2, size=200, random_state=3), **options).pvalue > 0.05
    assert stats.goodness_of_fit(d, stats.uniform.rvs(size=200, random_state=3), **options).pvalue == 0.05


def test_goodness_of_fit_of_the_family():
    sample, known = (
        lnsum_equicorr.rvs(3, 0.5, 0.0, size=200, random_state=4),
        {"n": 3, "rho": 0.0, "loc": 0, "scale": 1},
    )
    result = stats.goodness_of_fit(lnsum_equicorr, sample, known_params=known, n_mc_samples=9, random_state=0)
    assert result.pvalue > 0.1
    assert_allclose(result.fit_result.params.s, 0.5, atol=0.07)


@needs_new_infrastructure
def test_random_variables(d):
    variable, (lo, x, hi) = stats.make_distribution(d)(), d.ppf([0.1, 0.3, 0.9])
    assert_allclose([variable.mean(), variable.variance(), variable.icdf(0.3)], [d.mean(), d.var(), x])
    assert_allclose(stats.truncate(variable, lo, hi).cdf(x), 0.25, rtol=1e-6)
    assert_allclose(stats.order_statistic(variable, r=3, n=3).cdf(x), 0.3**3)
    assert_allclose(stats.Mixture([variable, stats.Normal(mu=x, sigma=1)], weights=[0.5, 0.5]).cdf(x), 0.4)
    assert stats.kstest(variable.sample(1000, rng=0), d.cdf).pvalue > 0.01


@needs_new_infrastructure
def test_random_variable_of_the_family():
    variable, frozen = (
        stats.make_distribution(lnsum_equicorr)(n=[3, 5], s=0.5, rho=0.2),
        lnsum_equicorr([3, 5], 0.5, 0.2),
    )
    assert_allclose(
        [variable.pdf(4), variable.logccdf(40), variable.mean()], [frozen.pdf(4), frozen.logsf(40), frozen.mean()]
    )
    assert_allclose(stats.truncate(variable, lb=3).ccdf(4), frozen.sf(4) / frozen.sf(3), rtol=1e-6)
