"""Sampling of many independent terms, against the convolution of the same sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sums import CASES, named, smaller_tail, worst_error

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.convolution import summation
from lnsum_stats._engines.sampling.recombination import Recombination
from lnsum_stats._engines.tolerance import SAMPLED
from lnsum_stats._numerics import korobov

SUMS = {
    "equal": {"mu": np.zeros(300), "sigma": 0.8},
    "distinct": {"mu": np.linspace(-1, 1, 17), "sigma": np.linspace(0.2, 0.9, 17)},
    "negative": {"mu": np.zeros(40), "sigma": 0.6, "weights": -2},
    "signed": {"mu": np.zeros(50), "sigma": 0.5, "weights": np.repeat([1, -1.2], [30, 20])},
    "shared": {"mu": np.zeros(200), "sigma": 0.9, "corr": 0.05},
    "signed and shared": {"mu": np.zeros(24), "sigma": 0.5, "corr": 0.3, "weights": np.repeat([1, -0.5], 12)},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("distinct", "signed"))) for name in SUMS]
)
def test_sampling_agrees_with_convolution(name):
    exact = lnsum(**SUMS[name])
    x, model = exact.ppf([0.02, 0.9]), exact._law.model
    rule, at = Recombination(model.structure, 1, 0), Thresholds.at(x, exact.median())
    tail, density = np.exp(rule.integrate(at, Quantity.DENSITY, SAMPLED).log_value.T)
    assert_allclose([tail, density], [[0.02, 0.1], exact.pdf(x)], rtol=SAMPLED.rtol)
    excess = np.exp(rule.integrate(at, Quantity.EXCESS, SAMPLED).log_value[:, 1])
    assert_allclose(excess, exact.stop_loss(x) - np.maximum(exact.mean() - x, 0), rtol=SAMPLED.rtol)


@pytest.mark.slow
def test_a_thousand_terms_on_the_left():
    d = named("iid-many", method="cmc")
    for point in CASES["iid-many"]["points"]:
        kind, log_tail = smaller_tail(point)
        if kind == "cdf":
            assert worst_error(d, point) < (1e-4 if log_tail > -7 else 1e-3 if log_tail > -28 else 1e-2)


@pytest.mark.parametrize("name", ["equal", "negative", "shared"])
def test_the_bound_holds_far_out_in_the_light_tail(name):
    exact, side = lnsum(**SUMS[name]), 1 if name == "negative" else -1
    log_tail = np.array([-70.0, -120.0])[::-side]
    x = (exact.isf if side > 0 else exact.ppf)(np.exp(log_tail))
    rule = Recombination(exact._law.model.structure, 1, 0)
    found = rule.integrate(Thresholds.at(x, exact.median()), Quantity.TAIL, SAMPLED)
    assert (abs(found.log_value[:, 0] - log_tail) < found.error[:, 0]).all()
    assert found.error.max() < 0.01


def test_each_seed_gives_another_value_within_its_bound():
    d = lnsum(**SUMS["negative"], rtol=1e-3)
    x = d.ppf([0.01, 0.5, 0.999])
    found = [d.estimate(x, "pdf", method="cmc", rng=seed) for seed in range(1, 4)]
    assert len({one.value[0] for one in found}) == len(found)
    for one in found:
        assert (abs(one.value / d.pdf(x) - 1) < 1.5 * one.rel_error).all()


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "narrow", "x", "kind"), [(1, 0.003, 15.0425, "pdf"), (0.3, 0.03, 19.1964, "sf")])
def test_the_bound_covers_a_bias_that_all_replicates_share(wide, narrow, x, kind):
    d = lnsum(0, sigma=[wide] + [narrow] * 15, rtol=2e-3)
    found = d.estimate(x, kind, method="cmc")
    assert abs(found.value / d.estimate(x, kind).value - 1) < found.rel_error < d.rtol


def test_a_tail_beyond_the_reach_of_the_draws_is_still_right():
    d = lnsum(np.zeros(16), sigma=1)
    x = d.isf(1e-60)
    assert_allclose(d.estimate(x, "sf", method="cmc").value, 1e-60, rtol=1e-2)


def test_workers_do_not_change_a_bit():
    one, two = (lnsum(**SUMS["equal"], method="cmc", rtol=1e-3, workers=workers) for workers in (1, 2))
    assert_array_equal(one.estimate(one.mean(), "pdf").value, two.estimate(one.mean(), "pdf").value)


def test_a_lattice_integrates_a_far_normal_tail_in_three_dimensions():
    rng, size = np.random.default_rng(0), 2**15
    axes = [korobov.draw_axis(rng, size, index) for index in range(3)]
    weights = np.prod([axis.weights[axis.order] for axis in axes], axis=0)
    total = sum(axis.probits[axis.order] for axis in axes)
    assert_allclose(weights @ special.ndtr(total - 14) / weights.sum(), special.ndtr(-14 / 2), rtol=1e-3)


def test_terms_are_added_once_each_in_the_counted_number_of_steps():
    level, steps = np.repeat([1.0, 10.0, 1000.0], [1, 37, 64]), []
    groups = summation.group_terms(level, np.ones(len(level)))
    total = summation.adder(lambda level, _: level, lambda a, b: steps.append(1) or a + b)(groups)
    assert total == level.sum()
    assert len(steps) == summation.count_additions(groups) < 20
