"""`loc` and `scale` on every method, affine maps, and sums of independent laws."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sums import simulated_terms

from lnsum_stats import correlation, lnsum

MU, SIGMA, WEIGHTS = np.array([0, 0.2]), np.array([0.3, 0.5]), np.array([2.0, 1])
D = lnsum(dict(zip("ab", MU, strict=True)), sigma=SIGMA, corr=0.4, weights=WEIGHTS)


def written_out(factor, shift):
    return lnsum([*MU, 0], sigma=[*SIGMA, 0], corr=0.4, weights=[*factor * WEIGHTS, shift])


METHODS = {
    "stop_loss": lambda d: [d.stop_loss([50, 60]), d.stop_loss([50, 60], "lower")],
    "expected_shortfall": lambda d: [d.expected_shortfall(0.99), d.expected_shortfall(0.01, tail="lower")],
    "layer": lambda d: d.layer([40, 58], 5),
    "contributions": lambda d: [d.contributions(0.9)[:2], d.contributions(0.1, "var")[:2]],
    "allocation": lambda d: d.allocation(0.9).to_numpy(),
    "estimate": lambda d: [d.estimate(57, kind)[:2] for kind in ("cdf", "sf", "pdf")],
    "gradient": lambda d: d.gradient("ppf", 0.9).mu[:2],
    "laplace": lambda d: [d.laplace(0.1), d.log_laplace(0.1), d.laplace_estimate(0.1).value],
    "minimiser": lambda d: [d.laplace_minimiser(0.1)[:2], d.laplace_asymptote()[1][:2]],
    "approximate": lambda d: d.approximate("fenton-wilkinson").stats(),
    "describe": lambda d: [d.describe()[row] for row in ("mean", "std", "skewness", "95%")],
    "to_db": lambda d: d.to_db().ppf(0.9),
    "arithmetic": lambda d: (1 - d).ppf(0.9),
}


@pytest.mark.parametrize("call", METHODS.values(), ids=METHODS)
def test_a_frozen_sum_is_the_shifted_and_scaled_one(call):
    assert_allclose(call(D(49, scale=3)), call(written_out(3, 49)), rtol=1e-6)


def test_a_frozen_sum_lacks_no_method():
    added = {name for name in set(dir(lnsum)) - set(dir(stats.rv_continuous)) if not name.startswith(("_", "from_"))}
    assert added - set(dir(D())) == {"mu", "cov", "weights"}
    assert isinstance(D(), type(stats.lognorm(1)))


def test_loc_and_scale_broadcast_and_may_be_invalid():
    frozen = D(loc=[[0], [1]], scale=[2, -1])
    for name, args in ("stop_loss", [7]), ("expected_shortfall", [0.9]), ("layer", [6, 2]):
        expected = [[getattr(written_out(2, loc), name)(*args), np.nan] for loc in (0, 1)]
        assert_allclose(getattr(frozen, name)(*args), expected, rtol=1e-7)
    assert_array_equal(np.isnan(frozen.estimate(6, "pdf").value), [[False, True]] * 2)
    assert frozen.contributions(0.9).shape == (2, 2, 2)
    with pytest.raises(ValueError, match="one finite `loc`"):
        frozen.describe()


@pytest.mark.parametrize(
    ("make", "factor", "shift"),
    [
        (lambda: 1 - D, -1, 1),
        (lambda: D * 1e6, 1e6, 0),
        (lambda: -D, -1, 0),
        (lambda: np.float64(3) + (D - 5) / np.int8(-2), -0.5, 5.5),
        (lambda: sum([+D, 2]), 1, 2),
    ],
)
def test_affine_maps(make, factor, shift):
    d, expected = make(), written_out(factor, shift)
    x = expected.ppf([1e-9, 0.3, 1 - 1e-6])
    assert type(d) is lnsum
    assert d.labels == ("a", "b", "constant")[: 2 + bool(shift)]
    assert d.support() == expected.support()
    for name in "pdf", "logpdf", "cdf", "logsf", "stop_loss":
        assert_allclose(getattr(d, name)(x), getattr(expected, name)(x), rtol=1e-6, atol=1e-12)
    for name in "ppf", "isf", "expected_shortfall":
        assert_allclose(getattr(d, name)([0.01, 0.99]), getattr(expected, name)([0.01, 0.99]), rtol=1e-7)
    assert_allclose([*d.stats("mvsk"), d.entropy()], [*expected.stats("mvsk"), expected.entropy()], rtol=1e-7)
    assert_allclose(d.rvs(size=3, random_state=1), factor * D.rvs(size=3, random_state=1) + shift)
    assert stats.kstest(simulated_terms(d, 5000).sum(axis=1), d.cdf).pvalue > 1e-3


def test_an_affine_map_reuses_the_curve(monkeypatch):
    x = D.ppf([0.01, 0.99])
    monkeypatch.delattr(type(D._law.engine), "integrate")
    assert_array_equal((1 - 2 * D).isf([0.01, 0.99]), 1 - 2 * x)


def test_independent_books():
    other = lnsum({"c": 0.1}, sigma=0.4)
    d = D - other
    assert (d.labels, d.weights.tolist()) == (("a", "b", "c"), [2, 1, -1])
    assert_allclose(d.stats(), [D.mean() - other.mean(), D.var() + other.var()])
    draws = D.rvs(size=50_000, random_state=1) - other.rvs(size=50_000, random_state=2)
    assert stats.kstest(draws, d.cdf).pvalue > 1e-3
    assert (D + lnsum(0, sigma=1)).labels == ("a", "b", 2)


def test_a_sum_keeps_structure():
    chain, walk = (
        lnsum(np.zeros(6000), sigma=0.3, corr=correlation.autoregressive(0.5)),
        lnsum.from_gbm(1, 0.2, 0, [1, 2]),
    )
    d = chain + walk + 1
    assert d.method == "convolution"  # and a matrix of this size would be refused
    assert_allclose(d.var(), chain.var() + walk.var())


def test_one_variable_on_both_sides_is_refused():
    for make in lambda: D + D, lambda: D - (2 * D + 1), lambda: D() + D, lambda: (D + lnsum(0, sigma=1)) - D:
        with pytest.raises(ValueError, match=r"ambiguous.*2 \* d.*copy"):
            make()
    assert_allclose((D + copy.copy(D)).var(), 2 * D.var())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: 0 * D, ValueError, "constant"),
        (lambda: D + np.nan, ValueError, "one finite number"),
        (lambda: np.array([1, 2]) * D, ValueError, "`weights`"),
        (lambda: D * 1e300, ValueError, "unit"),
        (lambda: D * 1j, TypeError, "complex"),
        (lambda: D * D, TypeError, "unsupported"),
        (lambda: 1 / D, TypeError, "unsupported"),
        (lambda: D + stats.norm(), TypeError, "unsupported"),
    ],
)
def test_messages(make, error, message):
    with pytest.raises(error, match=message):
        make()
