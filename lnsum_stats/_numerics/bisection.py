"""Adaptive quadrature by halving the worst cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._kernels import Floats
from .refinement import Approximation, Approximations, refine

# A closed rule, since a jump can hide between the end of a cell and the outermost node of Gauss's.
_ORDER = 16
_NODES = chebyshev.chebpts2(_ORDER)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDER - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1))
# The last coefficients estimate the error. A jump keeps them large, wherever it lies.
_LAST = _TO_SERIES[-4:]
# Relative half lengths: of the narrowest cell whose nodes are distinct, and of one that a single point could fill.
_NARROWEST, _POINT = 5e-15, 1e-9


class Bisected(NamedTuple):
    cells: Floats
    parts: NDArray  # what the rule gave for them
    converged: bool


def bisect(
    rule: Callable[[Floats], NDArray],
    cells: Floats,
    allowed: Callable[[NDArray], Floats],
    may_go_on: Callable[[Floats, list[float]], bool],
) -> Bisected:
    """Each cell is a column that ends with its middle and half length.

    `rule(cells)` is by part, integrand and cell. The parts are the integral, its error, and any others.
    `allowed` maps their totals to the error at which to stop, per integrand.
    `may_go_on` gets the cells, and each round's error over what is allowed.
    """
    parts, limit = rule(cells), np.empty(0)

    def approximations() -> Approximations:
        nonlocal cells, parts, limit
        excesses = []
        while True:
            totals = parts.sum(axis=2)
            limit = np.maximum(allowed(totals), 1e-289)
            excesses.append((yield Approximation(np.zeros(1), totals[:1], 0, totals[1:2].real)))
            shares = (parts[1].real / limit[:, None]).max(axis=0)
            shares[cells[-1] < _NARROWEST * (1 + abs(cells[-2]))] = 0
            if not (shares.sum() > 0.5 and may_go_on(cells, excesses)):
                return
            # The best cells are kept, as long as they leave half of the error to the others.
            ordered = np.sort(shares)
            split = np.flatnonzero(shares >= ordered[(np.cumsum(ordered) > 0.5).argmax()])
            halves = np.tile(cells[:, split], 2)
            halves[-1] /= 2
            halves[-2] += halves[-1] * np.repeat([-1, 1], split.size)
            new = rule(halves)
            cells, parts = (np.append(a, b[..., split.size :], axis=-1) for a, b in ((cells, halves), (parts, new)))
            cells[:, split], parts[..., split] = halves[:, : split.size], new[..., : split.size]

    converged = refine(approximations(), lambda _: limit[None], lambda *_: 1.0).converged
    return Bisected(cells, parts, bool(converged[0]))


class Integral(NamedTuple):
    value: Any
    gross: float  # of the absolute value
    error: float


def integrate(
    function: Callable[[NDArray], NDArray], edges: NDArray, rtol: float, atol: float, most_cells: int
) -> Integral:
    """Of a function about which nothing is known, to within `atol`, or `rtol` of the gross integral.

    `function` maps a vector to a real or complex one. It may be infinite or nan at isolated points.
    """

    def rule(cells: Floats) -> NDArray:
        middle, half = cells
        values = function((middle[:, None] + half[:, None] * _NODES).ravel()).reshape(-1, _ORDER)
        is_odd = ~np.isfinite(values)
        is_isolated = (is_odd.sum(axis=1) == 1) | (half < _POINT * (1 + abs(middle)))
        values = half[:, None] * np.where(is_odd & is_isolated[:, None], 0, values)
        return np.array([[values @ _WEIGHTS], [abs(values @ _LAST.T).sum(axis=1)], [abs(values) @ _WEIGHTS]])

    def allowed(totals: NDArray) -> Floats:
        return np.fmax(atol, rtol * totals[2].real)

    first = np.array([edges[1:] + edges[:-1], edges[1:] - edges[:-1]]) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        parts = bisect(rule, first, allowed, lambda cells, _: cells.shape[1] <= most_cells).parts
        value, error, gross = parts.sum(axis=(1, 2))
    return Integral(value, gross.real, error.real)
