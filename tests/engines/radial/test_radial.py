"""The law of `ltsum`, against scipy's t, quadrature of its definition, mixtures of `lnsum`, and the other engine."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
from dense_sums import dense_parameters
from scipy import integrate, optimize, special, stats
from sums import DATA, worst_error

from lnsum_stats import lnsum, ltsum

CASES = {case["name"]: case for case in json.loads((DATA / "student.json").read_text())}
MU, SIGMA, RHO = np.array([0.1, -0.2]), np.array([0.2, 0.35]), 0.4


def quad(function, edges):
    return sum(integrate.quad(function, a, b, epsabs=0, epsrel=1e-11, full_output=1)[0] for a, b in pairwise(edges))


def pair_tail(df, sign, x, side):
    """Of exp(X0) + sign exp(X1) at x > 0, for a sign of -1 or 1. Given X1, X0 is a t variable with df + 1."""

    def integrand(w):
        y = math.sinh(w)
        other = MU[1] + SIGMA[1] * y
        bound = (
            np.logaddexp(math.log(x), other) if sign < 0 else math.log(x) + math.log(-math.expm1(other - math.log(x)))
        )
        scale = SIGMA[0] * math.sqrt((1 - RHO**2) * (df + y * y) / (df + 1))
        tail = special.stdtr(df + 1, -side * (bound - MU[0] - RHO * SIGMA[0] * y) / scale)
        return tail * peak * (1 + y * y / df) ** (-(df + 1) / 2) * math.cosh(w)

    peak, edge = stats.t.pdf(0, df), (math.log(x) - MU[1]) / SIGMA[1]
    near = np.append(0, np.geomspace(1e-9, 30, 12))
    edges = np.union1d(
        np.sinh(np.append(np.arange(-12, 13), [-120, -60, -25, 25, 60, 120])), [edge - near, edge + near]
    )
    if sign < 0:
        return quad(integrand, np.arcsinh(edges))
    return quad(integrand, np.arcsinh(edges[edges < edge - 1e-10])) + (side > 0) * stats.t.sf(edge - 1e-9, df)


def mixture(function, df, sigma, **given):
    """The mean of a function of an `lnsum` over the scale, by the trapezoid rule in its logarithm."""
    step = 0.6 / math.sqrt(2 * df + 8)
    scales = np.exp(np.arange(-1.2, 2.4, step))
    weights = step * stats.chi2.pdf(df / scales**2, df) * 2 * df / scales**2
    parts = [w * function(lnsum(sigma=k * sigma, **given)) for k, w in zip(scales, weights, strict=True) if w > 1e-14]
    return np.sum(parts, axis=0)


@pytest.mark.parametrize("df", [0.05, 0.3, 1, 4.5, 80, 1e6])
@pytest.mark.parametrize("sigma", [1e-3, 2.0])
def test_one_term_is_scipys_t(df, sigma):
    d, t = ltsum([0.0], df=df, sigma=sigma), stats.t(df, scale=sigma)
    x = np.exp([-700, -30, -5 * sigma, 0.3 * sigma, 20 * sigma, 700])
    x = x[t.sf(abs(np.log(x))) > 1e-300]
    np.testing.assert_allclose(d.cdf(x), t.cdf(np.log(x)), rtol=1e-8)
    np.testing.assert_allclose(d.sf(x), t.sf(np.log(x)), rtol=1e-8)
    np.testing.assert_allclose(d.logpdf(x) + np.log(x), t.logpdf(np.log(x)), atol=1e-8, rtol=0)


@pytest.mark.parametrize("df", [0.3, 4, 30])
@pytest.mark.parametrize(
    ("sign", "x", "side"), [(1, 1e-250, -1), (1, 1.5, -1), (1, 1e4, 1), (-1, 0.5, 1), (-1, 1e250, 1)]
)
def test_a_pair_against_quadrature(df, sign, x, side):
    d = ltsum(MU, df=df, sigma=SIGMA, corr=RHO, weights=[1, sign])
    assert d.estimate(x, "sf" if side > 0 else "cdf").value == pytest.approx(
        pair_tail(df, sign, x, side), rel=1e-8, abs=0
    )


def test_the_pole_of_a_difference():
    """At 0 the event is a half-space. Next to it, the mass falls like a power of log x and the density has no bound."""
    d = ltsum(MU, df=2, sigma=SIGMA, corr=RHO, weights=[1, -1])
    spread = math.sqrt(SIGMA @ SIGMA - 2 * RHO * SIGMA.prod())
    assert d.cdf(0) == pytest.approx(stats.t.cdf((MU[1] - MU[0]) / spread, 2), rel=1e-8)
    for x in 1e-3, 1e-40:
        assert d.sf(x) == pytest.approx(pair_tail(2, -1, x, 1), rel=1e-9)
        change = pair_tail(2, -1, x / 1.01, 1) - pair_tail(2, -1, x * 1.01, 1)
        assert x * d.pdf(x) == pytest.approx(change / (2 * math.log(1.01)), rel=1e-3)
    assert d.pdf(0) == np.inf
    x = np.array([-3, -1e-4, 1e-4, 3])
    np.testing.assert_allclose(d.ppf(d.cdf(x)), x, rtol=1e-9)
    np.testing.assert_allclose(d.logcdf(x), np.log1p(-d.sf(x)), rtol=1e-12)


def test_a_closed_surface_against_polar_coordinates():
    """Three equal terms whose logarithms add up to 0. In the plane, P(radius > r) is (1 + r^2 / df)^(-df / 2)."""
    angles = (np.arange(300) + 0.5) * (np.pi / 900)
    slopes = 0.3 * np.cos(angles[:, None] + np.arange(3) * (2 * np.pi / 3))
    radii = np.array([optimize.brentq(lambda r, a=a: np.exp(a * r).sum() - 5, 0, 50, xtol=1e-14) for a in slopes])
    found = ltsum([0, 0, 0], df=4, sigma=0.3, corr=-0.5).estimate(5, "sf")
    assert found.value == pytest.approx(np.mean((1 + radii**2 / 4) ** -2), rel=1e-8)


def positive_roots(weights, rates):
    """Of a sum of exponentials with rising rates. By Rolle's theorem, those of a sum of one fewer separate them."""
    if len(rates) == 1:
        return []

    def value(r):
        return weights @ np.exp((rates - rates[-1]) * r)

    edges = [0, *positive_roots((weights * (rates - rates[0]))[1:], rates[1:]), 1e12]
    return [optimize.brentq(value, a, b, maxiter=500) for a, b in pairwise(edges) if value(a) * value(b) < 0]


