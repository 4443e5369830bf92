"""The grids and their refinement loop, on integrals with closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from lnsum_stats._kernels import native
from lnsum_stats._numerics import trapezoid
from lnsum_stats._numerics.refinement import Approximation, refine
from lnsum_stats._numerics.sparse_grid import grid
from lnsum_stats._numerics.sphere import sphere_rules


def tenths(count, rates=(0.1,)):
    """Approximations to 1, each in another unit, whose errors fall at these rates."""
    for k in range(1, count + 1):
        yield Approximation(np.full(len(rates), k), np.exp(-k) * (1 + np.array(rates)[:, None] ** k), 10)


def test_refinement_stops_at_the_first_change_on_target():
    done = refine(tenths(20), abs, lambda *_: 1e-6)
    assert (done.evaluations, done.converged.all()) == (70, True)
    assert_allclose([np.exp(done.scale) * done.value[0] - 1, done.error[0]], [[1e-7], [9e-7]], rtol=1e-5)


def test_refinement_says_which_rows_the_budget_left_short():
    assert_array_equal(refine(tenths(8, (0.1, 0.5)), abs, lambda *_: 1e-6).converged, [True, False])
    assert refine(tenths(1), abs, lambda *_: 1e-6).error == np.inf


def test_a_rule_hears_how_far_its_own_estimate_is_off_target():
    heard = []

    def steps():
        for error in 1e-2, 1e-5, 1e-9:
            heard.append((yield Approximation(np.zeros(1), np.full((1, 2), 2.0), 1, np.array([[1.0, 2 * error]]))))

    assert refine(steps(), abs, lambda *_: 1e-6, slice(1, None)).converged.all()
    assert_allclose(heard, [1e4, 10])


@pytest.mark.parametrize(("dimension", "level"), [(1, 25), (3, 12), (6, 5)])
def test_sparse_grids_are_exact_to_their_degree(dimension, level):
    points, weights = grid(dimension, level)
    along = np.ones(dimension) @ points / np.sqrt(dimension)
    powers = 2 * np.arange(1, level + 1)
    assert_allclose(weights[0] @ along[:, None] ** powers, special.factorial2(powers - 1), rtol=1e-11)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("step", [0.3, 0.9])
def test_a_balls_second_rule_bounds_its_error(dimension, step):
    (points, log_weight), rules = trapezoid.ball([step] * dimension)
    value, change = rules @ (np.exp(log_weight) * special.ndtr(0.5 + 1.5 * points[0]))
    assert abs(value - special.ndtr(0.5 / np.hypot(1, 1.5))) < abs(change) + 1e-13 < (1e-12 if step < 0.5 else 1e-2)


def test_grids_spread_from_their_seeds_to_all_the_mass():
    """Two narrow modes far apart, with a seed near each."""
    modes = np.array([[0.0, 0.0], [30.0, -20.0]])

    def integrand(points, masks):
        density = sum(stats.multivariate_normal(mode, 0.3).pdf(points.T) for mode in modes)
        sums = (masks * density).reshape(len(masks), -1, native.LANES).sum(axis=2).T
        return np.zeros((1, len(sums))), sums[None, :, :, None]

    done = refine(trapezoid.finer_grids(integrand, modes + 1, np.ones(2), 1e-13, 1e6), abs, lambda *_: 1e-9)
    assert_allclose(np.exp(done.scale) * done.value[0], 2, rtol=1e-11)


@pytest.mark.parametrize(("dimension", "rtol"), [(2, 1e-12), (5, 1e-12), (8, 1e-2)])
def test_means_over_a_sphere(dimension, rtol):
    *_, (points, weights) = sphere_rules(dimension, 4, 1e5, 0)
    moment = weights.ravel() @ (points[0] * points[-1]) ** 2 / len(weights)
    assert_allclose(moment, 1 / dimension / (dimension + 2), rtol=rtol)
