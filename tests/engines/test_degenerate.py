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
    beyond = stats.norm.sf(np.log(3) - np.array([2, 1])) * np.exp([2, 0.5])  # E[Y^2; Y > 3] and E[Y; Y > 3]
    assert_allclose(d.stop_loss(0), beyond @ [1, -3], rtol=1e-10)
    assert_allclose(np.mean(d.rvs(size=100_000, random_state=0)[:, None] < x, axis=0), d.cdf(x), atol=5e-3)


def from_loadings(rows, **options):
    return lnsum(0, cov=np.array(rows) @ np.transpose(rows), **options)


@pytest.mark.parametrize("method", ["auto", "cmc"])
@pytest.mark.parametrize(
    ("rows", "end", "rest_cdf"),
    [
        ([[0, 0.5]], 0, lambda y: stats.lognorm.cdf(y, 0.5)),
        ([[0, 0.5], [0, -0.5]], 2, lambda y: 2 * stats.norm.cdf(2 * np.arccosh(max(y / 2, 1))) - 1),
    ],
    ids=["open", "closed"],
)
def test_cosh_plus_an_independent_part(rows, end, rest_cdf, method):
    d = from_loadings([[1, 0], [-1, 0], *rows], method=method, rtol=1e-3 if method == "cmc" else None)
    assert_allclose(d.a, 2 + end, rtol=1e-9)
    for x in end + np.array([2.2, 4, 12]):

        def integrand(angle, x=x):
            """z = widest * sin(angle) removes the square root at the edge."""
            widest = np.arccosh((x - end) / 2)
            z = widest * np.sin(angle)
            return 2 * stats.norm.pdf(z) * rest_cdf(x - 2 * np.cosh(z)) * widest * np.cos(angle)

        assert_allclose(d.cdf(x), integrate.quad(integrand, 0, np.pi / 2, epsabs=1e-13)[0], rtol=d.rtol)


@pytest.mark.parametrize(("n", "sign"), [(3, 1), (4, -1), pytest.param(6, 1, marks=pytest.mark.slow)])
def test_lowest_possible_correlation(n, sign):
    d = lnsum(np.linspace(0, 0.5, n), sigma=0.4, corr=-1 / (n - 1), weights=sign)
    assert_allclose(d.support()[sign < 0], sign * n * np.exp(0.25))  # the inequality of the means
    terms = simulated_terms(d, 200_000)
    assert_allclose(d.cdf(np.quantile(terms.sum(axis=1), [0.05, 0.5, 0.95])), [0.05, 0.5, 0.95], atol=4e-3)
    assert_allclose(d.expected_shortfall(0.3, "lower") * 0.3 + d.expected_shortfall(0.3) * 0.7, d.mean(), rtol=d.rtol)
    assert_allclose(d.expect(lb=d.ppf(0.3), conditional=True), d.expected_shortfall(0.3), rtol=d.rtol)
    for tail, chosen in ("lower", terms.sum(axis=1) < d.median()), ("upper", terms.sum(axis=1) > d.median()):
        assert (
            abs(d.contributions(0.5, tail=tail) - terms[chosen].mean(axis=0)) < 4.5 * stats.sem(terms[chosen])
        ).all()
    near = terms[np.argsort(abs(terms.sum(axis=1) - d.median()))[:4000]]
    assert (abs(d.contributions(0.5, "var") - near.mean(axis=0)) < 4.5 * stats.sem(near)).all()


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
