"""The characteristic function of a tree, against true values and against the engines that share nothing with it."""

import _thread
import signal
import threading

import numpy as np
import pytest
from forests import TREES, random_correlations, tree_parameters
from numpy.testing import assert_allclose
from scipy import special, stats
from sums import smaller_tail, worst_error

from lnsum_stats import AccuracyWarning, correlation, lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.convolution.chain import Chain
from lnsum_stats._engines.tolerance import EXACT, Tolerance
from lnsum_stats._engines.transform.grids import LESS_ONE
from lnsum_stats._engines.transform.messages import Messages
from lnsum_stats._engines.transform.tree_engine import TreeEngine
from lnsum_stats._engines.transform.tree_laplace import on_tree
from lnsum_stats._engines.transform.walk import WalkGrid

PROBITS = np.array([-4.2, -2, 0.1, 2, 4.2])


def question(d, probits=PROBITS):
    return Thresholds.at(d.ppf(special.ndtr(probits)) - d._law.model.offset, d.median() - d._law.model.offset)


def assert_agree(d, other, quantity, tolerance, most, probits=PROBITS):
    """The tree's own bound covers its distance from the other engine, and is at most `most`."""
    at = question(d, probits)
    ours = TreeEngine(d._law.model, 1e-8).integrate(at, quantity, EXACT)
    theirs = other.integrate(at, quantity, tolerance)
    assert "characteristic function" not in theirs.rule
    true = np.exp(theirs.log_value - theirs.log_value.max(axis=1, keepdims=True) * (quantity is Quantity.PARTIALS))
    found = true * np.exp(ours.log_value - theirs.log_value)
    assert (abs(found - true) / quantity.sizes(true) <= ours.error + 1.5 * theirs.error + 1e-13).all()
    assert ours.error[:, quantity.needed].max() < most


@pytest.mark.parametrize("name", TREES)
def test_true_values(name):
    d = lnsum(**tree_parameters(name))
    assert (d.method, d.rtol) == ("convolution", 1e-8)
    for point in TREES[name]["points"]:
        assert worst_error(d, point) < 1e-8 * max(1, 1e-5 / np.exp(smaller_tail(point)[1])) + point["error"], point


EDGES = {
    "a step with almost no variance": {"sigma": [0.3, 0.5, 0.4], "corr": correlation.autoregressive([1 - 1e-6, 0.5])},
    "correlations near 1": {"sigma": 0.5, "corr": correlation.autoregressive([0.999] * 2), "weights": [1, 2, -1]},
    "tiny sigmas": {"sigma": [1e-4, 2e-4, 1e-4], "corr": correlation.one_factor([0.5, -0.7, 0.9])},
    "huge sigmas": {"sigma": [10, 7], "corr": 0.4},
    "both": {"sigma": [1e-4, 5], "corr": 0.3, "weights": [1, 1e-6]},
    "no noise of its own": {"sigma": [0.6, 0.9, 0.4], "corr": correlation.one_factor([1, 0.5, -0.3])},
    "one dwarfs the rest": {"sigma": [0.3, 1, 0.5], "corr": 0.5, "weights": [1e12, -1, 1]},
}


@pytest.mark.parametrize("name", EDGES)
def test_hard_edges_against_cubature(name):
    d = lnsum(0, **EDGES[name], rtol=1e-9)
    assert_agree(d, d._law.engine, Quantity.DENSITY, d._law.tolerance, 1e-8)


@pytest.mark.parametrize("quantity", list(Quantity)[1:], ids=lambda quantity: quantity.name)
@pytest.mark.parametrize(
    "given",
    [
        {"mu": np.linspace(0, 1, 5), "cov": np.diag([0.1, 0.5, 1, 0.3, 2]) + 0.2, "weights": [1, -1, 1, 2, 0.5]},
        {"mu": 0, "cov": 0.03 * np.minimum.outer(np.arange(1, 6), np.arange(1, 6)), "weights": -1},
    ],
    ids=["factor", "walk"],
)
def test_every_quantity_against_the_tables(given, quantity):
    d = lnsum(**given)
    assert_agree(d, Chain(d._law.model, 1e-10), quantity, EXACT, 1e-8)


@pytest.mark.parametrize("quantity", [Quantity.EXCESS, Quantity.PARTIALS], ids=lambda quantity: quantity.name)
def test_the_light_tail_of_a_wide_sum_keeps_its_digits(quantity):
    d = lnsum([0, 0, -1, -1, 1], sigma=2.3, corr=0.4)
    assert_agree(d, Chain(d._law.model, 1e-10), quantity, EXACT, 1e-8)


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 20))])
def test_random_trees_against_the_lines(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(5, 10)
    given = {"mu": rng.normal(size=n) / 2, "sigma": rng.uniform(0.1, 0.8, n), "weights": rng.choice([1, 1, -1], n)}
    given["corr"] = random_correlations(rng, n, hidden=rng.integers(4), highest=0.9)
    lines = lnsum(**given, method="cmc")._law.engine
    assert_agree(lnsum(**given), lines, Quantity.DENSITY, Tolerance(1e-3), 1e-8, np.array([-2.5, 0.1, 2.5]))


def test_a_walks_own_grid_is_the_general_one():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60)) / 60
    model = lnsum.from_gbm(1, 0.4, 0.1, times, weights=-np.linspace(1, 5, 60))._law.model
    messages = Messages(model, model.tree.forest, 35)
    omega = np.geomspace(1e-3, 1, 32)
    general = (1 + messages.grids.sweep(messages._terms, omega, LESS_ONE)[0][0]) * np.exp(1j * messages.centre * omega)
    assert_allclose(1 + WalkGrid(model.structure, messages.log_unit, omega, 40).evaluate(), general, rtol=0, atol=1e-14)


