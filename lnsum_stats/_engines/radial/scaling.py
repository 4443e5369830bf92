"""Each tail is reached at a typical scale. There it is a tail of a sum of lognormals, with the same design points."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..._model.covariance import Dense
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..._model.sampling import draw
from ..._model.support import least_distance
from ..._numerics.log_space import log_sum
from ..base import Thresholds
from ..lines.design_point import find_design_points
from ..lines.limit_state import LimitState, length
from ..lines.line_integral import log_unit_at

# Beyond this spread of the logarithms, levels and thresholds no longer matter, so a line can be moved in to it.
_WIDEST_SIGMA = 1e12
# A scale within this ratio of the typical one is good enough.
_NEAR_ENOUGH, _MOST_SEARCHES = 1.3, 6
# Design points are sought for terms with at most this sigma, and are good enough within this distance of the surface.
_SHARPEST, _NEAR_SURFACE = 3.0, 0.2
# Each corner of the polyhedron is a least-squares problem, so only the largest terms get one.
_MOST_CORNERS = 32
# Terms this far above x, in logarithms, reach it only by cancelling.
_CANCELLING = 3.0
# Enough to place a tail of 1% within a sixth of itself.
_DRAWS = 1 << 14


class ScaledTail(NamedTuple):
    """`model` is that of the sum given the scale, and the design points are its own."""

    at: Thresholds
    scale: float
    model: Model
    event: LimitState
    design_points: Floats
    levels: Floats | None  # those of the event, unless it is softened

    @property
    def distance(self) -> float:
        """Of the main design point, at a scale of 1."""
        return self.scale * length(self.design_points[0])


def largest_scale(model: Model) -> float:
    return _WIDEST_SIGMA / float(model.covariance.sigma.max())


def sorted_draws(model: Model, radial: RadialLaw) -> Floats:
    """Of S - offset, and always the same."""
    rng = np.random.default_rng(0)
    return np.sort(draw(replace(model, offset=0.0), _DRAWS, rng, radial.draw(_DRAWS, rng)))


def widened(model: Model, scale: float) -> Model:
    """The lognormal sum given the scale. It inherits the geometry that is the same at any scale."""
    made = replace(model, covariance=Dense(scale**2 * model.covariance.matrix, scale * model.covariance.factor))
    vars(made).update(cone=model.cone, is_monotone=model.is_monotone, ends=model.ends)
    return made


def scaled_tail(
    model: Model, radial: RadialLaw, at: Thresholds, negligible: float, lift: Floats | float = 0.0
) -> ScaledTail:
    """Iterates between the scale and the distance. `lift` is what `typical_levels` adds at a scale of 1."""
    factor, sigma, y = model.covariance.factor, model.covariance.sigma, np.zeros(model.covariance.rank)
    value, _, _, slope = LimitState(model.sign, model.level + lift, factor, at).at(y)
    distance = max(-value, 0) / max(slope, sigma.min() / 10)
    # Power tails leave more mass to a distant design point than normal ones do.
    negligible = math.exp(-min(radial.reach(negligible, 1) ** 2 / 2, 600))
    for _ in range(_MOST_SEARCHES):
        scale = min(float(radial.typical_scale(distance**2)), largest_scale(model))
        level, softening = model.level + np.minimum(lift * scale**2, 1), max(scale * sigma.max() / _SHARPEST, 1)
        exact = LimitState(model.sign, level, scale * factor, at)
        event = _softened(model.sign, level, scale * factor, at, softening, y / scale) if softening > 1 else exact
        points = find_design_points(event, negligible)
        if (here := event.at(points[0])).value < -here.slope:
            points = _of_polyhedron(event, points)
        y, distance = scale * points[0], scale * length(points[0])
        here = event.at(points[0])
        is_on_surface = abs(exact.at(points[0]).value / softening - here.value) <= _NEAR_SURFACE * here.slope
        if is_on_surface and 1 / _NEAR_ENOUGH < radial.typical_scale(distance**2) / scale < _NEAR_ENOUGH:
            break
    return ScaledTail(at, scale, widened(model, scale), event, points, level if softening == 1 else None)


def _softened(sign: Floats, level: Floats, factor: Floats, at: Thresholds, softening: float, z: Floats) -> LimitState:
    """The event for a root of every term, with its surface moved to where the true one is, as seen from z.

    It has rounder edges. They suit Newton's method, and their curvature says more about the integrand's width.
    """

    def moved(shift: float) -> LimitState:
        log_size = at.log_size / softening + shift * (at.sign == -at.side)
        levels = level / softening + shift * (sign == at.side[0])
        return LimitState(sign, levels, factor / softening, Thresholds(at.sign, log_size, at.side))

    return moved(LimitState(sign, level, factor, at).at(z).value / softening - moved(0.0).at(z).value)


def _of_polyhedron(event: LimitState, failed: Floats) -> Floats:
    """For where Newton's method has failed: the nearest points at which one term outweighs each that holds it back."""
    holding = event.n_pushing + np.flatnonzero(event.level[event.n_pushing :] > -1e299)
    largest = np.argsort(-event.level[: event.n_pushing], kind="stable")[:_MOST_CORNERS]
    rows, level = event.rows, event.level
    found = (least_distance(rows[i] - rows[holding], level[holding] - level[i]) for i in largest if level[i] > -1e299)
    points = [point for point in found if point is not None]
    return np.array(sorted(points, key=length)) if points else failed