@pytest.mark.parametrize(
    ("df", "weights", "x"), [(3, [1, -2, 1], 0.4), (8, [1, -1.5, 1, -0.3], -1.4), (1.5, [1, 2, 1, 0.5], 4.2)]
)
def test_a_surface_with_folds_against_polar_coordinates(df, weights, x):
    """The shape has rank 2, and no direction raises all the weighted terms."""
    factor = np.array([[0.3, 0.1], [0.1, -0.02], [-0.1, -0.15], [-0.25, 0.3]])[: len(weights)]
    signed = np.append(weights, -x)

    def below(angle):
        rates = np.append(factor @ [math.cos(angle), math.sin(angle)], 0)
        radii = np.array([0, *positive_roots(signed[rates.argsort()], np.sort(rates)), np.inf])
        return -np.diff((1 + radii**2 / df) ** (-df / 2))[int(signed.sum() > 0) :: 2].sum()

    d = ltsum(np.zeros(len(weights)), df=df, shape=factor @ factor.T, weights=weights)
    assert d.rtol == 1e-8
    assert d.cdf(x) == pytest.approx(quad(below, np.linspace(0, 2 * np.pi, 9)) / (2 * np.pi), rel=1e-8)


def test_folds_in_three_dimensions():
    """With X3 = X1 + X2 - X0, the sum is (exp(X0) - exp(X1)) (1 - exp(X2 - X0)). At 0 its surface is two planes."""
    factor = np.array([[0.2, 0, 0], [0.1, 0.25, 0], [-0.05, 0.1, 0.2], [-0.15, 0.35, 0.2]])
    given = {"mu": np.zeros(4), "df": 5, "shape": factor @ factor.T, "weights": [1, -1, -1, 1]}
    exact, sampled = (ltsum(**given).estimate(0.3, "sf", **how) for how in ({}, {"method": "cmc", "n_samples": 65536}))
    assert exact.rel_error < 1e-8
    assert abs(sampled.value / exact.value - 1) < sampled.rel_error < 0.01
    a, b = factor[0] - factor[1:3]
    angle = math.acos(a @ b / math.sqrt((a @ a) * (b @ b)))
    assert ltsum(**given, rtol=1e-3).estimate(0).value == pytest.approx(angle / np.pi, rel=1e-3)


@pytest.mark.parametrize("weights", [[1, 2, 1], [1, 2, -1], pytest.param([1, 2, 1, 0.5], marks=pytest.mark.slow)])
def test_few_terms_are_a_mixture_of_lognormal_sums(weights):
    n, x = len(weights), sum(weights) * np.array([0.6, 1.5])
    corr = 0.6 ** abs(np.subtract.outer(range(n), range(n)))
    given = {"mu": np.zeros(n), "sigma": np.linspace(0.08, 0.16, n), "corr": corr, "weights": weights}

    def values(d):
        put = d.stop_loss(x[0], "lower") if min(weights) > 0 else 1.0
        return np.array([d.estimate(x[0]).value, d.estimate(x[1], "sf").value, d.estimate(x[0], "pdf").value, put])

    np.testing.assert_allclose(values(ltsum(df=16, **given)), mixture(values, 16, **given), rtol=1e-8)