def test_a_crowd_of_both_signs_on_one_factor():
    d = lnsum(0, sigma=0.5, corr=0.6, weights=np.repeat([1, -0.9], 150))
    model = d._law.model
    assert Messages(model, model.tree.forest, 35).grids.is_limited
    assert_agree(d, Chain(model, 1e-10), Quantity.DENSITY, EXACT, 1e-8)


def test_the_curve_is_smooth_and_monotone_where_the_lines_take_over():
    d = lnsum(**tree_parameters("ten-day-30"))
    x = np.linspace(*d.isf([1e-4, 1e-15]), 4001)
    ends = d._law.engine.integrate(Thresholds.at(x[[0, -1]], 0), Quantity.TAIL, d._law.tolerance)
    assert list(ends.is_random) == [False, True]
    assert (np.diff(d.logsf(x)) < 0).all()
    assert abs(np.diff(d.logpdf(x), 2)).max() < 1e-4


@pytest.mark.parametrize("name", ["branching-15", "outage-13", pytest.param("blocks-24", marks=pytest.mark.slow)])
@pytest.mark.parametrize("digits", ["single", "six"])
def test_a_rounded_matrix_goes_through_its_tree_with_the_difference_counted(name, digits):
    given = tree_parameters(name)
    cov = given["cov"].astype(np.float32) if digits == "single" else np.char.mod("%.6g", given["cov"]).astype(float)
    d = lnsum(**given | {"cov": cov})
    model, x = d._law.model, d.ppf([1e-4, 0.3, 1 - 1e-4])
    found = d.estimate(x)
    assert (d.method, d.rtol <= 1e-4) == ("convolution", True)
    # To first order, the rounded matrix differs from its tree by the gradient times the residual.
    change = (model.tree.residual * np.outer(model.covariance.sigma, model.covariance.sigma))[model.owner][
        :, model.owner
    ]
    effect = abs(np.einsum("kij,ij->k", lnsum(**given, rtol=1e-4).gradient("cdf", x).cov, change))
    assert (effect > 0).all()
    assert (effect < found.rel_error * found.value).all()
    assert (found.rel_error < d.rtol).all()


def test_grids_that_would_be_too_fine_leave_the_sum_to_the_lines():
    corr = correlation.autoregressive([1 - 1e-12, 0.5, 0.5, 0.5, 0.5])
    given = {"mu": 0, "sigma": np.linspace(0.2, 0.3, 6)}
    d, merged = lnsum(**given, corr=corr), lnsum(**given, corr=correlation.autoregressive([1, 0.5, 0.5, 0.5, 0.5]))
    assert (d.method, merged.method) == ("cmc", "convolution")
    assert_allclose(d.estimate(6).value, merged.cdf(6), rtol=1e-4)


@pytest.mark.slow
def test_a_year_of_half_hours():
    d = lnsum(np.zeros(17_520), sigma=0.3, corr=correlation.autoregressive(0.5))
    mean, variance, skew, kurtosis = d.stats("mvsk")
    z = np.array([-2.0, 0.0, 1.5])
    series = skew / 6 * (z**2 - 1) + kurtosis / 24 * (z**3 - 3 * z) + skew**2 / 72 * (z**5 - 10 * z**3 + 15 * z)
    assert_allclose(d.cdf(mean + z * np.sqrt(variance)), stats.norm.cdf(z) - stats.norm.pdf(z) * series, atol=1e-7)
    assert_allclose(d.expect(lambda x: (x - mean) ** 2), variance, rtol=1e-8)
    with pytest.warns(AccuracyWarning, match="no digits this far out"):
        d.isf(1e-30)


@pytest.mark.parametrize("theta", [1e-6, 1, 1e4, 1 + 2j, -3j])
def test_laplace_transform_against_the_grid_through_the_saddle(theta):
    d = lnsum([0, 0.3, -0.2, 0.1], sigma=[1, 0.5, 0.8, 1.5], corr=correlation.autoregressive([0.5, -0.3, 0.9]))
    found = on_tree(d._law.model, d._law.model.tree, complex(theta), lambda _: 1e-10)
    assert found.error < 1e-10
    assert abs(np.expm1(found.log_value - d.log_laplace(theta))) < 1e-9


def test_laplace_transform_of_independent_groups_is_a_product():
    group = {"sigma": [0.3, 0.9, 0.5], "corr": 0.4}
    d = lnsum(0, sigma=np.tile(group["sigma"], 40), corr=correlation.blocks(np.arange(120) // 3, 0.4))
    theta = np.array([0.01, 50, 0.1j])
    assert_allclose(np.exp(d.log_laplace(theta) - 40 * lnsum(0, **group).log_laplace(theta)), 1, rtol=1e-8)


def test_an_interrupt_ends_a_long_sweep():
    d = lnsum(0, sigma=np.linspace(0.2, 0.9, 200_000), corr=0.3)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            d.median()
    finally:
        signal.signal(signal.SIGINT, inherited)
