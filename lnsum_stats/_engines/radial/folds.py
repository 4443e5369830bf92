"""Where a surface S = x that is not monotone turns back along an axis, so that the integrand across it is singular.

With the outer coordinates fixed, the signed terms and the threshold add up to 0 at a fold, and so do their derivatives
along each inner coordinate. These equations are linear in the terms. With one more term than equations they have a
closed form, so Newton's method starts from that of every such subset.
"""

from itertools import combinations

import numpy as np

from ..._kernels import Floats
from ..._numerics.log_space import EPS
from ..lines.line_integral import Lines
from .edges import SINGULAR, exponents

# In logarithms: a subset is not tried if another term is this much larger, and no step changes a term by more.
_DOMINANT, _LONGEST_STEP = 12.0, 3.0
# Next to a double root Newton's method only halves the distance.
_MOST_STEPS = 40
# Relative to the exponents: equations that hold this well are solved, and folds this near each other are one.
_SOLVED, _SAME = 1e-13, 1e-9


class Folds:
    """On the axis after `n_outer` others, for the threshold sign * exp(log_size)."""

    def __init__(self, lines: Lines, sign: float, log_size: float, n_outer: int) -> None:
        signs, self._base, rows = exponents(lines, sign, log_size)
        self._unit, n = abs(rows).max(), len(signs)
        self._outer, self._free = rows[:, :n_outer], rows[:, n_outer:] / self._unit
        equations = np.vstack([np.ones(n), self._free[:, 1:].T]) * signs
        size, ties, subsets = len(equations), np.column_stack([self._free, -np.ones(n)]), []
        for subset in map(list, combinations(range(n), size + 1)):
            if max(np.linalg.cond(ties[subset]), np.linalg.cond(equations[:, subset[1:]])) > SINGULAR:
                continue
            # Each equation then sets one term of the subset against its first.
            reduced = np.linalg.solve(equations[:, subset[1:]], equations)
            reduced[abs(reduced) * SINGULAR < 1] = 0
            if (reduced.min(axis=1) < 0).all():
                sizes = np.log(np.append(1, abs(reduced[:, subset[0]])) + 1 / SINGULAR)
                inverse = np.linalg.inv(ties[subset])
                subsets.append((reduced, inverse @ sizes, inverse @ np.eye(n)[subset]))
        self._subsets = [np.array(part) for part in zip(*subsets, strict=True)]

    def at(self, outer: Floats) -> Floats:
        """By row, the folds for each outer point, in order. Those that it lacks are infinite."""
        if not self._subsets:
            return np.empty((0, outer.shape[1]))
        reduced, at_origin, per_exponent = self._subsets
        fixed = self._base + outer.T @ self._outer.T
        starts = at_origin[:, None] - fixed @ per_exponent.swapaxes(1, 2)
        logs = fixed + starts[..., :-1] @ self._free.T
        subset, point = (logs.max(axis=2) - starts[..., -1] < _DOMINANT + np.log(abs(reduced).max())).nonzero()
        found = np.full(starts.shape[:2], np.inf)
        found[subset, point] = starts[subset, point, 0] + self._newton(logs[subset, point], reduced[subset])
        found.sort(axis=0)
        with np.errstate(invalid="ignore"):
            found[1:][np.diff(found, axis=0) < _SAME * (1 + abs(fixed).max(axis=1))] = np.inf
        found.sort(axis=0)
        return found[np.isfinite(found).any(axis=1)] / self._unit

    def _newton(self, logs: Floats, equations: Floats) -> Floats:
        """The move along the axis from each row of exponents. It takes the log of both sides of each equation."""
        moves, result = np.zeros(len(logs)), np.full(len(logs), np.inf)
        logs, active = logs - logs.max(axis=1, keepdims=True), np.arange(len(logs))
        sides = np.stack([np.maximum(equations, 0), np.maximum(-equations, 0)])
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            terms = sides * np.exp(logs)[:, None]
            totals = terms.sum(axis=3, keepdims=True) + 1e-300
            miss, jacobian = np.log(totals[1] / totals[0]), (terms[0] / totals[0] - terms[1] / totals[1]) @ self._free
            jacobian[is_lost := abs(np.linalg.det(jacobian)) < EPS] = np.eye(jacobian.shape[1])
            step = np.linalg.solve(jacobian, miss)[..., 0]
            change = step @ self._free.T
            damping = _LONGEST_STEP / np.maximum(np.ptp(change, axis=1), _LONGEST_STEP)
            logs, moves = logs + damping[:, None] * change, moves + damping * step[:, 0]
            logs -= logs.max(axis=1, keepdims=True)
            is_solved = abs(miss).max(axis=(1, 2)) < _SOLVED
            result[active[is_solved]], rest = moves[is_solved], ~(is_solved | is_lost)
            logs, moves, active, sides = logs[rest], moves[rest], active[rest], sides[:, rest]
        return result
