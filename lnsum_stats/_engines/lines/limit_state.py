"""A tail of the sum, as a region in the space of independent standard normals z."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..base import Thresholds


class Local(NamedTuple):
    """An event at one point."""

    value: float
    shares: Floats
    gradient: Floats
    slope: float  # the length of the gradient


class LimitState:
    """The tail {z: g(z) > 0}, for the limit-state function g.

    That is log(terms that push outwards) - log(terms that hold back). The threshold counts as a constant term.
    """

    def __init__(self, sign: Floats, level: Floats, factor: Floats, at: Thresholds) -> None:
        holds = np.concatenate([sign, -at.sign[:1]]) * at.side[0] <= 0
        order = holds.argsort(kind="stable")
        self.rows = np.concatenate([factor, np.zeros((1, factor.shape[1]))]).take(order, axis=0)
        self.level = np.concatenate([level, [max(at.log_size[0], -1e300)]])[order]
        self.n_pushing = len(holds) - int(np.count_nonzero(holds))
        self.parts = slice(0, self.n_pushing), slice(self.n_pushing, None)
        self._signs = 1.0 - 2.0 * holds[order]
        self._last: tuple[bytes, Local] | None = None

    @classmethod
    def of(cls, model: Model, at: Thresholds) -> "LimitState":
        return cls(model.sign, model.level, model.covariance.factor, at)

    def measure(self, z: Floats, only: Floats | None = None) -> tuple[Floats, Floats]:
        """For each row of z: g, and each term's share of its part. `only` adds to the exponents."""
        values = z.dot(self.rows.T)
        if only is not None:
            values += only
        return native.log_ratios(values, self.level, self.n_pushing), values

    def gradient(self, shares: Floats) -> Floats:
        return (shares * self._signs).dot(self.rows)

    def at(self, z: Floats) -> Local:
        """The last point is remembered, because the search and the placing of a rule all ask about the mode."""
        last, key = self._last, z.tobytes()
        if last is None or last[0] != key:
            g, shares = self.measure(z[None])
            gradient = self.gradient(shares[0])
            last = self._last = key, Local(g[0], shares[0], gradient, length(gradient))
        return last[1]

    def centred_rows(self, shares: Floats) -> tuple[Floats, Floats]:
        """Rows R and weights w such that the Hessian of g at one point is R' diag(w) R."""
        rows = [self.rows[part] - shares[part].dot(self.rows[part]) for part in self.parts]
        return np.concatenate(rows), shares * self._signs


def length(vector: Floats) -> float:
    """`numpy.linalg.norm` at a third of its overhead."""
    return math.sqrt(vector.dot(vector))
