"""A tail of the sum, as a region in the space of independent standard normals z."""

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .engine import Thresholds


class Event:
    """The tail {z: gap(z) > 0}, where gap = log(terms that push outwards) - log(terms that hold back).

    The threshold counts as a term that does not vary.
    """

    def __init__(self, sign: Floats, level: Floats, factor: Floats, at: Thresholds) -> None:
        side = at.side[0]
        level, factor = np.append(level, max(at.log_size[0], -1e300)), np.vstack([factor, np.zeros(factor.shape[1])])
        pushes = np.append(sign * side > 0, at.sign[0] * side < 0)
        self.rows = np.vstack([factor[pushes], factor[~pushes]])
        self.level = np.append(level[pushes], level[~pushes])
        self.n_pushing = int(pushes.sum())
        self.parts = slice(0, self.n_pushing), slice(self.n_pushing, None)

    @classmethod
    def of(cls, model: Model, at: Thresholds) -> "Event":
        return cls(model.sign, model.level, model.covariance.factor, at)

    def measure(self, z: Floats, only: Floats | None = None) -> tuple[Floats, Floats]:
        """For each row of z: the gap, and each term's share of its part. `only` adds to the exponents."""
        exponents = z @ self.rows.T + self.level
        if only is not None:
            exponents += only
        logs = []
        for part in self.parts:
            shares = exponents[:, part]
            top = shares.max(axis=1, keepdims=True)
            np.exp(shares - top, out=shares)
            total = shares.sum(axis=1, keepdims=True)
            shares /= total
            logs.append(top + np.log(total))
        return (logs[0] - logs[1])[:, 0], exponents

    def gradient(self, shares: Floats) -> Floats:
        pushing, holding = self.parts
        return shares[..., pushing] @ self.rows[pushing] - shares[..., holding] @ self.rows[holding]

    def centred_rows(self, shares: Floats) -> tuple[Floats, Floats]:
        """Rows R and weights w such that the Hessian of the gap at one point is R' diag(w) R."""
        rows = np.vstack([self.rows[part] - shares[part] @ self.rows[part] for part in self.parts])
        return rows, np.where(np.arange(len(shares)) < self.n_pushing, shares, -shares)
