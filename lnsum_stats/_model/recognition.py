"""Find the Gaussian tree in a correlation matrix, hidden nodes included.

Along a tree -log|corr| is a distance. So the terms can be placed one by one, each where it branches off the path
between two earlier ones. The result is verified entry by entry.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import linalg

from .._kernels import Floats, native
from .forest import Forest

# The rounding that a correlation may have, and a misfit that no rounding explains.
_DOUBLE, _SIX_DIGITS, _HOPELESS = 1e-14, 1e-5, 1e-2
# Errors in the entries add up along a path, to this many times their own size.
_ACCUMULATION = 10
# Least squares costs n^3 for each of its steps.
_MOST_BALANCED, _BALANCING_STEPS = 1000, 8
_ENTRIES_PER_BATCH = 1 << 16


class Match(NamedTuple):
    """A forest, and unless it is exact to the rounding of a double, the matrix less the forest's own."""

    forest: Forest
    residual: Floats | None = None

    def change_of_variance(self, log_size: Floats, sign: Floats) -> float:
        """What the residual does, relatively, to the variance of the logarithms under weights like these."""
        if self.residual is None:
            return 0.0
        weights = sign * np.exp(log_size - log_size.max())
        changes, variance = (
            self.residual * np.outer(weights, weights),
            weights @ self.forest.times(weights[:, None])[:, 0],
        )
        # As the weights move, the changes stop cancelling, and add up at random.
        return float(
            (abs(changes.sum()) + 3 * np.linalg.norm(changes)) / max(variance, 1e-300) + abs(self.residual).max()
        )


def find_forest(corr: Floats, first: int) -> Match | None:
    """The forest whose correlations are these to within rounding. Term `first` becomes a root."""
    rough, misfit = _compare(corr, _grow(corr, first, _SIX_DIGITS), _SIX_DIGITS)
    if misfit <= _ACCUMULATION * _DOUBLE:
        return Match(rough.forest)
    # Edges that are too short or too weak for six digits may still be there.
    if misfit < _HOPELESS:
        fine, fine_misfit = _compare(corr, _grow(corr, first, _DOUBLE), _DOUBLE)
        if fine_misfit <= _ACCUMULATION * _DOUBLE:
            return Match(fine.forest)
    if misfit > _ACCUMULATION * _SIX_DIGITS:
        return None
    return _compare(corr, _balanced(rough, corr), np.inf)[0] if len(corr) <= _MOST_BALANCED else rough


def _balanced(match: Match, corr: Floats) -> Forest:
    """One step of least squares in log(rho). Each edge was placed from a few entries, and has their rounding."""
    forest, n = match.forest, len(corr)
    below = np.zeros((len(forest.parent), n))
    below[forest.node, np.arange(n)] = 1
    native.sweep_tree(forest.parent, np.ones(len(below)), below, True)
    below *= (forest.parent >= 0)[:, None]

    def change(steps: Floats) -> Floats:
        shared = (below.T * steps) @ below
        return (corr * (shared.diagonal() + shared.diagonal()[:, None] - 2 * shared)).ravel()

    def adjoint(entries: Floats) -> Floats:
        return 2 * ((below @ (corr * entries.reshape(n, n))) * (1 - below)).sum(axis=1)

    scale = (adjoint(corr) + 1e-6) ** -0.5
    jacobian: Any = linalg.LinearOperator(
        (n * n, len(below)), lambda v: change(scale * v), lambda v: scale * adjoint(v), dtype=np.float64
    )
    steps = scale * linalg.lsqr(jacobian, np.ravel(cast(Floats, match.residual)), iter_lim=_BALANCING_STEPS)[0]
    rho = np.minimum(forest.rho * np.exp(steps), (1 + forest.rho) / 2)
    return replace(forest, rho=rho, variance=(1 - rho) * (1 + rho))


def _compare(corr: Floats, forest: Forest, slack: float) -> tuple[Match, float]:
    """With the largest residual, or the first that the slack cannot explain."""
    n = len(corr)
    residual, misfit, batch = np.empty((n, n)), 0.0, max(_ENTRIES_PER_BATCH // n, 1)
    for start in range(0, n, batch):
        rows = slice(start, start + batch)
        residual[rows] = corr[rows] - forest.columns(np.arange(n)[rows]).T
        misfit = max(misfit, float(abs(residual[rows]).max()))
        if misfit > _ACCUMULATION * slack:
            break
    return Match(forest, residual), misfit


def _grow(corr: Floats, first: int, slack: float) -> Forest:
    order, nearest, witness, slope = (part.tolist() for part in native.nearest_terms(corr, first, slack))
    tree, node, sign = _Growing(), [0] * len(corr), [1.0] * len(corr)
    for t in order:
        p, q = nearest[t], witness[t]
        if p < 0:
            node[t] = tree.add(-1, 0.0)
            continue
        at, rho = node[p], abs(slope[t])
        if q >= 0:
            tp, pq, tq = abs(corr[t, p]), abs(corr[p, q]), abs(corr[t, q])
            blur = slack * (1 / tp + 1 / pq + 1 / tq)
            at, reached = tree.point(node[p], node[q], math.sqrt(tp * pq / tq), blur)
            rho /= reached if at == node[p] else rho * reached / tp
        is_on_the_tree = rho > 1 - (min(blur, _ACCUMULATION * slack) if at != node[p] else slack)
        node[t], sign[t] = at if is_on_the_tree else tree.add(at, rho), sign[p] * math.copysign(1, corr[t, p])
    # A node that splits an edge is newer than its child.
    by_depth = np.array(tree.top_down())
    position = np.append(np.argsort(by_depth), -1)
    rho = np.array(tree.rho)[by_depth]
    return Forest(position[np.array(tree.parent)[by_depth]], rho, (1 - rho) * (1 + rho), position[node], np.array(sign))


class _Growing:
    """Trees whose edges can be split."""

    def __init__(self) -> None:
        self.parent: list[int] = []
        self.rho: list[float] = []

    def add(self, parent: int, rho: float) -> int:
        self.parent.append(parent)
        self.rho.append(rho)
        return len(self.parent) - 1

    def _ancestors(self, node: int) -> list[int]:
        line = [node]
        while (node := self.parent[node]) >= 0:
            line.append(node)
        return line

    def point(self, start: int, end: int, corr: float, blur: float) -> tuple[int, float]:
        """The node on the path that has this correlation with `start`, within a relative `blur`, and its own."""
        up, down, reached = self._ancestors(start), self._ancestors(end), 1.0
        while up and down and up[-1] == down[-1]:
            up.pop(), down.pop()
        here = start
        # Each edge of the path is named by its lower end.
        for lower in up + down[::-1]:
            if reached <= corr * (1 + blur):
                break
            is_rising = lower == here
            if reached * self.rho[lower] < corr * (1 - blur):
                near, far = corr / reached, self.rho[lower] * reached / corr
                below, above = (near, far) if is_rising else (far, near)
                self.parent[lower], self.rho[lower] = self.add(self.parent[lower], above), below
                return self.parent[lower], corr
            here, reached = self.parent[lower] if is_rising else lower, reached * self.rho[lower]
        return here, reached

    def top_down(self) -> list[int]:
        """The nodes depth first, which keeps few messages alive at a time."""
        children: list[list[int]] = [[] for _ in range(len(self.parent) + 1)]
        for node, parent in enumerate(self.parent):
            children[parent].append(node)
        order, stack = [], children[-1][::-1]
        while stack:
            order.append(stack.pop())
            stack += children[order[-1]][::-1]
        return order
