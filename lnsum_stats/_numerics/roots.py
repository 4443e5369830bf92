"""Safeguarded Newton iteration for many increasing functions at once."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats
from .log_space import EPS

# After this many steps every other one bisects, and 64 bisections exhaust the doubles.
_TRUSTED_STEPS = 12


def _halfway(lo: Floats, hi: Floats) -> Floats:
    """The double with as many doubles below it in the bracket as above."""
    rank = sum(np.where(x < 0, -1, 1) * (abs(x).view(np.int64) // 2) for x in (lo, hi))
    return np.sign(rank) * np.abs(rank).view(float)


def find_roots(
    function: Callable[[Floats, NDArray[np.intp]], tuple[Floats, Floats]], lo: Floats, hi: Floats, start: Floats
) -> Floats:
    """The root in each bracket. `function(t, which)` gives values and slopes, with a value of 0 within rounding."""
    roots, which = start.copy(), np.arange(len(start))
    for iteration in range(_TRUSTED_STEPS + 2 * 66):
        if not which.size:
            break
        t = roots[which]
        value, slope = function(t, which)
        lo, hi = np.where(value < 0, t, lo), np.where(value < 0, hi, t)
        middle = _halfway(lo, hi)
        with np.errstate(all="ignore"):
            newton = t - value / slope
            done = (value == 0) | (middle <= lo) | (middle >= hi)
            done |= (abs(newton - t) <= EPS * abs(t)) & np.isfinite(slope)
        trusted = (lo < newton) & (newton < hi) & (iteration < _TRUSTED_STEPS or iteration % 2 == 1)
        roots[which] = np.where(done, t, np.where(trusted, newton, middle))
        which, lo, hi = which[~done], lo[~done], hi[~done]
    return roots
