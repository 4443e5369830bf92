"""How accurate a value must be, given how far out in a tail it lies."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Floats

CONVOLUTION_RTOL = 1e-8
SAMPLING_RTOL = 1e-4
SMALLEST_RTOL = 1e-13

# The default for sampling relaxes tenfold between each of these pairs of tail probabilities.
_GRADE_DEPTHS = -np.log([5e-4, 1e-5, 5e-13, 1e-16])
_GRADE_DECADES = [0, 1, 1, 2]
# Beyond this only logarithms can be represented, so the tolerance applies to them.
_UNDERFLOW_DEPTH, UNDERFLOW_PROBIT = 745.0, 38.7
# Engines aim below the tolerance, to leave room for interpolation. Where work is cheap, far below.
_SAMPLING_MARGIN, _RULE_MARGIN = 0.6, 0.1


@dataclass(frozen=True)
class Tolerance:
    """A relative tolerance. If `graded`, it relaxes in the tails."""

    rtol: float
    graded: bool = False
    spare: float = 1.0  # the factor by which the engine can beat it at little cost

    def sharpened(self) -> "Tolerance":
        return Tolerance(max(self.rtol / self.spare, min(self.rtol, SMALLEST_RTOL)), self.graded)

    def allowed(self, log_tail: Floats | float) -> Floats:
        """The error above which a value gets a warning."""
        depth = np.minimum(-log_tail, 1e300)
        grade = 10 ** np.interp(depth, _GRADE_DEPTHS, _GRADE_DECADES) if self.graded else 1.0
        return self.rtol * np.where(depth > _UNDERFLOW_DEPTH, depth, grade)

    def aim(self, log_tail: Floats | float, *, sampled: bool = False) -> Floats:
        """The error at which an engine stops."""
        return self.allowed(log_tail) * (_SAMPLING_MARGIN if sampled else _RULE_MARGIN)


def sampling_tolerance(rtol: float | None) -> Tolerance:
    """A user's `rtol` holds everywhere. The default relaxes in the tails."""
    return Tolerance(SAMPLING_RTOL, graded=True) if rtol is None else Tolerance(rtol)