def nearer_edge(model: Model, at: Thresholds, *, stops_at_zero: bool) -> Thresholds:
    """The tail whose design points serve for this one: itself, unless it is a strip that lies beyond 0."""
    if not (stops_at_zero and at.sign[0] * at.side[0] < 0):
        return at
    balance = log_sum(model.level[model.sign == at.sign[0]]) - log_sum(model.level[model.sign != at.sign[0]])
    return at if balance > 0 else Thresholds(np.zeros(1), np.full(1, -np.inf), -at.side)


def log_unit_between(tail: ScaledTail, at: Thresholds) -> Floats:
    """Where terms cancel, lines matter whose terms have any size down to that of x. The unit is halfway."""
    log_unit = log_unit_at(tail.model, tail.design_points[0], at)
    return (np.minimum(log_unit, 700) + at.log_size) / 2 if tail.model.is_signed and at.sign[0] else log_unit


def vanishing_points(model: Model, radial: RadialLaw, at: Thresholds, tail: ScaledTail, negligible: float) -> Floats:
    """As a row, the likeliest y at which all terms are as small as x, unless its share of the density is negligible.

    With power tails this is what gives a sum of both signs a pole at 0.
    """
    main, none = tail.design_points[0], tail.design_points[:0]
    log_gain = float(log_unit_at(tail.model, main, at)[0] - at.log_size[0])

    def matters(distance: float) -> bool:
        log_masses = radial.log_marginal(np.array([distance, tail.distance]) ** 2, 1)
        return bool(log_masses[0] - log_masses[1] + log_gain > math.log(negligible))

    if not (model.is_signed and at.sign[0] and log_gain > _CANCELLING):
        return none
    sizes = replace(model, sign=np.ones(len(model.sign)))
    if not (matters(max(((model.level - at.log_size[0]) / model.covariance.sigma).max(), 0)) and sizes.is_monotone):
        return none
    small = scaled_tail(sizes, radial, Thresholds(np.ones(1), at.log_size, -np.ones(1)), negligible)
    points = small.scale * small.design_points[:1]
    # S = x needs a term of x's sign to be as large as x there, within half a standard deviation.
    largest = (model.level + model.covariance.factor @ points[0])[model.sign == at.sign[0]].max()
    is_on_surface = largest > at.log_size[0] - _CANCELLING - small.model.covariance.sigma.max() / 2
    return points if is_on_surface and points.any() and matters(length(points[0])) else none
