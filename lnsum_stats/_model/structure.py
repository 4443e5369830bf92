"""Recognise the covariances under which the sum is a chain of one-dimensional convolutions."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .covariance import Covariance, Equicorrelated
from .limits import EXACT_ROUNDING


@dataclass(frozen=True, eq=False)
class SharedFactor:
    """exp(F) times a sum of independent terms. F has variance `shared`, which may be zero.

    If all terms have one sign, one of them may have no variance of its own.
    """

    sign: Floats
    level: Floats
    own: Floats
    shared: float


@dataclass(frozen=True, eq=False)
class Walk:
    """Terms of one sign along a random walk, in the order of time. `steps` are the variances of its increments."""

    sign: float
    level: Floats
    steps: Floats


Structure = SharedFactor | Walk


def find_structure(sign: Floats, level: Floats, covariance: Covariance) -> Structure | None:
    """The structure that the covariance has to within rounding, if any."""
    one_sign = sign[0] == sign[-1]
    variance = covariance.sigma**2
    shared = _shared_variance(covariance)
    if shared is not None:
        own = variance - shared
        own[abs(own) <= EXACT_ROUNDING * variance] = 0.0
        if (own >= 0).all() and (own == 0).sum() <= one_sign:
            return SharedFactor(sign, level, own, shared)
    if one_sign and not isinstance(covariance, Equicorrelated):
        expected = np.minimum.outer(variance, variance)
        order = np.argsort(variance)
        steps = np.diff(variance[order], prepend=0.0)
        if (steps > 0).all() and (abs(covariance.matrix - expected) <= EXACT_ROUNDING * expected).all():
            return Walk(float(sign[0]), level[order], steps)
    return None


def _shared_variance(covariance: Covariance) -> float | None:
    """The one non-negative value that all entries off the diagonal have."""
    sigma = covariance.sigma
    if len(sigma) == 1:
        return 0.0
    if isinstance(covariance, Equicorrelated):
        alike = len(sigma) == 2 or covariance.rho == 0 or np.ptp(sigma) <= EXACT_ROUNDING * sigma[0]
        return covariance.rho * sigma[0] * sigma[1] if alike and covariance.rho >= 0 else None
    slack, first = EXACT_ROUNDING * sigma[:, None] * sigma, float(covariance.matrix[0, 1])
    np.fill_diagonal(slack, np.inf)
    for shared in 0.0, first:
        if shared >= 0 and abs(first - shared) <= slack[0, 1] and (abs(covariance.matrix - shared) <= slack).all():
            return shared
    return None
