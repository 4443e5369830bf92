"""The deterministic engine: Nagy's formula, and the structures that make it exact for any number of terms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sums import parameters, random_parameters

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.convolution.chain import Chain
from lnsum_stats._engines.cubature.trapezoid_rule import TrapezoidRule
from lnsum_stats._engines.lines.tails import Tails
from lnsum_stats._engines.tolerance import EXACT


def nagy_13(total, mu, cov, weights, nodes):
    """Equation (13) as printed: a grid over the first n - 1 terms, with the last one fixed by the total."""
    inverse, sigma = np.linalg.inv(np.linalg.cholesky(cov)), np.sqrt(np.diag(cov))
    axes = [np.exp(m + s * np.linspace(-8.5, 8.5, nodes)) for m, s in zip(mu[:-1], sigma[:-1], strict=True)]
    y = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    rest = total - y @ weights[:-1]
    inside = rest / weights[-1] > 0
    b = np.column_stack([y[inside], rest[inside] / weights[-1]])
    c = np.column_stack([y[inside], abs(rest[inside])])
    integrand = np.zeros(rest.shape)
    integrand[inside] = (np.diag(inverse) / c * stats.norm.pdf((np.log(b) - mu) @ inverse.T)).prod(axis=1)
    # On a geometric grid, dY is Y times the step in log Y.
    return (integrand * y.prod(axis=-1)).sum() * np.prod([np.log(axis[1] / axis[0]) for axis in axes])


@pytest.mark.parametrize("total", [-0.5, 0.0, 0.4, 1.0])
def test_density_is_nagys_integral(total):
    given, last_is_largest = parameters("nagy-4-signed"), [0, 1, 3, 2]
    mu, weights = given["mu"][last_is_largest], given["weights"][last_is_largest]
    literal = nagy_13(total, mu, given["cov"][np.ix_(last_is_largest, last_is_largest)], weights, nodes=91)
    assert_allclose(lnsum(**given).pdf(total), literal, rtol=1e-8)


def test_dingec_and_hormanns_simple_example():
    exact = integrate.quad(lambda y: stats.lognorm.pdf(y, 1) * stats.lognorm.cdf(0.5 - y, 1), 0, 0.5, epsabs=1e-14)[0]
    assert_allclose(lnsum([0, 0], sigma=1).cdf(0.5), exact, rtol=1e-9)


@pytest.mark.parametrize("kind", ["independent", "common-factor", "walk"])
def test_structure_is_found_in_any_order_but_not_when_only_close(kind):
    given = random_parameters(kind, 0)
    assert lnsum(**given)._law.choice.name == "chain"
    given["cov"][0, 1] = given["cov"][1, 0] = given["cov"][0, 1] + 1e-9
    assert lnsum(**given)._law.choice.name != "chain"


@pytest.mark.parametrize("kind", ["independent", "common-factor", "walk"])
def test_chain_agrees_with_the_surface_integral(kind):
    given = random_parameters(kind, 1, signed=True)
    d = lnsum(given["mu"][1:5], cov=given["cov"][1:5, 1:5], weights=given["weights"][1:5])
    model, at = d._law.model, Thresholds.at(np.append(d.ppf([1e-25, 1e-4, 0.4]), d.isf([1e-4, 1e-25])), d.median())
    rules = Chain(model, 1e-8), TrapezoidRule(Tails(model, 1e-8))
    assert_allclose(*(rule.integrate(at, Quantity.DENSITY, EXACT).log_value for rule in rules), rtol=0, atol=2e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_nearly_constant_term_beside_a_tiny_wide_one(sign):
    d, x = lnsum([0, -30], sigma=[1e-6, 5], weights=[1, sign], rtol=1e-7), np.array([0.5, 1e3, 1e30])
    tail = d.logsf if sign > 0 else d.logcdf
    assert_allclose(tail(1 + sign * x), stats.norm.logsf(np.log(x), -30, 5), atol=1e-7)


def test_many_terms_need_no_matrix():
    tracemalloc.start()
    d = lnsum(np.zeros(100_000), sigma=0.5, corr=0.1)
    assert_allclose(d.expect(), d.mean(), rtol=1e-8)
    assert_allclose(d.expect(lambda x: (x - d.mean()) ** 2), d.var(), rtol=1e-7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_many_iid_terms_follow_edgeworths_expansion():
    d, z = lnsum(np.zeros(100_000), sigma=0.25), np.array([-2.0, 0.0, 1.5])
    mean, variance, skew, kurtosis = d.stats("mvsk")
    series = skew / 6 * (z**2 - 1) + kurtosis / 24 * (z**3 - 3 * z) + skew**2 / 72 * (z**5 - 10 * z**3 + 15 * z)
    assert_allclose(d.cdf(mean + z * np.sqrt(variance)), stats.norm.cdf(z) - stats.norm.pdf(z) * series, atol=2e-9)
