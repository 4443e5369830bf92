"""Parameters as each field states them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sums import simulated_terms

from lnsum_stats import lnsum


@pytest.mark.parametrize("corr", [0.4, np.array([[1, 0.6, -0.2], [0.6, 1, 0], [-0.2, 0, 1]])])
@pytest.mark.parametrize("std", [np.array([0.5, 0.3, 2]), np.array([0.5, 1, 1.5])])
def test_from_moments(std, corr):
    mean, weights = np.array([1, 2, 3]), np.array([1, -2, 0.5])
    d = lnsum.from_moments(mean, std, corr, weights=weights)
    assert_allclose(d.mean(), weights @ mean)
    assert_allclose(d.var(), (weights * std) @ np.where(np.eye(3), 1, corr) @ (weights * std))


def test_unreachable_correlation_is_refused_with_the_range():
    # With std = mean, sigma^2 is log 2, and the lowest correlation is (1/2 - 1) / (2 - 1).
    with pytest.raises(ValueError, match=r"range \[-0.5, 1\]"):
        lnsum.from_moments([1, 2], [1, 2], -0.6)


def test_from_db():
    d = lnsum.from_db([-10, 3], [8, 6], 0.5, method="cmc")
    levels = 10 * np.log10(simulated_terms(d, 200_000))
    assert d.method == "cmc"
    assert_allclose(levels.mean(axis=0), [-10, 3], atol=0.07)
    assert_allclose(np.cov(levels.T), [[64, 24], [24, 36]], rtol=0.02)


def test_from_gbm_matches_simulated_paths():
    spot, volatility, drift, times = np.array([100, 80]), np.array([0.3, 0.2]), np.array([0.05, -0.02]), [0.2, 0.5, 1.5]
    d = lnsum.from_gbm(spot, volatility, drift, times, corr=0.6, weights=[1, -1])
    steps = np.diff(times, prepend=0)[:, None]
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (200_000, 3))
    paths = spot * np.exp(np.cumsum((drift - volatility**2 / 2) * steps + volatility * np.sqrt(steps) * shocks, axis=1))
    assert_allclose(d.cdf(np.quantile(paths.mean(axis=1) @ [1, -1], [0.1, 0.5, 0.9])), [0.1, 0.5, 0.9], atol=4e-3)


def test_an_asian_average_is_exact_even_with_a_fixing_today():
    times = np.array([0, 0.1, 0.5, 0.6, 1.0, 2.0])
    d = lnsum.from_gbm(100, 0.3, 0.04, times)
    assert d.method == "convolution"
    assert_allclose([d.a, d.mean()], [100 / 6, np.mean(100 * np.exp(0.04 * times))])
    assert_allclose(lnsum.from_gbm(100, 0.3, 0, times, weights=np.arange(6)).mean(), 1500)


def test_from_samples():
    logs = np.random.default_rng(0).normal([0, 1, 2], 0.3, (50, 3))
    d = lnsum.from_samples(pd.DataFrame(np.exp(logs), columns=list("xyz")), weights={"z": 3, "x": 1, "y": 2})
    assert_allclose(d.mu, logs.mean(axis=0))
    assert_allclose(d.cov, np.cov(logs.T))
    assert (d.labels, d.weights.tolist()) == (("x", "y", "z"), [1, 2, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lnsum.from_moments([1, -1], 1), "`mean` must be positive"),
        (lambda: lnsum.from_db(0, [8, 60]), "`sigma_db`.*43.4 dB"),
        (lambda: lnsum.from_gbm(100, 30, 0, 1), "`volatility`.*percent"),
        (lambda: lnsum.from_gbm(100, 0.3, 0, [-1, 1]), "`times`"),
        (lambda: lnsum.from_samples([[1, 2], [0, 1]]), "`samples` must be positive"),
        (lambda: lnsum.from_samples([[1, 2]]), "`samples`.*two or more rows"),
    ],
)
def test_messages(make, message):
    with pytest.raises(ValueError, match=message):
        make()
