"""Every answer is right or flagged, however far out."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sums import CASES, named, smaller_tail

from lnsum_stats import AccuracyWarning, lnsum


@pytest.mark.parametrize(("name", "method"), [("iid-5", "auto"), ("three-8dB", "auto"), ("iid-5", "cmc")])
def test_right_tail_past_underflow_is_that_of_the_largest_term(name, method):
    d, x = named(name, method=method), np.array([1e60, 1e200])
    terms = stats.norm(d.mu + np.log(d.weights), np.sqrt(np.diag(d.cov)))
    logs = np.log(x)[:, None]
    assert (d.sf(x) == 0).all()
    assert_allclose(d.logsf(x), special.logsumexp(terms.logsf(logs), axis=1), rtol=d.rtol)
    assert_allclose(d.logpdf(x), special.logsumexp(terms.logpdf(logs) - logs, axis=1), rtol=d.rtol)


@pytest.mark.parametrize("method", ["auto", "cmc"])
def test_left_tail_past_underflow_is_a_one_dimensional_integral(method):
    x, z = 1e-30, np.linspace(-3, 3, 6001)
    logs = special.log_ndtr(np.sqrt(2) * np.log(x / 2 / np.cosh(z / np.sqrt(2)))) + stats.norm.logpdf(z)
    d = lnsum([0, 0], sigma=1, method=method)
    assert_allclose(d.logcdf(x), special.logsumexp(logs) + np.log(z[1] - z[0]), rtol=d.rtol)


@pytest.mark.parametrize("method", ["auto", "cmc"])
def test_a_tail_reached_by_one_term_growing_or_by_all_shrinking(method):
    """The long term has the larger sigma, and the two are so correlated that the routes lie in opposite directions."""
    sigma, rho, weights, x = np.array([1.4, 1.0]), 0.98, np.array([0.5, -12]), -0.1
    z = np.linspace(-12, 12, 48001)  # of the short term
    needed = np.log(np.maximum(x - weights[1] * np.exp(sigma[1] * z), 1e-300) / weights[0]) / sigma[0]
    exact = integrate.trapezoid(stats.norm.pdf(z) * stats.norm.sf(needed, rho * z, np.sqrt(1 - rho**2)), z)
    d = lnsum(0, sigma=sigma, corr=rho, weights=weights, method=method)
    assert_allclose([d.estimate(x, "sf").value, d.sf(x)], exact, rtol=10 * d.rtol)


def test_error_bounds_cover_the_truth():
    covered = []
    for name in "iid-10", "sectors-6", "long-short-10", "outage-7", "shadowing-12", "asian-12":
        d = named(name)
        for seed, point in enumerate(CASES[name]["points"]):
            for kind, truth in smaller_tail(point), ("pdf", point["logpdf"]):
                found = d.estimate(point["x"], kind, method="cmc", n_samples=2**14, rng=seed)
                covered.append(abs(np.expm1(found.log_value - truth)) <= found.rel_error + point["error"])
    assert np.mean(covered) > 0.97  # at a true 99%, fewer than 2 suites in 100 would fail


@pytest.mark.parametrize("name", ["four-mixed", "interferers-18", "asian-12"])
def test_error_bounds_of_convolution(name):
    d = named(name)
    for point in CASES[name]["points"]:
        kind, truth = smaller_tail(point)
        found = d.estimate(point["x"], kind)
        assert abs(found.log_value - truth) <= found.rel_error + point["error"] < 2e-8


@pytest.mark.parametrize("call", ["cdf", "ppf", "stop_loss", "estimate"])
def test_a_missed_tolerance_gives_one_warning_and_the_best_value(call, monkeypatch):
    monkeypatch.setattr("lnsum_stats._numerics.work.BUDGET", 1e7, raising=False)
    monkeypatch.setattr("lnsum_stats._numerics.work.BUDGET", 1e7)
    d, exact = named("iid-10", method="cmc", rtol=1e-9), named("iid-10")
    with pytest.warns(AccuracyWarning, match=r"may reach \d.*rtol=") as caught:
        found = getattr(d, call)([0.7, 0.8])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    expected = getattr(exact, call)([0.7, 0.8])
    assert_allclose(getattr(found, "value", found), getattr(expected, "value", expected), rtol=1e-2)


def test_a_warm_value_still_warns_and_the_advice_works(monkeypatch):
    monkeypatch.setattr("lnsum_stats._numerics.work.BUDGET", 1e7, raising=False)
    monkeypatch.setattr("lnsum_stats._numerics.work.BUDGET", 1e7)
    d = named("iid-10", method="cmc", rtol=1e-9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        d.cdf(1), d.cdf(1)
    assert len(caught) == 2
    advised = float(str(caught[0].message).split("rtol=")[1].split()[0])
    assert_allclose(named("iid-10", method="cmc", rtol=advised).cdf(1), named("iid-10").cdf(1), rtol=advised)
