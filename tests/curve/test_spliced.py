"""The curve of a sampled `ltsum` that seldom has one of its two signs, against quadrature of the same sum."""

import pickle

import numpy as np
import pytest

from lnsum_stats import ltsum


def hedged(sign, **options):
    """It has the other sign about once in 5,000 times."""
    return ltsum([0, 0, 0], df=5, sigma=[0.15, 0.2, 0], corr=0.3, weights=sign * np.array([1.3, -0.25, 2]), **options)


def sampled(sign):
    return hedged(sign, method="cmc", rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_both_sides_of_the_cut_are_accurate_and_in_order(sign):
    d, exact = sampled(sign), hedged(sign)
    tail, quantile = ("cdf", "ppf") if sign > 0 else ("sf", "isf")
    q = np.geomspace(1e-4, 0.5, 2001)
    x = getattr(exact, quantile)(q)
    assert sign * x[0] < 2 < sign * x[-1]
    np.testing.assert_allclose(getattr(d, tail)(x), q, rtol=2e-3)
    np.testing.assert_allclose(getattr(exact, tail)(getattr(d, quantile)(q)), q, rtol=2e-3)
    assert (np.diff(getattr(d, tail)(x)) >= 0).all()
    assert (sign * np.diff(getattr(d, quantile)(q)) >= 0).all()


def test_the_body_does_not_ask_for_the_rare_sign(monkeypatch):
    expected = hedged(1).ppf(0.02)
    monkeypatch.setattr("lnsum_stats._curve.halves.Halves.evaluate", None)
    assert sampled(1).ppf(0.02) == pytest.approx(expected, rel=1e-4)


def test_values_depend_on_neither_history_nor_storage(monkeypatch):
    q = np.array([1e-4, 1e-3, 0.3])
    first, second = sampled(1), sampled(1)
    expected = first.ppf(q)
    np.testing.assert_equal([second.ppf(one) for one in q[::-1]], expected[::-1])
    copy = pickle.loads(pickle.dumps(first))
    monkeypatch.setattr("lnsum_stats._engines.radial.sampler.ScaledSampler.integrate", None)
    np.testing.assert_equal(copy.ppf(q), expected)
