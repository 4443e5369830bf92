"""The covariance of an estimate, and the parameters that the data leave undetermined."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .scoring import SUSPECT, Slope

# A quadratic loses 2 at two standard errors. Outside this range the likelihood is far from one.
_QUADRATIC_LOSS = 0.5, 8.0
# The squared cosine with a direction from which a parameter takes part in it.
_INVOLVED = 1e-3
# Where the gradient has a larger error than this, in standard errors, its differences are worse than the scores.
_TOO_NOISY = 0.05
# In standard errors.
_AT_BOUND = 1e-6


class Uncertainty(NamedTuple):
    covariance: Floats
    confounded: list[int]  # positions
    is_concave: bool  # False if the likelihood was seen to curve upwards


def uncertainty(top: Slope) -> Uncertainty:
    """The inverse of the observed information, widened by the numerical error of the estimate."""
    values, noise = top.values[~top.is_flat], top.point.noise
    # Each row is one standard error along a principal direction.
    axes = top.vectors.T[~top.is_flat] / np.sqrt(values)[:, None]
    is_doubtful = np.array(
        [value < SUSPECT and not _is_quadratic(top, axis) for value, axis in zip(values, axes, strict=True)], bool
    )
    # Errors of the likelihood and of its scores move the maximum by this many standard errors along each axis.
    drift = np.hypot(noise, top.error / np.sqrt(values))
    information = _observed_information(top, axes, drift, ~is_doubtful & (drift < _TOO_NOISY))
    is_concave = bool((np.linalg.eigvalsh(information) > 0).all())
    inverse = np.linalg.inv(information) if is_concave else np.eye(len(axes))
    spread = np.zeros((len(axes), len(top.free)))
    spread[:, top.free] = axes * top.units
    covariance = spread.T @ (inverse + np.diag(drift**2)) @ spread

    def involved(directions: Floats) -> NDArray[np.intp]:
        return np.flatnonzero(top.free)[(directions**2).sum(axis=1) > _INVOLVED]

    flat = top.vectors[:, top.is_flat]
    unknown = involved(flat)
    covariance[unknown] = covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    confounded = involved(np.hstack([flat, top.vectors[:, ~top.is_flat][:, is_doubtful]]))
    return Uncertainty(covariance, confounded.tolist(), is_concave)


def _is_quadratic(top: Slope, axis: Floats) -> bool:
    """On the sides that are in range, if any."""
    sides = [x for x in (top.moved(2 * axis), top.moved(-2 * axis)) if top.likelihood.admits(x)]
    least, most = _QUADRATIC_LOSS
    return bool(sides) and all(least < -top.gain(top.likelihood.at(x)) < most for x in sides)


def _observed_information(top: Slope, axes: Floats, drift: Floats, is_wanted: NDArray[np.bool_]) -> Floats:
    """Along the axes, by one difference of the gradient each. The scores' estimate, the identity, fills the gaps.

    It stands throughout at an edge, where the gradient need not vanish and the curvature says little.
    """
    information, likelihood = np.eye(len(axes)), top.likelihood
    lengths = 3 * np.sqrt(drift)
    if (np.minimum(-top.lo, top.hi) < _AT_BOUND).any():
        return information
    for k in np.flatnonzero(is_wanted):
        point = likelihood.at(top.moved(lengths[k] * axes[k]))
        if point is None:
            return np.eye(len(axes))
        gradient = likelihood.scores(point).values[top.free].sum(axis=1) * top.units
        information[k, is_wanted] = axes[is_wanted] @ (top.gradient - gradient) / lengths[k]
    return (information + information.T) / 2
