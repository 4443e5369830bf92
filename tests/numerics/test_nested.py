"""Iterated quadrature, on integrals with closed forms."""

import math

import numpy as np
import pytest
from scipy import special

from lnsum_stats._numerics import nested
from lnsum_stats._numerics.refinement import refine


def integrate(integrand, dimension, edge=None, budget=1e7):
    def axes(outer):
        ones = np.ones(outer.shape[1])
        scale = np.sqrt(1 + (outer**2).sum(axis=0))
        features = [(0 * ones, scale), *([edge(outer)] if edge and len(outer) == dimension - 1 else [])]
        return nested.Axis(*map(np.array, zip(*features, strict=True)), -1e12 * scale, 1e12 * scale, ones, ones)

    rules = nested.approximations(lambda y: integrand(y)[None, None], axes, dimension, abs, 1e-10, budget)
    done = refine(rules, abs, lambda *_: 1e-9)
    return math.exp(done.scale[0]) * done.value[0, 0], done.error[0, 0], done.converged[0]


def log_cauchy(y):
    half = (len(y) + 1) / 2
    return math.lgamma(half) - half * np.log(np.pi * (1 + (y**2).sum(axis=0)))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_power_tails(dimension):
    value, error, converged = integrate(log_cauchy, dimension)
    assert converged
    assert abs(value - 1) < error + 1e-11 < 1e-9


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-13])
def test_a_sharp_edge_that_moves_with_the_outer_coordinate(width):
    """The half-plane 3 y0 + 4 y1 > 10 lies at a distance of 2. Rounding its edge adds the second derivative's term."""

    def integrand(y):
        return log_cauchy(y) + special.log_expit((3 * y[0] + 4 * y[1] - 10) / (5 * width))

    value, _, converged = integrate(integrand, 2, lambda y: ((10 - 3 * y[0]) / 4, np.full(y.shape[1], 4 * width)))
    assert converged
    assert value == pytest.approx(0.5 - math.atan(2) / math.pi + 4 / 25 * math.pi / 6 * width**2, rel=1e-9)


def test_a_rule_that_runs_out_of_points_says_so():
    value, error, converged = integrate(lambda y: log_cauchy(y) + np.where(y[0] > 0.3, 0, -600), 1, budget=200)
    assert not converged
    assert 1e-9 < abs(value / (0.5 - math.atan(0.3) / math.pi) - 1) < 3 * error
