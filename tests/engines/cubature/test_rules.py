"""Each deterministic rule alone, with no fallback behind it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sums import CASES, named, smaller_tail

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.cubature.body_rule import BodyRule
from lnsum_stats._engines.cubature.ray_rule import RayRule
from lnsum_stats._engines.cubature.sparse_rule import SparseRule
from lnsum_stats._engines.cubature.trapezoid_rule import TrapezoidRule
from lnsum_stats._engines.lines.tails import Tails
from lnsum_stats._engines.tolerance import EXACT


def ask(rule, d, x, side, quantity=Quantity.DENSITY, **options):
    at = Thresholds.at(np.atleast_1d(np.asarray(x, float)), -side * np.inf)
    return rule(Tails(d._law.model, EXACT.rtol), **options).integrate(at, quantity, EXACT)


@pytest.mark.parametrize(
    ("rule", "name", "down_to"),
    [
        (BodyRule, "spread-tight", 1e-4),
        (BodyRule, "laub-pair", 1e-4),
        (BodyRule, "crack-spread", 1e-4),
        (SparseRule, "nagy-4-signed", 1e-6),
        (SparseRule, "crack-spread", 1e-6),
        (SparseRule, "four-mixed", 1),
        (TrapezoidRule, "pair-opposed", 0),
        (TrapezoidRule, "three-8dB", 0),
        (TrapezoidRule, "four-mixed", 0),
    ],
)
def test_the_error_covers_the_truth_and_is_small_where_the_rule_suits(rule, name, down_to):
    d = named(name)
    for point in CASES[name]["points"]:
        kind, log_tail = smaller_tail(point)
        found = ask(rule, d, point["x"], 1 if kind == "sf" else -1)
        misses = abs(found.log_value[0] - [log_tail, point["logpdf"]])
        assert (np.minimum(misses, 0.1) <= found.error[0] + point["error"]).all(), point
        if np.exp(log_tail) >= down_to:
            assert found.converged.all(), point
            assert found.error.max() < EXACT.rtol


def by_conditioning(sigma, rho, weights, x):
    """For the upper tail of a pair with a positive first term: Black's formula given the second, integrated."""
    own = sigma[0] * np.sqrt(1 - rho**2)

    def columns(z):
        second, median = np.exp(sigma[1] * z), weights[0] * np.exp(sigma[0] * rho * z)
        strike = x - weights[1] * second
        beyond = np.log(median / max(strike, 1e-300)) / own
        tail, first = stats.norm.cdf(beyond), median * np.exp(own**2 / 2) * stats.norm.cdf(beyond + own)
        density, second = stats.norm.pdf(beyond) / own / max(strike, 1e-300), abs(weights[1]) * second
        parts = [density, first - strike * tail, first, second * tail, strike * density, second * density]
        return stats.norm.pdf(z) * np.array(parts)

    return np.split(integrate.quad_vec(columns, -9, 9, epsrel=1e-11)[0], [1, 2, 4])


@pytest.mark.parametrize(
    ("rules", "rho", "weights", "x"),
    [
        ([BodyRule, SparseRule, TrapezoidRule], 0.6, [1.2, -1], 0.5),
        ([RayRule, TrapezoidRule], -0.99, [1, 1], 3),
    ],
)
def test_every_quantity(rules, rho, weights, x):
    sigma = [0.4, 0.3]
    d, truths = lnsum(0, sigma=sigma, corr=rho, weights=weights), by_conditioning(sigma, rho, weights, x)
    for quantity, truth in zip(list(Quantity)[1:], truths, strict=True):
        for rule in rules:
            found = ask(rule, d, x, 1, quantity)
            assert (found.rule[0], found.converged[0], found.is_random[0]) == (rule.name, True, False)
            assert_allclose(np.exp(found.log_value[0, 1:]), truth, rtol=1e-8)


@pytest.mark.parametrize("rule", [SparseRule, TrapezoidRule])
def test_a_batch_may_span_both_sides_and_distant_tails(rule):
    points = [point for point in CASES["crack-spread"]["points"] if smaller_tail(point)[1] > -30]
    x, model = np.array(sorted(point["x"] for point in points)), named("crack-spread")._law.model
    found = rule(Tails(model, 1e-8)).integrate(Thresholds.at(x, np.median(x)), Quantity.DENSITY, EXACT)
    truth = [point["logpdf"] for point in sorted(points, key=lambda point: point["x"])]
    assert (abs(found.log_value[:, 1] - truth) <= found.error[:, 1] + 1e-11).all()
    assert found.converged[1:-1].all()


def test_rules_say_where_they_do_not_suit():
    assert not ask(BodyRule, named("laub-pair"), 1e-5, -1).converged.any()  # outside the ball
    assert not ask(RayRule, named("laub-pair"), 2, 1).converged.any()  # lines never graze
    assert not ask(SparseRule, named("three-8dB"), 1e9, 1, lone_mode=True).evaluations.any()


def test_a_spent_budget_is_reported(monkeypatch):
    point = CASES["four-mixed"]["points"][-2]
    monkeypatch.setattr("lnsum_stats._numerics.work.BUDGET", 2e6)
    found = ask(TrapezoidRule, named("four-mixed"), point["x"], 1)
    assert not found.converged.any()
    assert found.error[0, 0] > max(EXACT.rtol, abs(found.log_value[0, 0] - point["logsf"]))


def test_a_mode_on_the_far_side_of_the_origin_is_found():
    """Two terms rise where the others fall, and reach x at over four standard deviations. Lines find no way there."""
    loadings, noise = np.array([0.15, -0.3, 0.175, -0.29]), np.array([0.004, 0.01, 0.004, 0.01])
    d = lnsum(0, cov=np.outer(loadings, loadings) + np.diag(noise**2), weights=[0.72, 0.87, 0.75, 0.97])
    grid, sparse = (ask(rule, d, 3.48, 1, Quantity.EXCESS) for rule in (TrapezoidRule, SparseRule))
    nodes, mass = special.roots_hermitenorm(3)
    index = np.indices((3,) * 4).reshape(4, -1)
    sizes = d.weights * np.exp(noise * nodes[index].T)
    exact = [lnsum(0, cov=np.outer(loadings, loadings), weights=row).stop_loss(3.48) for row in sizes]
    assert_allclose(
        np.exp([grid.log_value[0, 1], sparse.log_value[0, 1]]),
        mass[index].prod(axis=0) @ exact / (2 * np.pi) ** 2,
        rtol=1e-8,
    )
