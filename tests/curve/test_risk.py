"""Stop-loss, expected shortfall and Euler contributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sums import named, simulated_terms

from lnsum_stats import lnsum
from lnsum_stats._curve.batches import integrate_all
from lnsum_stats._curve.risk import SIDES
from lnsum_stats._engines.base import Quantity

SUMS = [
    "nagy-4-signed",
    "three-8dB",
    "independent-signed",
    "exchangeable-10",
    "asian-12",
    "dense-8-signed",
    "sectors-6",
]


@pytest.fixture(scope="module", params=SUMS)
def d(request):
    return named(request.param)


# From QuantLib 1.44's ChoiBasketEngine, converged in its lambda.
@pytest.mark.parametrize(("name", "price"), [("krekel-basket", 28.0073695445), ("g7-index-basket", 6.5831711734)])
def test_basket_prices(name, price):
    assert_allclose(named(name, rtol=1e-8).stop_loss(100), price, rtol=1e-8)
    assert_allclose(named(name, method="cmc").stop_loss(100), price, rtol=1e-4)


def test_black_scholes():
    d, strike = lnsum.from_gbm(100, 0.25, 0, 1), np.array([5, 80, 100, 130, 2000])
    d1 = np.log(100 / strike) / 0.25 + 0.125
    for side, tail in (1, "upper"), (-1, "lower"):
        price = side * (100 * stats.norm.cdf(side * d1) - strike * stats.norm.cdf(side * (d1 - 0.25)))
        assert_allclose(d.stop_loss(strike, tail), price, rtol=1e-10)


@pytest.mark.parametrize("method", ["auto", "cmc"])
def test_margrabes_exchange_option(method):
    d = lnsum.from_gbm([100, 90], [0.3, 0.2], 0, 1, corr=-0.4, weights=[1, -1], method=method)
    sigma = np.sqrt(0.09 + 0.04 + 2 * 0.4 * 0.06)
    d1 = np.log(100 / 90) / sigma + sigma / 2
    assert_allclose(d.stop_loss(0), 100 * stats.norm.cdf(d1) - 90 * stats.norm.cdf(d1 - sigma), rtol=d.rtol)


def test_calls_and_puts_are_integrals_of_the_density(d):
    """Both are in the money, so they test parity as well."""
    low, high = d.ppf([0.3, 0.9])
    call, put = d.expect(lambda x: x - low, lb=low), d.expect(lambda x: high - x, ub=high)
    assert_allclose([d.stop_loss(low), d.stop_loss(high, "lower")], [call, put], rtol=10 * d.rtol)


def test_the_integrals_on_both_sides_meet_at_the_mean(d):
    below, above = d.stop_loss(d.mean() + d.std() * np.array([-1e-12, 1e-12]))
    assert_allclose(below, above, rtol=2 * d.rtol)


def test_shortfall_is_the_mean_of_the_tail(d):
    for q, tail, end in (0.999, "upper", "lb"), (0.001, "lower", "ub"):
        mean = d.expect(conditional=True, **{end: d.ppf(q)})
        assert_allclose(d.expected_shortfall(q, tail), mean, rtol=10 * d.rtol)
    assert_allclose(d.expected_shortfall(0), d.mean())
    assert_array_equal(d.expected_shortfall([1, 2, np.nan]), [d.b, np.nan, np.nan])


@pytest.mark.parametrize(("q", "tail"), [(0.9, "upper"), (0.1, "lower")])
def test_contributions_add_up_before_their_errors_are_shared_out(d, q, tail):
    law, x, side = d._law, d.ppf([q]), np.array([SIDES[tail]])
    for quantity, total in (Quantity.PARTIALS, d.expected_shortfall(q, tail)), (Quantity.SHARES, x[0]):
        log_tail, *log_sizes = integrate_all(law, x, side, quantity, law.tolerance).log_value[0]
        sizes = np.exp(log_sizes - (log_tail if quantity is Quantity.PARTIALS else d.logpdf(x[0])))
        assert abs(law.model.sign @ sizes - total) < 2 * d.rtol * sizes.sum()


@pytest.mark.parametrize(("q", "tail"), [(0.9, "upper"), (0.1, "lower")])
def test_contributions_match_simulation(d, q, tail):
    parts = d.contributions(q, tail=tail)
    terms = simulated_terms(d, 200_000)
    terms = terms[(terms.sum(axis=1) > d.ppf(q)) == (tail == "upper")]
    assert (abs(parts - terms.mean(axis=0)) < 4.5 * stats.sem(terms)).all()


@pytest.mark.parametrize("name", ["crack-spread", "shadowing-12", "asian-12"])
def test_contributions_are_derivatives_in_the_weights(name):
    d, step = named(name), 1e-4
    up, down = (lnsum(d.mu + sign * step * np.eye(len(d.mu))[1], cov=d.cov, weights=d.weights) for sign in (1, -1))
    for measure, function in ("var", lnsum.ppf), ("es", lnsum.expected_shortfall):
        slope = (function(up, 0.99) - function(down, 0.99)) / (2 * step)
        assert_allclose(d.contributions(0.99, measure)[1], slope, rtol=1e-6)


def test_contributions_of_constants_twins_and_absent_terms():
    cov = np.diag([0.0, 0.25, 0.25, 1, 0.5])
    cov[1, 2] = cov[2, 1] = 0.25
    d = lnsum(0, cov=cov, weights=[3, 1, 2, 0, -1])
    parts = d.contributions([[0.2], [0.9]])
    assert parts.shape == (2, 1, 5)
    assert_allclose(parts[..., [0, 3]], np.broadcast_to([3, 0], (2, 1, 2)))
    assert_allclose(parts[..., 2], 2 * parts[..., 1])
    assert_allclose(parts.sum(axis=-1), d.expected_shortfall([[0.2], [0.9]]))
