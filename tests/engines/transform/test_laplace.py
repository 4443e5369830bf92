"""Laub's poster: the minimiser, the transform, its asymptote, and its inversion."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special
from sums import CASES, named, random_parameters

from lnsum_stats import lnsum

# By the trapezoid rule at two step sizes, on a rotated contour for complex theta.
TRUE = {
    1: 0.1797028225666,
    100: 2.412869506549e-07,
    2500: 7.213349234562e-17,
    5000: 1.403895605958e-19,
    7500: 2.816988754938e-21,
    10000: 1.566429859546e-22,
    1 + 2j: -0.02085756388377 - 0.08814568511670j,
    -3j: -0.08467799492532 + 0.02511481323970j,
}
TABLE_THETAS = [100, 2500, 5000, 7500, 10000]


@pytest.fixture(scope="module")
def pair():
    return lnsum([0, 0], cov=[[1, 0.5], [0.5, 1]])


def test_true_values(pair):
    assert_allclose(pair.laplace(list(TRUE)), list(TRUE.values()), rtol=1e-9)
    assert pair.laplace([[0, np.inf]]).tolist() == [[1, 0]]


def test_first_row_of_table_1(pair):
    errors = pair.laplace(TABLE_THETAS, "approx") / [TRUE[theta] for theta in TABLE_THETAS] - 1
    assert_allclose(errors, [-9.89e-3, -1.27e-2, -1.28e-2, -1.27e-2, -1.27e-2], rtol=5e-3)
    assert_allclose(pair.laplace_estimate(TABLE_THETAS).error_factor, 1 / (1 + errors), rtol=1e-9)


@pytest.mark.parametrize(("method", "theta", "reach"), [("crude", 1, 2e-2), ("is", 2500, 5e-2), ("qmc", 2500, 1e-4)])
def test_the_posters_estimators(pair, method, theta, reach):
    for one in theta, 1 + 2j:
        found = pair.laplace_estimate(one, method, n_samples=2**17, rng=0)
        assert abs(found.value / TRUE[one] - 1) < found.rel_error
    assert pair.laplace_estimate(theta, method, n_samples=2**17, rng=0).rel_error < reach


@pytest.mark.parametrize("theta", [1e-3, 5.0, 1e6, 1e300])
def test_independent_terms_multiply(theta):
    mu, sigma = np.linspace(-1, 1, 7), np.linspace(0.2, 2, 7)
    total = 0.0
    for m, s in zip(mu, sigma, strict=True):
        w = special.lambertw(theta * s**2 * np.exp(m)).real
        u = np.linspace(-12, 12, 4001) * s / np.sqrt(1 + w) * (1 + (w < 50) * np.sqrt(w))
        integral = integrate.trapezoid(np.exp(-(w * (np.expm1(u) - u) + u**2 / 2) / s**2), u) / s / np.sqrt(2 * np.pi)
        total += np.log(integral) - (w + w**2 / 2) / s**2
    assert_allclose(lnsum(mu, sigma=sigma).log_laplace(theta), total, rtol=1e-13, atol=1e-9)


@pytest.mark.parametrize("name", ["krekel-basket", "three-8dB", "asian-12", "exchangeable-10", "dense-12"])
def test_transform_is_an_expectation(name):
    d = named(name)
    theta = 3 / d.mean()
    assert_allclose(d.laplace(theta), d.expect(lambda x: np.exp(-theta * x)), rtol=3 * d.rtol)


@pytest.mark.parametrize("name", ["nagy-4-signed", "asian-12", "g7-index-basket"])
def test_characteristic_function(name):
    d = named(name)
    t = 1.5 / d.std()
    expected = d.expect(lambda x: np.cos(t * x)) + 1j * d.expect(lambda x: np.sin(t * x))
    assert_allclose(d.laplace(-1j * t), expected, rtol=10 * d.rtol)


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match=r"negative weight.*diverges"):
        named("nagy-4-signed").laplace(1)
    with pytest.raises(ValueError, match="diverges"):
        named("nagy-4-signed").estimate(0.2, method="laplace")


@pytest.mark.parametrize("n", [2, 6, 300])
def test_minimiser_solves_the_lambert_w_equations(n):
    rng = np.random.default_rng(n)
    rows = rng.standard_normal((n, 2 * n)) / np.sqrt(2 * n)
    d = lnsum(rng.standard_normal(n), cov=rows @ rows.T + 0.1, weights=rng.uniform(0.5, 2, n))
    precision = np.linalg.inv(d.cov)
    thetas, diagonal = [1e-8, 1, 1e4, 1e50, 1e300], np.diag(precision)
    assert not d.laplace_minimiser(0).any()
    for theta, x in zip(thetas, d.laplace_minimiser(thetas), strict=True):
        pull = precision @ x / diagonal - x
        lambert = special.wrightomega(np.log(theta * d.weights / diagonal) + d.mu - pull)  # W(exp(.))
        assert_allclose(x, -lambert - pull, rtol=1e-8, atol=1e-9 * abs(x).max())


def minimiser_beyond_doubles(d, log_theta, start):
    """x = -cov exp(v), with v = log theta + mu + x, by Newton's method in v."""
    cov, mu = mpmath.matrix(d.cov.tolist()), mpmath.matrix(d.mu.tolist())
    v = start + mu + log_theta
    for _ in range(60):
        terms = v.apply(mpmath.exp)
        v -= mpmath.lu_solve(mpmath.eye(len(mu)) + cov * mpmath.diag(terms), v - log_theta - mu + cov * terms)
    return v - mu - log_theta


