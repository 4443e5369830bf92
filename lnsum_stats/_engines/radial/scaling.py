"""Each tail is reached at a typical scale. There it is a tail of a sum of lognormals, with the same design points."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..._model.covariance import Dense
from ..._model.model import Model
from ..._model.radial import RadialLaw
from ..._numerics.log_space import log_sum
from ..base import Thresholds
from ..lines.design_point import find_design_points
from ..lines.limit_state import LimitState, length
from ..lines.line_integral import log_unit_at

# Beyond this spread of the logarithms, levels and thresholds no longer matter, so a line can be moved in to it.
_WIDEST_SIGMA = 1e12
# A scale within this ratio of the typical one is good enough.
_NEAR_ENOUGH, _MOST_SEARCHES = 1.3, 4


class ScaledTail(NamedTuple):
    """`model` is that of the sum given the scale, and the design points are its own."""

    scale: float
    model: Model
    event: LimitState
    design_points: Floats


def largest_scale(model: Model) -> float:
    return _WIDEST_SIGMA / float(model.covariance.sigma.max())


def scaled_tail(
    model: Model, radial: RadialLaw, at: Thresholds, negligible: float, lift: Floats | float = 0.0
) -> ScaledTail:
    """For one threshold. `lift` is what `typical_levels` adds at a scale of 1."""
    factor, origin = model.covariance.factor, np.zeros(model.covariance.rank)
    gap, _, _, slope = LimitState(model.sign, model.level + lift, factor, at).at(origin)
    distance = max(-gap, 0) / max(slope, model.covariance.sigma.min() / 10)
    # Power tails leave more mass to a distant design point than normal ones do.
    negligible = math.exp(-min(radial.reach(negligible, 1) ** 2 / 2, 600))
    scale = 0.0
    for _ in range(_MOST_SEARCHES):
        typical = min(float(radial.typical_scale(distance**2)), largest_scale(model))
        if typical / _NEAR_ENOUGH < scale < typical * _NEAR_ENOUGH:
            break
        scale = typical
        event = LimitState(model.sign, model.level + np.minimum(lift * scale**2, 1), scale * factor, at)
        points = find_design_points(event, negligible)
        distance = scale * length(points[0])
    widened = replace(model, covariance=Dense(scale**2 * model.covariance.matrix, scale * factor))
    vars(widened).update(cone=model.cone, is_monotone=model.is_monotone, ends=model.ends)  # the same at any scale
    return ScaledTail(scale, widened, event, points)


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


def vanishing_point(
    model: Model, radial: RadialLaw, at: Thresholds, tail: ScaledTail, negligible: float
) -> Floats | None:
    """The likeliest y at which all terms are as small as x, if that adds more than a negligible share to the density.

    With power tails this is what gives a sum of both signs a pole at 0.
    """
    main, sizes = tail.design_points[0], replace(model, sign=np.ones(len(model.sign)))
    log_gain = float(log_unit_at(tail.model, main, at)[0] - at.log_size[0])

    def matters(distance: float) -> bool:
        log_masses = radial.log_marginal(np.array([distance, tail.scale * length(main)]) ** 2, 1)
        return bool(log_masses[0] - log_masses[1] + log_gain > math.log(negligible))

    if not (model.is_signed and at.sign[0] and log_gain > 0):
        return None
    if not matters(max(((model.level - at.log_size[0]) / model.covariance.sigma).max(), 0)):
        return None
    if not sizes.is_monotone:
        return None
    small = scaled_tail(sizes, radial, Thresholds(np.ones(1), at.log_size, -np.ones(1)), negligible)
    point = small.scale * small.design_points[0]
    return point if matters(length(point)) else None
