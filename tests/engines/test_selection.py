"""Which engine `auto` takes, and how one rule hands over to the next."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sums import named

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Integrals, Quantity, Thresholds
from lnsum_stats._engines.fallback import Fallback, Only
from lnsum_stats._engines.tolerance import EXACT, SAMPLED


@pytest.mark.parametrize(
    ("name", "options", "row", "method", "rtol"),
    [
        ("krekel-basket", {}, "short chain", "convolution", 1e-8),
        ("asian-12", {}, "chain", "convolution", 1e-8),
        ("four-mixed", {}, "low rank", "convolution", 1e-8),
        ("g7-index-basket", {"rtol": 1e-6}, "middle rank", "convolution", 1e-6),
        ("g7-index-basket", {"method": "convolution"}, "middle rank", "convolution", 1e-8),
        ("sectors-20", {}, "tree", "convolution", 1e-8),
        ("g7-index-basket", {}, "mild, of middle rank", "cmc", 1e-4),
        ("g7-index-basket", {"method": "cmc"}, "any sum", "cmc", 1e-4),
        ("dense-12", {}, "any sum", "cmc", 1e-4),
    ],
)
def test_the_table(name, options, row, method, rtol):
    d = named(name, **options)
    assert (d._law.choice.name, d.method, d.rtol) == (row, method, rtol)


def test_draws_and_moments_do_not_wait_for_the_choice():
    d = named("sectors-20")
    d.rvs(size=3, random_state=0)
    d.mean()
    assert "choice" not in vars(d._law)
    assert d.method == "convolution"
    assert "choice" in vars(d._law)


def test_convolution_is_refused_for_a_large_general_sum():
    with pytest.raises(ValueError, match="rank 12"):
        named("dense-12", method="convolution")


def test_the_default_gets_the_accuracy_of_a_cheap_grid():
    d = named("g7-index-basket")
    assert_allclose(d.stop_loss(100), 6.5831711734, rtol=1e-8)  # QuantLib 1.44's ChoiBasketEngine
    grid, sampled = d.estimate(90), d.estimate(90, method="cmc")
    assert (grid.method, sampled.method) == ("convolution", "cmc")
    assert grid.rel_error < 1e-7
    assert 0 < abs(sampled.value / grid.value - 1) < sampled.rel_error


def test_a_smooth_basket_gets_its_whole_curve_from_grids():
    corr = np.full((5, 5), 0.6) + 0.4 * np.eye(5) + 0.1 * np.eye(5, k=1) + 0.1 * np.eye(5, k=-1)
    d, wide = (lnsum(np.zeros(5), sigma=sigma, corr=corr) for sigma in (0.2, 0.8))
    assert (d.method, d.rtol, wide.method) == ("convolution", 1e-8, "cmc")
    assert_allclose(d.expect(lambda x: (x - d.mean()) ** 2), d.var(), rtol=1e-8)


def test_an_answer_says_when_it_was_sampled_whatever_its_engine_is_called():
    law = named("g7-index-basket", rtol=9e-6)._law
    found = law.engine.integrate(Thresholds.at(np.array([90.0, 400.0]), 100), Quantity.TAIL, SAMPLED)
    assert law.choice.method == "convolution"
    assert_array_equal(found.is_random, [False, True])
    assert not lnsum([0, 0], sigma=[1, 2], corr=1, method="cmc")._law.engine.is_random


class Scripted:
    """Answers threshold k, whose log size is k, with the k-th of these errors."""

    def __init__(self, name, errors, converged=True):
        self.name, self.errors, self.converged = name, np.array(errors), np.broadcast_to(converged, len(errors))

    def integrate(self, at, quantity, tolerance):
        k = at.log_size.astype(int)
        return Integrals(-np.ones((len(k), 1)), self.errors[k, None], 10, self.name, converged=self.converged[k])


def test_each_rule_takes_only_what_is_left_and_the_least_error_stands():
    rules = (
        Only(Scripted("not asked", np.zeros(5)), [Quantity.EXCESS]),
        Scripted("first", [1e-9, 1e-9, np.nan, 1e-5, 0.5], converged=[True, False, True, False, False]),
        Scripted("second", [0, 1e-10, 1e-7, 1e-3, 0.7]),
        Scripted("third", [0, 0, 1e-9, 1e-4, 0.9]),
    )
    found = Fallback(*rules).integrate(Thresholds(np.ones(5), np.arange(5.0), np.ones(5)), Quantity.TAIL, EXACT)
    assert_array_equal(found.rule, ["first", "second", "third", "first", "third"])
    assert_array_equal(found.error[:, 0], [1e-9, 1e-10, 1e-9, 1e-5, 0.9])
    assert_array_equal(found.evaluations, [10, 20, 30, 30, 30])
    assert_array_equal(found.converged, [True, True, True, False, True])


def test_a_default_relaxes_in_the_tails_and_a_given_rtol_only_past_underflow():
    log_tails = np.append(np.log([0.5, 5e-4, 1e-5, 5e-13, 1e-16, 1e-300]), -1000)
    assert_allclose(SAMPLED.allowed(log_tails), [1e-4, 1e-4, 1e-3, 1e-3, 1e-2, 1e-2, 0.1])
    assert_allclose(SAMPLED.overridden(1e-4).allowed(log_tails), [1e-4] * 6 + [0.1])
