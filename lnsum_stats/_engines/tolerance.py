"""How accurate a value must be, given how far out in a tail it lies."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels import Floats

CONVOLUTION_RTOL = 1e-8
SAMPLING_RTOL = 1e-4
SMALLEST_RTOL = 1e-13
# A tree's default holds down to this tail.
TREE_TAIL = 1e-5

# Beyond this only logarithms can be represented, so the tolerance applies to them.
_UNDERFLOW_DEPTH, UNDERFLOW_PROBIT = 745.0, 38.7
# Engines aim below the tolerance, to leave room for interpolation. Where work is cheap, far below.
_SAMPLING_MARGIN, _RULE_MARGIN = 0.6, 0.1

# Pairs of a tail probability and the factor by which the tolerance has relaxed there, outwards from a factor of 1.
Grading = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Tolerance:
    """A relative tolerance, which may relax in the tails: as a power of the probability between the grading's pairs."""

    rtol: float
    grading: Grading = ()
    spare: float = 1.0  # the factor by which the engine can beat it at little cost
    room: float = 1.0  # the factor by which a long sampled run may exceed its aim

    def sharpened(self) -> "Tolerance":
        return Tolerance(max(self.rtol / self.spare, min(self.rtol, SMALLEST_RTOL)), self.grading)

    def times(self, factor: float) -> "Tolerance":
        return replace(self, rtol=factor * self.rtol)

    def overridden(self, rtol: float | None) -> "Tolerance":
        """A user's `rtol` takes the place of a default, and holds at every depth."""
        return self if rtol is None else Tolerance(rtol, spare=self.spare)

    def allowed(self, log_tail: Floats | float) -> Floats:
        """The error above which a value gets a warning."""
        depth, factor = np.minimum(-log_tail, 1e300), 1.0
        if self.grading:
            log_tails, log_factors = np.log(self.grading).T
            factor = np.exp(np.interp(depth, -log_tails, log_factors))
        return self.rtol * np.where(depth > _UNDERFLOW_DEPTH, depth, factor)

    def aim(self, log_tail: Floats | float, *, sampled: bool = False) -> Floats:
        """The error at which an engine stops."""
        return self.allowed(log_tail) * (_SAMPLING_MARGIN if sampled else _RULE_MARGIN)


EXACT = Tolerance(CONVOLUTION_RTOL)
SAMPLED = Tolerance(SAMPLING_RTOL, ((5e-4, 1.0), (1e-5, 10.0), (5e-13, 10.0), (1e-16, 100.0)))


def tree_tolerance(rtol: float) -> Tolerance:
    """An error that is absolute grows as the tail shrinks, until it meets the default for sampling."""
    if rtol >= SAMPLING_RTOL:
        return SAMPLED
    far = [(tail, factor * SAMPLING_RTOL / rtol) for tail, factor in SAMPLED.grading[-2:]]
    return Tolerance(rtol, ((TREE_TAIL, 1.0), (TREE_TAIL / far[0][1], far[0][1]), *far))
