"""Where the integrand across the lines changes abruptly.

Far out, each side of S = x is its largest term, so the surface is a polyhedron, rounded where terms tie. With some
outer coordinates fixed, the integral over the others is smooth except at the vertices of that section.
"""

from itertools import combinations

import numpy as np

from ..._kernels import Floats
from ..lines.line_integral import Lines

# A tie counts unless another term is larger by this much, in logarithms.
_DOMINANT = 2.0
# A tie is felt over this change of its logarithms. The logistic function has its poles at a distance of pi.
_ROUNDING = 3.0
# A larger condition number counts as infinite.
SINGULAR = 1e10


def exponents(lines: Lines, sign: float, log_size: float) -> tuple[Floats, Floats, Floats]:
    """The signs, bases and rows of S - x, with t last. The threshold is a term that does not vary."""
    n = len(lines.sign) + (sign != 0)
    rows = np.vstack([np.column_stack([lines.loadings, lines.slope]), np.zeros(lines.dimension + 1)])
    return np.append(lines.sign, -sign)[:n], np.append(lines.base, log_size)[:n], rows[:n]


class Edges:
    """On the axis after `n_outer` others, for the threshold sign * exp(log_size)."""

    def __init__(self, lines: Lines, sign: float, log_size: float, n_outer: int) -> None:
        signs, self._base, rows = exponents(lines, sign, log_size)
        n, self._outer = len(signs), rows[:, :n_outer]
        # The unknowns are the free coordinates, t, and the level at which the terms tie.
        free = np.column_stack([rows[:, n_outer:] / (unit := abs(rows).max()), -np.ones(n)])
        ties = np.array(list(combinations(range(n), free.shape[1])), int).reshape(-1, free.shape[1])
        ties = ties[np.ptp(signs[ties], axis=1) > 0]
        if len(ties):
            sizes = np.linalg.svd(free[ties], compute_uv=False)
            ties = ties[sizes[:, -1] * SINGULAR > sizes[:, 0]]
        # Per tie, the linear maps from the fixed parts of the exponents to the unknowns, and to each term's excess.
        solution = -np.linalg.inv(free[ties]) @ np.eye(n)[ties]
        self._position, self._excess = solution[:, 0] / unit, np.eye(n) + free @ solution
        self._width = _ROUNDING * abs(self._position).max(axis=1)

    def at(self, outer: Floats) -> tuple[Floats, Floats]:
        """Centres and widths, with a column per outer point."""
        fixed = self._base[:, None] + self._outer @ outer
        slack = _DOMINANT + 1e-9 * abs(fixed).max(axis=0)
        is_vertex = (self._excess @ fixed).max(axis=1) < slack
        return self._position @ fixed, np.where(is_vertex, self._width[:, None], np.inf)
