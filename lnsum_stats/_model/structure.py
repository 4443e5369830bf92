"""Recognise the covariances under which the sum is a chain of one-dimensional convolutions."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .._numerics.reductions import smallest
from .covariance import Covariance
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
    one_sign, variance = sign[0] == sign[-1], covariance.sigma**2
    shared = covariance.shared_variance() if len(sign) > 1 else 0.0
    if shared is not None:
        own = variance - shared
        own[abs(own) <= EXACT_ROUNDING * variance] = 0.0
        if smallest(own) >= 0 and len(own) - np.count_nonzero(own) <= one_sign:
            return SharedFactor(sign, level, own, shared)
    if one_sign and covariance.is_walk():
        order = np.argsort(variance)
        steps = np.diff(variance[order], prepend=0.0)
        if (steps > 0).all():
            return Walk(float(sign[0]), level[order], steps)
    return None
