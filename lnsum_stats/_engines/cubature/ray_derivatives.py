"""The columns of a `Derivatives` question on rays: gradient.h's closed forms, with a radial weight and own slopes."""

from dataclasses import dataclass

import numpy as np

from ..._kernels import Floats
from ..derivatives import Derivatives

# Of a row's logarithm in the unit of the sum: no product of two overflows.
_LARGEST_LOG_ROW = 150.0


@dataclass(frozen=True, eq=False)
class Rays:
    """At the distance r along a ray, term i has X = origin[i] + slopes[i] r. Rays run along every last axis."""

    question: Derivatives
    origin: Floats
    slopes: Floats
    log_unit: float

    def tail_columns(self, r: Floats, mass: Floats) -> Floats:
        """At order 0. The tail on each ray is a quadrature rule, with the distances `r` and the weights `mass`."""
        x, size = self._rows(r)
        size *= mass
        return np.concatenate([size.sum(axis=1), (size * x).sum(axis=1) / self.question.sigma[:, None]])

    def density_columns(self, root: Floats, shift: Floats, rank: int, sign: float) -> Floats:
        """At a higher order, over the ray's density. Its weight is r^(rank - 1) exp(-(r + shift)^2 / 2)."""
        question, slopes = self.question, self.slopes
        x, size = (array[:, 0] for array in self._rows(root[None]))
        terms = sign * np.exp((question.term_level - self.log_unit + self.origin)[:, None] + slopes * root)
        rate, second, third = ((terms * slopes**power).sum(axis=0) for power in (1, 2, 3))
        second, third = second / rate, third / rate
        lag, bend = (rank - 1) / root - shift - root - second, -(rank - 1) / root**2 - 1

        def polynomial(slope: Floats) -> tuple[Floats | float, Floats | float]:
            """In the slope of log W, with its derivative."""
            if question.order < 3:
                return (1.0, 0.0) if question.order == 1 else ((lag + slope) / rate, 1 / rate)
            value = (lag + slope) * (lag + slope - second) + bend - third + second**2
            return value / rate**2, (2 * (lag + slope) - second) / rate**2

        a = question.of_rows(slopes)
        if question.pairs:
            first, other = np.tril_indices(len(a))
            return size[first] * size[other] * polynomial(a[first] + a[other])[0]
        value, change = polynomial(a)
        return np.concatenate([size * value, size * (x * value + a * change) / question.sigma[:, None]])

    def _rows(self, r: Floats) -> tuple[Floats, Floats]:
        """X and W of each row of the question, at each row of distances."""
        question = self.question
        x = question.of_rows(self.origin)[:, None, None] + question.of_rows(self.slopes)[:, None] * r
        return x, np.exp(np.minimum(x + (question.level - self.log_unit)[:, None, None], _LARGEST_LOG_ROW))
