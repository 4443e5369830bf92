"""The line integral: parallel lines through z-space, on each of which the tail is a closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.radial import LineLaw
from ..._numerics import work
from ..._numerics.reductions import largest
from ..base import Question, Thresholds
from ..derivatives import Derivatives
from .line_derivatives import derivative_sums

# A strip is the difference of two tails, which need all their digits.
_STRIP_ACCURACY = 1e-14


@dataclass(frozen=True, eq=False)
class Lines:
    """Term i's exponent is base[i] + slope[i] t + loadings[i] . point, for standard normal t and point.

    Further rows, if any, define a partition of unity: these lines take 1 / sum(exp(row)) of the integrand.
    """

    sign: Floats  # the positive terms come first
    base: Floats
    slope: Floats
    loadings: Floats
    start: float = 0.0  # a guess of the root
    reach: float = 0.0  # if positive, the sum is not monotone, and every root with |t| < reach counts
    stops_at_zero: bool = False  # whether a tail that holds S = 0 ends there. For tails and densities.

    @property
    def dimension(self) -> int:
        return self.loadings.shape[1]

    @property
    def has_partition(self) -> bool:
        return len(self.base) > len(self.sign)

    @property
    def n_axes(self) -> int:
        """Of the points. A partition takes a first one for itself."""
        return self.dimension + self.has_partition

    @property
    def work_per_line(self) -> float:
        return work.per_line(*self.loadings.shape, all_roots=self.reach > 0)

    def sums(
        self,
        points: Any,
        at: Thresholds,
        log_unit: Floats,
        quantity: Question,
        accuracy: float,
        pointwise: Floats | None = None,
        rules: Floats | None = None,
        *,
        scale: Floats | None = None,
        student: LineLaw | None = None,
    ) -> tuple[Floats, Floats]:
        """Per threshold and block of points: a log scale, and the weighted sums of the columns over its exp.

        `points` are Sobol points, or a pair: those or an array of columns, and log weights.
        Each row of `rules` multiplies the weights, and gets its own sums, on an axis before the columns.
        Sizes are in units of exp(log_unit), which `in_natural_units` undoes.
        `pointwise` receives the log of each weighted value, by threshold, column and point.
        With a `scale` per point, t is that times a normal variable, or times one with the `student` law of line_law.h.
        Sobol points are multiplied by it too, and have one more leading axis, from which it was drawn.
        """
        if isinstance(quantity, Derivatives):
            return derivative_sums(self, points, at, log_unit, quantity, accuracy, rules)
        raw = native.line_integrals(
            points,
            self.loadings,
            self.base,
            self.slope,
            int(np.count_nonzero(self.sign > 0)),
            len(self.sign),
            rules,
            np.array([at.sign, at.log_size, at.side, log_unit]).T.copy(),
            self.start,
            self.reach,
            min(accuracy, _STRIP_ACCURACY) if self.stops_at_zero else accuracy,
            quantity,
            pointwise,
            scale,
            student,
            self.stops_at_zero,
        )
        return raw[..., 0, 0], raw[..., 0, 1:] if rules is None else raw[..., 1:]


def in_natural_units(log_value: Floats, log_unit: Floats, quantity: Question) -> Floats:
    """Undo the unit of `Lines.sums`."""
    log_value = log_value.copy()
    log_value[:, 1:] += quantity.power * log_unit[:, None]
    return log_value


def log_unit_at(model: Model, z: Floats, at: Thresholds) -> Floats:
    """The size of the largest term at z, or of the threshold."""
    return np.maximum(largest(model.level + model.covariance.factor.dot(z)), at.log_size)


def total_over_blocks(scale: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """Add up the result of `Lines.sums` over its blocks."""
    top, total = native.total_over_blocks(scale, sums if sums.ndim == 4 else sums[:, :, None])
    return top, total if sums.ndim == 4 else total[:, 0]


def log_of_sums(scale: Floats, sums: Floats) -> Floats:
    """A sum that is not positive counts as 0."""
    return scale[..., None] + np.log(sums, out=np.full(sums.shape, -np.inf), where=sums > 0)
