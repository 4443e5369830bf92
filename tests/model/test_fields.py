"""Parameters as each field states them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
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


def test_from_quantiles():
    for term, (low, high) in zip(np.eye(2), [(80, 150), (1, 30)], strict=True):
        d = lnsum.from_quantiles([80, 1], [150, 30], 0.3, q=(0.05, 0.8), weights=term)
        assert_allclose(d.ppf([0.05, 0.8]), [low, high])
    assert_allclose(lnsum.from_quantiles([80, 7, 0], [150, 7, 0]).ppf([0.1, 0.9]), [87, 157])


def test_from_forwards_reprices_each_quote():
    forward, volatility, times = np.array([80, 85, 83]), np.array([0.3, 0.4, 0.34]), np.array([1, 0.25, 0.5])
    spread = volatility * np.sqrt(times)
    black = forward * (2 * stats.norm.cdf(spread / 2) - 1)
    for k, only in enumerate(np.eye(3)):
        assert_allclose(lnsum.from_forwards(forward, volatility, times, weights=only).stop_loss(forward[k]), black[k])
    assert_allclose(lnsum.from_forwards(forward, volatility, times).cov, np.minimum.outer(spread, spread) ** 2)


def test_from_forwards_matches_simulated_paths():
    forward, local = np.array([[100, 102, 101], [80, 79, 85]]), np.array([[0.5, 0.1, 0.3], [0.1, 0.4, 0.2]])
    times = np.array([0.2, 0.5, 1.5])
    steps = local**2 * np.diff(times, prepend=0)
    d = lnsum.from_forwards(forward, np.sqrt(steps.cumsum(axis=1) / times), times, corr=0.8, weights=[1, -1])
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (200_000, 3)).swapaxes(1, 2)
    spread = (forward * np.exp(np.cumsum(np.sqrt(steps) * shocks - steps / 2, axis=2))).mean(axis=2) @ [1, -1]
    assert_allclose(d.stats(), [spread.mean(), spread.var()], rtol=0.015)


def test_flat_forwards_are_a_gbm():
    times = np.array([0, 0.5, 1])
    d = lnsum.from_forwards([[100], [80]] * np.exp(0.03 * times), [[0.3], [0.2]], times, corr=0.5)
    gbm = lnsum.from_gbm([100, 80], [0.3, 0.2], 0.03, times, corr=0.5)
    assert_allclose(np.vstack([d.mu, d.weights, d.cov]), np.vstack([gbm.mu, gbm.weights, gbm.cov]))


def test_a_declared_walk_draws_as_its_matrix_does():
    d = lnsum.from_gbm([100, 80], [0.3, 0.2], 0, [0, 0.2, 0.5, 1])
    assert_allclose(
        d.rvs(size=5, random_state=1), lnsum(d.mu, cov=d.cov, weights=d.weights).rvs(size=5, random_state=1)
    )


CORR = np.array([[1, np.nan, np.nan], [np.nan, 1, 0.3], [np.nan, 0.3, 1]])
USED = [0, 1, 1]


@pytest.mark.parametrize(
    ("ordinary", "clean"),
    [
        (lambda: lnsum.from_moments([0, 5, 7], [0, 1, 2], CORR), lambda: lnsum.from_moments([5, 7], [1, 2], 0.3)),
        (lambda: lnsum.from_moments([None, 5, 7], [9, 1, 2], weights=USED), lambda: lnsum.from_moments([5, 7], [1, 2])),
        (lambda: lnsum([np.nan, 0, 1], sigma=[np.nan, 1, 1], weights=USED), lambda: lnsum([0, 1], sigma=1)),
        (
            lambda: lnsum(np.ma.masked_less([-9, 0, 1], 0), cov=CORR, weights=USED),
            lambda: lnsum([0, 1], cov=CORR[1:, 1:]),
        ),
        (lambda: lnsum.from_db([-np.inf, 0, 3], 6), lambda: lnsum.from_db([0, 3], 6)),
        (
            lambda: lnsum.from_gbm(
                [0, 5, 7], pd.Series([None, 0.2, 0.3], dtype="Float64"), 0, [1, 2], corr=CORR, weights=USED
            ),
            lambda: lnsum.from_gbm([5, 7], [0.2, 0.3], 0, [1, 2], corr=0.3),
        ),
        (
            lambda: lnsum.from_forwards([np.nan, 5, 7], [np.nan, 0.3, 0.3], [1, 2, 3], weights=USED),
            lambda: lnsum.from_forwards([5, 7], 0.3, [2, 3], weights=[1, 1]),
        ),
        (lambda: lnsum.from_samples([[np.nan, 1], [3, 2]], weights=[0, 1]), lambda: lnsum.from_samples([1, 2])),
    ],
)
def test_rows_that_add_nothing_may_have_gaps(ordinary, clean):
    assert_allclose(ordinary().stats("mvs"), clean().stats("mvs"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lnsum.from_moments([1, -1], 1), "`mean` must be positive"),
        (lambda: lnsum.from_moments([1, 0], 1), r"mean\[1\] is 0.*weight of zero"),
        (lambda: lnsum.from_moments([3, 5, 7], [1, 1, 2], CORR), r"corr\[0, 1\] is nan"),
        (lambda: lnsum.from_gbm(100, 0.3, 0, 0), "nothing is random.*constant 100"),
        (lambda: lnsum.from_quantiles({"roof": 5}, 3), "`low` must not exceed `high`.*'roof'"),
        (lambda: lnsum.from_quantiles(0, 3), "`low` must be positive"),
        (lambda: lnsum.from_quantiles(1, 3, q=(10, 90)), "`q` must be two rising probabilities"),
        (lambda: lnsum.from_forwards(100, [0.5, 0.2], [1, 2]), "total variance.*falls from 0.25 to 0.08"),
        (lambda: lnsum.from_forwards([100, 80], 0.3, [1, 2, 3]), "`forward`.*3 `times`"),
        (lambda: lnsum.from_forwards([100, 80], 0.3, [1, 2], corr=0.5), "`corr` is between assets"),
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
