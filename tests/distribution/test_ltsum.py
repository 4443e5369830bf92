"""What a user of `ltsum` sees besides its probabilities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from lnsum_stats import correlation, fit, ltsum

LONG = ltsum([0.0, 0.2], df=4, sigma=[0.2, 0.3], corr=0.3)
SPREAD = ltsum([0.0, 0.2], df=4, sigma=[0.2, 0.3], corr=0.3, weights=[1, -1])
SHAPE = 1e-4 * np.array([[1.0, 0.6, 0.2], [0.6, 4.0, 1.0], [0.2, 1.0, 2.0]])


def prices(rows=1500, df=4):
    returns = stats.multivariate_t([1e-3, 0, 0], SHAPE, df).rvs(rows, random_state=1)
    return pd.DataFrame(100 * np.exp(np.cumsum(returns, axis=0)), columns=list("abc"))


@pytest.mark.parametrize("df", [0, -1, np.nan, np.inf, [3, 4], "four", None, True])
def test_a_bad_df_is_named(df):
    with pytest.raises((ValueError, TypeError), match="`df`"):
        ltsum([0, 0], df=df, sigma=1)


def test_what_needs_normal_logarithms_says_so():
    for call in lambda: LONG.laplace(1), lambda: LONG.approximate("hermite"), lambda: LONG(loc=1).gradient("cdf", 1):
        with pytest.raises(NotImplementedError, match="for `lnsum` only"):
            call()
    with pytest.raises(ValueError, match="needs normal logarithms"):
        LONG.estimate(1, method="laplace")
    with pytest.raises(ValueError, match="5 terms and rank 5"):
        ltsum(np.zeros(5), df=3, sigma=1, method="convolution")


def test_moments_are_those_that_scipy_gives_where_there_are_none():
    np.testing.assert_equal(LONG.stats("mvsk"), stats.levy.stats(moments="mvsk"))
    np.testing.assert_equal(SPREAD.stats("mvsk"), stats.cauchy.stats(moments="mvsk"))
    assert LONG.std() == LONG.moment(6) == LONG.expect() == -(1 - LONG).mean() == np.inf


def test_quantiles_past_the_doubles():
    np.testing.assert_equal(ltsum([0, 0], df=0.5, sigma=1).ppf([1e-300, 1e-3, 0.999]), [0, 0, np.inf])
    np.testing.assert_equal(SPREAD.ppf([1e-15, 1 - 1e-15]), [-np.inf, np.inf])


def test_risk_is_exact_on_the_bounded_side():
    x = LONG.ppf(0.02)
    put = integrate.quad(LONG.cdf, 0, x, epsabs=0, epsrel=1e-10, points=x * np.geomspace(1e-9, 0.5, 9))[0]
    assert LONG.stop_loss(x, "lower") == pytest.approx(put, rel=1e-8)
    assert (1 - LONG).expected_shortfall(0.98) == pytest.approx(1 - x + put / 0.02, rel=1e-8)
    bumped = [ltsum([h, 0.2], df=4, shape=LONG.shape).stop_loss(x, "lower") for h in (-1e-4, 1e-4)]
    assert LONG.contributions(0.02, tail="lower")[0] == pytest.approx((bumped[0] - bumped[1]) / 2e-4 / 0.02, rel=1e-6)


def test_risk_is_infinite_on_an_unbounded_side():
    assert LONG.stop_loss(1e9) == LONG.expected_shortfall(0.5) == SPREAD.stop_loss(0, "lower") == np.inf
    assert SPREAD.expected_shortfall(0.01, "lower") == -np.inf
    d = ltsum([0, 0, 0, 0], df=4, sigma=[1, 1, 1, 0], weights=[1, -1, 0, 3])
    np.testing.assert_equal(d.contributions(0.9), [np.inf, -np.inf, 0, 3])
    assert SPREAD.layer(0.5, 2) == pytest.approx(integrate.quad(SPREAD.sf, 0.5, 2.5)[0], rel=1e-8)


def test_draws_follow_the_law():
    for d in LONG, SPREAD:
        assert stats.kstest(d.rvs(size=20_000, random_state=0), d.cdf).pvalue > 0.01
    wild = ltsum([0, 0], df=0.01, sigma=1, weights=[1, -1]).rvs(size=4000, random_state=0)
    assert not np.isnan(wild).any()
    assert np.mean(wild == np.inf) == pytest.approx(np.mean(wild == -np.inf), abs=0.04)


def test_a_pickle_keeps_df_labels_and_curve(monkeypatch):
    d = ltsum({"a": 0, "b": 0.2}, df=4, sigma=0.3, corr=correlation.autoregressive(0.3), weights={"b": -1, "a": 1})
    expected = d.cdf([-0.5, 0.1])
    copy = pickle.loads(pickle.dumps(d(loc=0)))
    monkeypatch.setattr("lnsum_stats._engines.radial.nested_rule.NestedRule.integrate", None)
    np.testing.assert_equal(copy.cdf([-0.5, 0.1]), expected)
    assert (copy.dist.df, copy.dist.labels) == (4, ("a", "b"))
    assert "df=4" in repr(d)


def test_fit_finds_df_as_scipy_does():
    logs = stats.t.rvs(4, 0.1, 0.3, size=400, random_state=2)
    found = fit(lambda df, mu, sigma: ltsum([mu], df=df, sigma=sigma), np.exp(logs), [8, 0, 0.5])
    assert found.success
    np.testing.assert_allclose(found.params, stats.t.fit(logs), rtol=2e-3)


@pytest.mark.slow
def test_fit_recovers_the_df_of_a_sum():
    found = fit(
        lambda df, s: ltsum([0, 0.2], df=df, sigma=[0.2, s], corr=0.3), LONG.rvs(size=2000, random_state=3), [5, 0.35]
    )
    assert found.success
    assert (abs(found.params - [4, 0.3]) < 3 * found.standard_errors).all()
    assert found.standard_errors[0] < 0.6


def test_from_prices_maximises_the_likelihood_of_returns_over_the_horizon():
    table = prices(400).iloc[:, :2]
    table.iloc[:60, 0] = table.iloc[200:203, 1] = np.nan
    returns = np.log(table).diff(2).to_numpy()
    d = ltsum.from_prices(table, 2)

    def cost(p):
        mu, sigma, df = d.mu + p[:2] / 100, np.sqrt(d.shape.diagonal()) * np.exp(p[2:4]), d.df * np.exp(p[4])
        shape = np.outer(sigma, sigma) * np.where(np.eye(2), 1, d.shape[0, 1] / d.shape.diagonal().prod() ** 0.5 + p[5])
        total = 0
        for seen in np.array([[True, True], [True, False], [False, True]]):
            rows = returns[(np.isfinite(returns) == seen).all(axis=1)][:, seen]
            total -= stats.multivariate_t(mu[seen], shape[np.ix_(seen, seen)], df).logpdf(rows).sum()
        return total

    assert d.labels == ("a", "b")
    assert abs(optimize.approx_fprime(np.zeros(6), cost, 1e-7)).max() < 1e-3


def test_from_prices_takes_cash_twins_and_a_fixed_df():
    table = prices()
    plain = ltsum.from_prices(table, 1)
    assert plain.df == pytest.approx(4, abs=0.5)
    np.testing.assert_allclose(plain.shape, SHAPE, atol=3e-5)
    wider = ltsum.from_prices(table.assign(cash=1.0, twin=2 * table["a"]), 1)
    assert wider.df == pytest.approx(plain.df, rel=1e-4)
    np.testing.assert_allclose(wider.shape[:3, :3], plain.shape, rtol=1e-4)
    assert ltsum.from_prices(table, 1, df=7).df == 7
    assert ltsum.from_prices(prices(df=np.inf), 1).df > 30


def test_from_prices_needs_enough_horizons():
    with pytest.warns(UserWarning, match="5 separate periods"):
        ltsum.from_prices(prices(60), 10)
    with pytest.raises(ValueError, match="only 0 returns over 100 rows"):
        ltsum.from_prices(prices(60), 100)
    with pytest.raises(ValueError, match="whole number"):
        ltsum.from_prices(prices(60), 1.5)
