"""The most likely points of a tail, and the direction of the lines through them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sums import named

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Thresholds
from lnsum_stats._engines.lines.design_point import find_design_points
from lnsum_stats._engines.lines.direction import body_loadings, line_directions
from lnsum_stats._engines.lines.limit_state import LimitState


def search(d, x, side):
    model = d._law.model
    event = LimitState.of(model, Thresholds.at(np.array([x]), -side * np.inf))
    return model, event, find_design_points(event, 1e-6)


def test_equal_terms_fall_together_and_rise_alone():
    d = lnsum(np.zeros(5), sigma=2)
    assert_allclose(search(d, 0.05, -1)[2], np.full((1, 5), np.log(0.01) / 2), rtol=1e-3)
    points = search(d, 1e8, 1)[2]
    assert_allclose(points[points.argmax(axis=1).argsort()], np.eye(5) * np.log(1e8) / 2, atol=1e-2)


def test_a_far_corner_of_a_spread_is_reached():
    """There both terms are far larger than their difference, and full Newton steps go round in a circle."""
    _, event, (z, *_) = search(lnsum([0, 0], sigma=[0.272, 0.465], corr=0.893, weights=[0.643, -0.685]), 83652, 1)
    assert abs(event.at(z).value) < 1e-6
    assert_allclose(z / np.linalg.norm(z), event.at(z).gradient / event.at(z).slope, atol=1e-3)


def test_the_design_point_of_a_signed_sum_is_scipys_minimum():
    d = named("dense-8-signed")
    x = d.mean() - 4 * d.std()
    model, _, (found, *_) = search(d, x, -1)
    surface = {"type": "eq", "fun": lambda z: model.sign @ np.exp(model.level + model.covariance.factor @ z) - x}
    assert_allclose(found, optimize.minimize(lambda z: z @ z, np.zeros(8), constraints=surface, tol=1e-12).x, atol=1e-2)


@pytest.mark.parametrize("name", ["spread-tight", "crack-spread", "pair-opposed", "dense-8-signed"])
@pytest.mark.parametrize("interior", [0.05, 1.5, np.inf])
def test_a_direction_that_promises_one_root_makes_every_term_rise(name, interior):
    d = named(name)
    model, event, (z, *_) = search(d, d.mean() + 2 * d.std(), 1)
    options = {each.all_roots: each.vector for each in line_directions(model, event, z, 1, interior)}
    assert (model.sign * (model.covariance.factor @ options[False]) > 0).all()
    assert_allclose([options[False] @ options[False], options[True] @ z / np.linalg.norm(z)], 1, rtol=1e-3)


@pytest.mark.parametrize("name", ["spread-tight", "crack-spread", "pair-opposed"])
def test_axes_for_the_body(name):
    model = named(name)._law.model
    loadings, tangent = body_loadings(model)
    assert_allclose(loadings @ loadings.T, model.covariance.matrix, atol=1e-14)
    assert (model.sign * loadings[:, 0] > 0).all()
    gradient = (model.sign * np.exp(model.log_means)) @ loadings
    assert_allclose(abs(gradient / gradient[0]), [1, tangent, 0][: len(loadings)], atol=1e-12)


def test_where_every_line_turns_back_all_roots_count():
    model, event, (z, *_) = search(lnsum(np.zeros(3), sigma=0.4, corr=-0.5), 5, 1)
    assert [each.all_roots for each in line_directions(model, event, z, 1, 0.5)] == [True]
