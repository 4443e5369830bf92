"""The estimate with its covariance, and the parameters that the data leave undetermined."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .likelihood import Likelihood, Point
from .scoring import Slope, climb

# The search starts again, this often at most, where a profile shows a higher point.
_MOST_RESTARTS = 5
# Below this eigenvalue of the scores' correlation matrix, a direction is a ridge, and its profile is checked.
_RIDGE = 0.05
# At two standard errors a parabola loses the first. Below the second, a profile's flatter side sets the error, down to
# the third. Outside the range, the profile is too far from a parabola for any standard error to describe it.
_PARABOLA_LOSS, _SKEWED_LOSS, _LEAST_LOSS = 2.0, 1.6, 0.05
_QUADRATIC_LOSSES = 1.0, 12.0
# The squared cosine with a direction from which a parameter takes part in it.
_INVOLVED = 1e-3
# Of an eigenvalue.
_ROUNDING = 1e-12
# In standard errors: the error of a gradient whose differences are worse than the scores, and the width of a bound.
_TOO_NOISY, _AT_BOUND = 0.05, 1e-6


class Maximum(NamedTuple):
    point: Point
    covariance: Floats
    confounded: list[int]  # positions
    success: bool


def maximise(likelihood: Likelihood) -> Maximum:
    start = likelihood.start
    for _ in range(_MOST_RESTARTS):
        top, converged = climb(likelihood, start)
        # Each row is one standard error along a principal direction, from the weakest that is not flat.
        values = top.values[~top.is_flat]
        axes = top.vectors.T[~top.is_flat] / np.sqrt(values)[:, None]
        profiles = [_profile(top, axes, k) for k in np.flatnonzero(values < _RIDGE).tolist()]
        start = max((point for sides in profiles for point, _ in sides), key=top.gain, default=top.point)
        if is_top := top.gain(start) < top.point.negligible:
            break
    widening, is_doubtful = np.ones(len(axes)), np.zeros(len(axes), bool)
    for k, sides in enumerate(profiles):
        losses = [loss for _, loss in sides]
        is_doubtful[k] = not losses or min(losses) < _QUADRATIC_LOSSES[0] or max(losses) > _QUADRATIC_LOSSES[1]
        if losses and min(losses) < _SKEWED_LOSS:
            widening[k] = _PARABOLA_LOSS / max(min(losses), _LEAST_LOSS)
    # Errors of the likelihood and of its scores move the maximum by this many standard errors along each axis.
    drift = np.hypot(top.point.noise, top.error / np.sqrt(values))
    information = _observed_information(top, axes, drift, ~is_doubtful & (widening == 1) & (drift < _TOO_NOISY))
    is_concave = bool((np.linalg.eigvalsh(information) > 0).all())
    variance = (np.linalg.inv(information) if is_concave else np.eye(len(axes))) + np.diag(widening - 1 + drift**2)
    confounded = _involved(top, np.vstack([top.vectors.T[top.is_flat], top.vectors.T[~top.is_flat][is_doubtful]]))
    covariance = _in_parameters(top, axes, variance)
    return Maximum(top.point, covariance, confounded.tolist(), bool(converged and is_top and is_concave))


def _profile(top: Slope, axes: Floats, k: int) -> list[tuple[Point, float]]:
    """Two standard errors along axis k, on each side that is in range: the best point across it, and its loss."""
    found, across = [], axes[k + 1 :]
    for step in 2 * axes[k], -2 * axes[k]:
        if (point := top.likelihood.at(top.moved(step))) is None:
            continue
        bent = top.likelihood.at(top.moved(step + across @ top.pull(point) @ across))
        point = max(point, bent or point, key=top.gain)
        # What a further step of scoring would gain.
        scores = across * top.units @ top.likelihood.scores(point).values[top.free]
        rest = scores.sum(axis=1) @ np.linalg.lstsq(scores.T, np.ones(len(point.logs)), rcond=None)[0] / 2
        found.append((point, -top.gain(point) - rest))
    return found


def _observed_information(top: Slope, axes: Floats, drift: Floats, is_wanted: NDArray[np.bool_]) -> Floats:
    """Along the axes, by one difference of the gradient each. The scores' estimate, the identity, fills the gaps.

    It stands throughout at an edge, where the gradient need not vanish and the curvature says little.
    """
    information, likelihood = np.eye(len(axes)), top.likelihood
    top.remove_fences()
    if (np.minimum(-top.lo, top.hi) < _AT_BOUND).any():
        return information
    for k in np.flatnonzero(is_wanted):
        length = 3 * np.sqrt(drift[k])
        if (point := likelihood.at(top.moved(length * axes[k]))) is None:
            return np.eye(len(axes))
        gradient = likelihood.scores(point).values[top.free].sum(axis=1) * top.units
        information[k, is_wanted] = axes[is_wanted] @ (top.gradient - gradient) / length
    return (information + information.T) / 2


def _involved(top: Slope, directions: Floats) -> NDArray[np.intp]:
    return np.flatnonzero(top.free)[(directions**2).sum(axis=0) > _INVOLVED]


def _in_parameters(top: Slope, axes: Floats, variance: Floats) -> Floats:
    """The covariance, from that along the axes. A parameter's slight part in a flat direction counts as well."""
    flat = top.vectors.T[top.is_flat]
    long_axes = flat / np.sqrt(np.maximum(top.values[top.is_flat], max(top.error**2, _ROUNDING)))[:, None]
    covariance, unknown = np.zeros((len(top.free),) * 2), _involved(top, flat)
    in_units = axes.T @ variance @ axes + long_axes.T @ long_axes
    covariance[np.ix_(top.free, top.free)] = in_units * np.outer(top.units, top.units)
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    return covariance