@pytest.mark.parametrize("weights", [1.0, [1, -1]])
def test_a_large_df_gives_the_lognormal_sum(weights):
    normal, d = lnsum(MU, sigma=SIGMA, weights=weights), ltsum(MU, df=1e13, sigma=SIGMA, weights=weights)
    x = np.append(normal.ppf([1e-9, 0.1, 0.5, 0.9999]), 0)
    np.testing.assert_allclose([d.cdf(x), d.pdf(x)], [normal.cdf(x), normal.pdf(x)], rtol=1e-8)


@pytest.mark.parametrize("df", [0.5, 5, 40, 1e4])
@pytest.mark.parametrize("weights", [[1, 2, 1], [1, 2, -1]])
def test_sampling_agrees_with_quadrature_far_out(df, weights):
    d = ltsum([0, 0, 0], df=df, sigma=[0.2, 0.3, 0.25], corr=0.3, weights=weights)
    far = math.exp(4 if df > 100 else 200)
    for x, kind in (far, "sf"), (far, "pdf"), (1 / far if weights[-1] > 0 else -far, "cdf"):
        found = d.estimate(x, kind, method="cmc", n_samples=1 << 16)
        assert abs(found.log_value - d.estimate(x, kind).log_value) < found.rel_error < 0.03


def test_the_sampler_finds_a_pole_that_is_rare_at_any_scale():
    d = ltsum([0, 0, 0], df=25, sigma=0.3, weights=[1, 1, -1])
    found, exact = d.estimate(1e-90, "pdf", method="cmc", n_samples=1 << 16), d.estimate(1e-90, "pdf")
    assert exact.value > 1e10
    assert abs(found.log_value - exact.log_value) < found.rel_error < 0.1


def test_both_engines_give_the_same_contributions():
    exact, sampled = (ltsum(MU, df=3, sigma=SIGMA, corr=RHO, method=method) for method in ("convolution", "cmc"))
    for measure in "es", "var":
        expected = exact.contributions([0.01, 0.03], measure, "lower")
        np.testing.assert_allclose(sampled.contributions([0.01, 0.03], measure, "lower"), expected, rtol=3e-4)


def test_a_sum_of_rank_one_that_is_not_monotone():
    """2 cosh(T / 2) is below x where |T| is below 2 acosh(x / 2)."""
    d, t, x = ltsum([0, 0], df=1.5, sigma=0.5, corr=-1), stats.t(1.5), np.array([2.01, 5, 1e200])
    roots = 2 * np.arccosh(x / 2)
    np.testing.assert_allclose(d.sf(x), 2 * t.sf(roots), rtol=1e-10)
    put = 2 * quad(lambda y: (5 - 2 * math.cosh(y / 2)) * t.pdf(y), [0, roots[1]])
    assert d.stop_loss(5, "lower") == pytest.approx(put, rel=1e-8)
    assert d.isf(1e-9) == np.inf


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "t-pair")) for name in CASES])
def test_reference_values(name):
    case = CASES[name]
    d = ltsum(case["mu"], df=case["df"], shape=case["cov"], weights=case["weights"])
    assert d.rtol == (1e-8 if case["kind"] == "small" else 1e-4)
    for point in case["points"]:
        assert worst_error(d, point) < d.rtol + point["error"]


@pytest.mark.slow
def test_the_halves_of_a_sampled_curve_have_no_gap_to_warn_of():
    given = dense_parameters("stocks-long-short-10d")
    d = ltsum(given["mu"], df=4, shape=given["cov"] / 2, weights=given["weights"])
    x = d.ppf([0.02, 0.3, 0.45, 0.6, 0.7, 0.98])
    np.testing.assert_allclose(d.pdf(x), d.estimate(x, "pdf").value, rtol=1.5e-4)


@pytest.mark.slow
def test_a_sampled_curve_against_a_mixture():
    given = {"mu": np.linspace(0, 0.5, 8), "sigma": 0.1, "corr": 0.4}
    d = ltsum(df=9, **given)
    x = d.ppf([1e-3, 0.02, 0.4, 0.93, 0.999])

    def values(d):
        return np.array([d.cdf(x), d.sf(x), d.pdf(x), d.stop_loss(x, "lower")])

    assert d.method == "cmc"
    np.testing.assert_allclose(values(d), mixture(values, 9, **given), rtol=1e-4)
