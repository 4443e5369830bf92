"""Many strikes share their work, and agree with single ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sums import named

from lnsum_stats import lnsum
from lnsum_stats._curve.batches import integrate_all
from lnsum_stats._engines.base import Quantity


@pytest.mark.parametrize(
    ("name", "options"),
    [("spread-tight", {}), ("crack-spread", {}), ("krekel-basket", {}), ("dense-12", {"method": "cmc", "rtol": 1e-2})],
)
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_strikes_in_any_order_agree_with_single_ones(name, options, tail):
    d = named(name, **options)
    k = d.mean() + d.std() * np.random.default_rng(0).uniform(-2, 2, 90)
    k[:4] = k[4], np.nan, -np.inf, np.inf
    assert_allclose(d.stop_loss(k, tail)[:16], [d.stop_loss(one, tail) for one in k[:16]], rtol=d.rtol)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_smile_far_into_both_tails_is_blacks(sign):
    d, strike = lnsum.from_gbm(100, 0.25, 0, 1, weights=sign), np.geomspace(3, 3000, 1000)
    d1, side = np.log(100 / strike) / 0.25 + 0.125, np.sign(strike - 100)
    price = side * (100 * stats.norm.cdf(side * d1) - strike * stats.norm.cdf(side * (d1 - 0.25)))
    found = np.where(sign * side > 0, d.stop_loss(sign * strike), d.stop_loss(sign * strike, "lower"))
    assert_allclose(found, price, rtol=1e-8)


def test_no_interpolant_crosses_a_singularity():
    """The sum Y^3 - 3 Y^2 + 2 Y has infinite densities at +-0.385."""
    d, k = lnsum(0, sigma=[0.9, 0.6, 0.3], corr=1, weights=[1, -3, 2]), np.linspace(-0.5, 1, 300)
    assert_allclose(d.stop_loss(k)[::7], [d.stop_loss(one) for one in k[::7]], rtol=1e-8)


@pytest.mark.parametrize("name", ["krekel-basket", "g7-index-basket"])
def test_a_hundred_strikes_cost_about_ten(name):
    law = named(name)._law
    one, many = (
        integrate_all(law, x, -np.ones(len(x)), Quantity.EXCESS, law.tolerance)
        for x in (np.array([90.0]), np.linspace(75, 99, 100))
    )
    assert many.converged.all()
    assert many.evaluations.sum() < 15 * one.evaluations.sum()
