"""The constants of the poster's Theorem 1, ties included.

At the minimiser x = -cov terms, with terms = theta exp(level + x). Each iterated logarithm of theta, in turn,
sets a complementarity problem among the terms still undecided. A term starts to grow at that order,
or decays for good, or ties and stays for the next order. Those that tie to the end have finite limits.
"""

import numpy as np
from scipy import linalg

from ..._kernels import Floats
from ..._model.support import non_negative_least_squares
from .saddle import Exponent, find_saddle

# Closer calls than this are ties. They would be decided only at a log theta above its inverse.
_TIE = 1e-9


def expansion(level: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Vectors v_j by column, and v_0, such that x = -cov (sum_j v_j log_j theta + v_0) + o(1)."""
    n = len(level)
    growing, tied, log_rate = np.zeros(n, bool), np.ones(n, bool), np.zeros(n)
    target, columns = -np.ones(n), []

    def given_growing() -> tuple[Floats, Floats]:
        """The regression of the tied terms on the growing ones, and a factor of what is left."""
        regression = np.linalg.solve(cov[np.ix_(growing, growing)], cov[np.ix_(growing, tied)]).T
        return regression, np.linalg.cholesky(cov[np.ix_(tied, tied)] - regression @ cov[np.ix_(growing, tied)])

    def complete(v: Floats, x: Floats) -> Floats:
        """Set v on the growing terms so that -cov v equals x there."""
        v[growing] = np.linalg.solve(cov[np.ix_(growing, growing)], -(x + cov @ v)[growing])
        return v

    while target.any():
        v = np.zeros(n)
        if tied.any():
            regression, factor = given_growing()
            excess = regression @ target[growing] - target[tied]
            v[tied] = non_negative_least_squares(factor.T, linalg.solve_triangular(factor, excess, lower=True))
        columns.append(complete(v, target))
        starts = tied & (v > _TIE * abs(v).max())
        tied &= ~starts & (-cov @ v > target - _TIE)
        growing |= starts
        log_rate[starts], target = np.log(v[starts]), starts.astype(float)
    x, v = log_rate - level, np.zeros(n)
    if tied.any():
        regression, factor = given_growing()
        h = Exponent(level[tied] + regression @ x[growing], factor)
        v[tied] = h.terms(find_saddle(h))
    return np.column_stack(columns), complete(v, x)
