"""Adaptive quadrature of a function about which nothing is known, such as a user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

# A closed rule, since a jump can hide between the end of a cell and the outermost node of Gauss's.
_ORDER = 16
_NODES = chebyshev.chebpts2(_ORDER)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1))
# The last coefficients estimate the error. A jump keeps them large, wherever it lies.
_LAST = _TO_SERIES[-4:]
# Relative widths: of the narrowest cell whose nodes are distinct, and of one that a single point could fill.
_NARROWEST, _POINT = 1e-14, 1e-9


class Integral(NamedTuple):
    value: Any
    gross: float  # of the absolute value
    error: float


def integrate(
    function: Callable[[NDArray], NDArray], edges: NDArray, rtol: float, atol: float, most_cells: int
) -> Integral:
    """Halves the worst cells until the error is below `atol`, or below `rtol` of the gross integral.

    `function` maps a vector to a real or complex one. It may be infinite or nan at isolated points.
    """

    def cells_between(left: NDArray, right: NDArray) -> list[NDArray]:
        half, middle = (right - left) / 2, (right + left) / 2
        values = function((middle[:, None] + half[:, None] * _NODES).ravel()).reshape(-1, _ORDER)
        is_odd = ~np.isfinite(values)
        is_isolated = (is_odd.sum(axis=1) == 1) | (half < _POINT * (1 + abs(middle)))
        values = half[:, None] * np.where(is_odd & is_isolated[:, None], 0, values)
        with np.errstate(invalid="ignore", over="ignore"):
            return [left, right, values @ _WEIGHTS, abs(values) @ _WEIGHTS, abs(values @ _LAST.T).sum(axis=1)]

    cells = cells_between(edges[:-1], edges[1:])
    while True:
        left, right, value, gross, error = cells
        target = max(atol, rtol * gross.sum())
        split = (error > target / len(error)) & (right - left > _NARROWEST * (1 + abs(left)))
        if not error.sum() > target or not split.any() or len(error) > most_cells:
            with np.errstate(invalid="ignore"):
                return Integral(value.sum(), gross.sum(), error.sum())
        middle = (left[split] + right[split]) / 2
        halves = cells_between(np.append(left[split], middle), np.append(middle, right[split]))
        cells = [np.append(old[~split], new) for old, new in zip(cells, halves, strict=True)]
