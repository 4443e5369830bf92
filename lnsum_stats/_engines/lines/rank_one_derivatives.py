"""The columns of a `Derivatives` question for a sum of rank one, whose whole space is one line."""

import numpy as np

from ..._kernels import native
from ..._model.model import Model
from ..._numerics.log_space import log_abs
from ..base import Integrals, Thresholds
from ..derivatives import Derivatives
from .line_derivatives import derivative_sums
from .line_integral import Lines

# Of the kernel's roots, and of its closed forms there.
_ROOT_ACCURACY, _ROUNDING = 1e-14, 1e-12
# Next to a stationary point the highest order loses about this many times what the density does.
_AMPLIFICATION = 10.0
# Roots this much further out than the tail's carry less than exp(-45) of it.
_REACH = 9.5


def rank_one_derivatives(model: Model, at: Thresholds, question: Derivatives, density: Integrals) -> Integrals:
    """`density` is the answer to that question, which gives the scales and the rounding error."""
    slope, (log_tail, log_density) = model.covariance.factor[:, 0], density.log_value.T
    slope = slope * np.sign(model.sign[0] * slope[0])
    reach = 0.0 if model.is_monotone else np.sqrt(-2 * max(log_tail.min(), -1e12)) + _REACH + 2 * abs(slope).max()
    line = Lines(model.sign, model.level, slope, np.zeros((len(slope), 1)), 0.0, reach)
    log_unit = np.fmax(at.log_size, log_tail - log_density)
    copies = np.zeros((1, native.LANES)), np.full(native.LANES, -np.log(native.LANES))
    scale, sums = derivative_sums(line, copies, at, log_unit, question, _ROOT_ACCURACY, None)
    log_value = scale + log_abs(sums[:, 0])
    log_value[:, 1:] += question.power * log_unit[:, None]
    error = np.broadcast_to(_ROUNDING + _AMPLIFICATION * density.error[:, 1:], log_value.shape).copy()
    return Integrals(log_value, error, density.evaluations, density.rule, sign=np.sign(sums[:, 0]))
