"""A log-density as Chebyshev panels, and the integral that combines two of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._kernels import Floats, native
from ..._numerics.log_space import EPS

_TERMS = native.TABLE_TERMS
_NODES = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
# Value, slope and curvature of a series at t = -1 and at t = 1.
_AT_ENDS = np.array([[chebyshev.chebval(t, chebyshev.chebder(np.eye(_TERMS), k)) for k in range(3)] for t in (-1, 1)])

_MAX_PANELS, _MAX_ROUNDS = 160, 48
_INTEGRAL_TOLERANCE = 1e-13
_LOOSEST = 1e-5


def _gauss_rule() -> Floats:
    nodes, weights = legendre.leggauss(native.NODES)
    degrees = np.arange(native.NODES - 2, native.NODES)
    null_rules = legendre.legvander(nodes, native.NODES - 1).T[degrees] * weights * np.sqrt(2 * degrees + 1)[:, None]
    return np.vstack([nodes, weights, null_rules])


_RULE = _gauss_rule()


@dataclass(frozen=True, eq=False)
class Table:
    """A function of y - origin on the panels between `edges`, and log(0) outside them.

    The origin lets a very narrow density keep its digits.
    """

    edges: Floats
    series: Floats
    origin: float = 0.0

    def __call__(self, y: Floats) -> Floats:
        y = y - self.origin
        panel = np.clip(np.searchsorted(self.edges, y) - 1, 0, len(self.series) - 1)
        lo, hi = self.edges[panel], self.edges[panel + 1]
        t = np.clip((2 * y - lo - hi) / (hi - lo), -1, 1)
        values = chebyshev.chebval(t, self.series[panel].T, tensor=False)
        return np.where((y < self.edges[0]) | (y > self.edges[-1]), -np.inf, values)


def parabola(edges: Floats, value: float, slope: float, curvature: float, at: float = 0.0) -> Floats:
    """The series, on each panel, of the parabola with these derivatives at `at`."""
    half = np.diff(edges) / 2
    middle = edges[:-1] + half - at
    series = np.zeros((len(half), _TERMS))
    series[:, 2] = curvature * half**2 / 4
    series[:, 1] = (slope + curvature * middle) * half
    series[:, 0] = value + middle * (slope + curvature * middle / 2) + series[:, 2]
    return series


ONE = Table(np.array([-1e300, 1e300]), np.zeros((1, _TERMS)))


def convolve(
    a: Table,
    b: Table,
    s: Floats | float,
    *,
    sign: float = 1.0,
    c: Floats | float = 0.0,
    direction: float = 1.0,
    power: float = 0.0,
    lo: Floats | float = -np.inf,
    hi: Floats | float = np.inf,
) -> tuple[Floats, Floats]:
    """log of the integral of exp(a(v) + b(c + direction u) + power u) over lo < v < hi, and its error.

    Here u = log|exp(s) + sign exp(v)|. If `sign` is negative, the range must lie on one side of s.
    The error is zero where the kernel converged. It is relative, and past underflow relative to the logarithm.
    """
    arguments = np.empty((np.broadcast(s, c, lo, hi).size, 4))
    arguments[:, 0] = np.maximum(s - a.origin, -1e300)
    arguments[:, 1] = c + (direction * a.origin - b.origin)
    arguments[:, 2] = lo - a.origin
    arguments[:, 3] = hi - a.origin
    result = native.convolve(
        a.edges, a.series, b.edges, b.series, sign, direction, power, _INTEGRAL_TOLERANCE, arguments, _RULE
    )
    logs, error = result.T
    return logs + power * a.origin, np.where(error < _INTEGRAL_TOLERANCE, 0, error / np.clip(-logs - 700, 1, 1e300))


def tabulate(
    function: Callable[[Floats], Floats], edges: Floats, tolerance: Callable[[Floats, Floats], Floats]
) -> tuple[Table, float]:
    """Bisect panels until the last coefficients are below `tolerance(y, value)` or lost in rounding.

    Also returns the error that remains, in units of the tolerance.
    """
    lo, hi = edges[:-1], edges[1:]
    done: list[tuple[Floats, Floats, Floats]] = []
    excess, count = 0.0, len(lo)
    for round_ in range(_MAX_ROUNDS):
        middle, half = (lo + hi) / 2, (hi - lo) / 2
        y = middle[:, None] + half[:, None] * _NODES
        values = function(y.ravel()).reshape(y.shape)
        finite = np.isfinite(values).all(axis=1)
        alive = np.isfinite(values).any(axis=1)
        values[~finite] = 0.0
        series = values @ _TO_SERIES
        error = abs(series[:, -2:]).sum(axis=1)
        wanted = np.minimum(tolerance(y, values).min(axis=1), np.maximum(_LOOSEST, -1e-9 * values.max(axis=1)))
        rounding = 4 * EPS * (abs(values).max(axis=1) + (1 + abs(middle)) * np.ptp(values, axis=1) / half)
        split = alive & (~finite | (error > wanted + rounding)) & (half > 64 * EPS * (1 + abs(middle)))
        count += int(split.sum())
        if count > _MAX_PANELS or round_ == _MAX_ROUNDS - 1:
            split[:] = False
        keep = finite & ~split
        done.append((lo[keep], hi[keep], series[keep]))
        excess = max(excess, (error / wanted)[keep].max(initial=0.0))
        if not split.any():
            break
        lo, hi = np.append(lo[split], middle[split]), np.append(middle[split], hi[split])
    lo, hi, series = (np.concatenate(parts) for parts in zip(*done, strict=True))
    if not len(lo):
        return Table(edges[[0, -1]], parabola(edges[[0, -1]], -1e290, 0, 0)), np.inf
    order = np.argsort(lo)
    return Table(np.append(lo[order], hi.max()), series[order]), excess


def extend(table: Table, *, flat_density_at_zero: bool = False) -> Table:
    """Continue both ends as falling parabolas, so that later integrals meet no cliff.

    A density of log|x| whose density in x is flat at zero continues to the left with slope 1.
    """
    edges, series = table.edges, table.series
    outer_edges, outer_series = [], []
    for end, outward in (0, -1), (-1, 1):
        half = abs(edges[end] - edges[end - outward]) / 2
        value, slope, curvature = _AT_ENDS[end] @ series[end] / half ** np.arange(3)
        if flat_density_at_zero and outward < 0:
            slope, curvature, width = 1.0, 0.0, 2000.0
        else:
            slope = outward * min(outward * slope, -0.1 / half)
            curvature, width = min(curvature, 0.0), min(2 * (abs(value) + 50) / abs(slope), 1e9)
        outer_edges.append(edges[end] + outward * width)
        outer_series.append(parabola(np.sort([edges[end], outer_edges[-1]]), value, slope, curvature, edges[end]))
    edges = np.concatenate([outer_edges[:1], edges, outer_edges[1:]])
    return Table(edges, np.vstack([outer_series[0], series, outer_series[1]]))