def asymptote_of(d, log_theta):
    beta, c = d.laplace_asymptote()
    beta = np.round(beta * 2**40) / 2**40  # a rounding in a constant such as -1 would be multiplied by log theta
    logs = [mpmath.mpf(log_theta)]
    while len(logs) < beta.shape[1]:
        logs.append(mpmath.log(logs[-1]))
    return mpmath.matrix(beta.tolist()) * mpmath.matrix(logs) + mpmath.matrix((c - d.mu).tolist())


def distance_from_asymptote(d, log_theta):
    with mpmath.workdps(350):
        asymptote = asymptote_of(d, log_theta)
        return mpmath.norm(minimiser_beyond_doubles(d, log_theta, asymptote) - asymptote)


# In the second, one term is outside the long-only portfolio of least variance.
@pytest.mark.parametrize("cov", [[[1, 0.5], [0.5, 1]], [[1, 1.5], [1.5, 4]], random_parameters("general", 0)["cov"]])
def test_theorem_1(cov):
    d = lnsum(np.linspace(-0.5, 0.7, len(cov)), cov=cov)
    gaps = [
        mpmath.norm(mpmath.matrix(d.laplace_minimiser(10.0**k)) - asymptote_of(d, k * np.log(10))) for k in (30, 300)
    ]
    assert gaps[1] < gaps[0] / 3
    assert distance_from_asymptote(d, 1e8) < 1e-4


@pytest.mark.parametrize("cov", [[[1, 1], [1, 3]], [[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 2]]])
def test_theorem_1_with_a_term_on_the_boundary(cov):
    d = lnsum(np.linspace(-0.5, 0.7, len(cov)), cov=cov)
    assert d.laplace_asymptote()[0].shape[1] == 3
    assert distance_from_asymptote(d, 1e300) < 0.02  # convergence is now as log log log theta / log log theta


@pytest.mark.slow
@pytest.mark.parametrize("name", ["laub-pair", "pair-opposed", "three-8dB", "iid-10", "krekel-basket"])
def test_inversion_is_a_third_engine(name):
    d = named(name)
    point = min(CASES[name]["points"], key=lambda point: abs(point["logcdf"] + 1))
    for kind in "cdf", "pdf":
        found = d.estimate(point["x"], kind, method="laplace")
        assert abs(found.log_value - point["log" + kind]) < found.rel_error < 1e-6
