"""Sums, differences and products of independent variables, on the densities of their logarithms."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats
from ..._numerics.log_space import from_asinh, log_abs
from .table import Table, convolve, extend, parabola, tabulate

_LOG_2 = math.log(2)
# A table is held to its tolerance down to this far above its cut-off, and ever more loosely below.
GUARD_DEPTH = 28.0
# A summand this much narrower than the other cannot be resolved in the other's variable, so the integral runs
# over the narrow one. But not where the result is within its range: there the other is the one squeezed to a spike.
_NARROW = 1e-4
# Panels that lead from the scale of a difference down to where its density is flat, in log|x|.
_TOWARDS_ZERO = np.array([0.0, 2, 5, 10, 20, 40])

Density = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Positive:
    """A positive variable: the log-density of its log, and rough quantiles of its log at `Arithmetic.probits`."""

    table: Table
    marks: Floats
    error: float


@dataclass(frozen=True, eq=False)
class Signed:
    """A variable of either sign: per sign that has any mass, the log-density of log|x|.

    `marks` are rough quantiles of asinh(x / exp(log_knee)).
    """

    tables: dict[float, Table]
    marks: Floats
    log_knee: float
    error: float


def _to_asinh(sign: Floats, log_size: Floats, log_knee: float) -> Floats:
    ratio = log_size - log_knee
    return sign * np.where(ratio > 20, ratio + _LOG_2, np.arcsinh(np.exp(np.minimum(ratio, 20))))


def _either(y: Floats, chosen: NDArray[np.bool_], first: Density, second: Density) -> Floats:
    """`first` where chosen, and `second` elsewhere."""
    return np.piecewise(y, [chosen], [first, second]) if chosen.any() else second(y)


class Arithmetic:
    """Operations whose results hold down to log-densities of -depth, with this relative `tolerance` each."""

    def __init__(self, depth: float, tolerance: float) -> None:
        self.depth, self.tolerance = depth, tolerance
        self.failure = 0.0  # the largest error so far of an integral that did not converge
        reach = math.sqrt(2 * depth)
        outward = np.geomspace(2.2, reach, 1 + round(math.log(reach / 2.2) / 0.62))
        self.probits = np.concatenate([-outward[::-1], [0.0], outward])
        self.centre = len(outward)

    def _convolve(self, *tables: Any, **options: Any) -> Floats:
        logs, errors = convolve(*tables, **options)
        self.failure = max(self.failure, errors[logs > -self.depth].max(initial=0.0))
        return logs

    def lognormal(self, level: float, variance: float) -> Positive:
        sigma = math.sqrt(variance)
        edges = sigma * np.concatenate([3 * self.probits[:1], self.probits[::2], 3 * self.probits[-1:]])
        series = parabola(edges, -math.log(2 * math.pi * variance) / 2, 0.0, -1 / variance)
        return Positive(Table(edges, series, level), level + sigma * self.probits, 0.0)

    def add(self, a: Positive, b: Positive) -> Positive:
        """A + B. Each half of the integral runs over the smaller summand, where nothing cancels."""
        a, b = sorted([a, b], key=self._width)

        def part(first: Positive, second: Positive, y: Floats, hi: Floats) -> Floats:
            return y + self._convolve(first.table, second.table, y, sign=-1, power=-1, hi=hi)

        def density(y: Floats) -> Floats:
            if a is b:
                return part(a, a, y, y - _LOG_2) + _LOG_2
            return _either(
                y,
                (y > 2 * a.marks[-1] - a.marks[self.centre]) & self._is_narrow(a, b),
                lambda y: part(a, b, y, y),
                lambda y: np.logaddexp(part(a, b, y, y - _LOG_2), part(b, a, y, y - _LOG_2)),
            )

        return self._positive(density, np.logaddexp(a.marks, b.marks), math.hypot(a.error, b.error))

    def step(self, a: Positive, log_constant: float, variance: float) -> Positive:
        """(A + constant) exp(F), for a normal F with mean 0."""
        factor = self.lognormal(0.0, variance)
        marks = np.logaddexp(a.marks, log_constant)

        def density(y: Floats) -> Floats:
            if self._width(factor) > _NARROW * min(marks[self.centre + 1] - marks[self.centre - 1], 1e-1):
                return self._convolve(a.table, factor.table, log_constant, c=y, direction=-1)
            # Over v = -F, with log A = y + log(exp(v) - constant / exp(y)). The tilt exp(v) is a Jacobian.
            tilted, s = self.lognormal(variance, variance).table, log_constant - y
            return variance / 2 + self._convolve(tilted, a.table, s, sign=-1, c=y, power=-1, lo=s)

        return self._positive(density, marks + factor.marks, a.error)

    def subtract(self, a: Positive, b: Positive) -> Signed:
        """A - B. The integral runs over the smaller of the two."""
        log_knee = min(a.marks[self.centre], b.marks[self.centre])
        log_knee += math.log(min(1.0, max(self._width(a), self._width(b), 1e-15) / 4))

        def density(sign: float, y: Floats) -> Floats:
            larger, smaller = (a, b) if sign > 0 else (b, a)
            return y + _either(
                y,
                (y < 2 * larger.marks[0] - larger.marks[self.centre]) & self._is_narrow(larger, smaller),
                lambda y: self._convolve(larger.table, smaller.table, y, sign=-1, power=-1, lo=y),
                lambda y: self._convolve(smaller.table, larger.table, y, power=-1),
            )

        gap = a.marks - b.marks[::-1]
        log_size = np.maximum(a.marks, b.marks[::-1]) + log_abs(np.expm1(-abs(gap)))
        floor = min(max(a.marks[0], b.marks[0]), log_knee)
        probes = _to_asinh(np.sign(gap), log_size, log_knee)
        return self._signed(density, probes, log_knee, floor, math.hypot(a.error, b.error))

    def spread(self, a: Signed, variance: float) -> Signed:
        """A exp(F), for a normal F with mean 0."""
        factor = self.lognormal(0.0, variance)

        def density(sign: float, y: Floats) -> Floats:
            if sign not in a.tables:
                return np.full(len(y), -np.inf)
            # Over F, so that the long flat panel towards zero costs no digits.
            return self._convolve(factor.table, a.tables[sign], -np.inf, c=y, direction=-1)

        sign, log_size = from_asinh(a.marks, a.log_knee)
        probes = _to_asinh(sign, log_size + sign * factor.marks, a.log_knee)
        floor = min(table.edges[1] for table in a.tables.values()) + _TOWARDS_ZERO[-1] + factor.marks[0] - variance
        return self._signed(density, probes, a.log_knee, floor, a.error)

    def _width(self, a: Positive) -> float:
        return float(a.marks[self.centre + 1] - a.marks[self.centre - 1])

    def _is_narrow(self, a: Positive, b: Positive) -> bool:
        return self._width(a) < _NARROW * min(self._width(b), 1e-1)

    def _marks(self, density: Callable[[Floats], Floats], probes: Floats) -> tuple[Floats, float]:
        """Where the log-density has fallen by probit^2 / 2 from its peak, and that peak.

        The probes are quantiles under perfect dependence, so they enclose these points.
        """
        nudge = 8 * np.spacing(abs(probes).max()) * (np.arange(len(probes)) - self.centre)
        probes = np.maximum.accumulate(probes) + nudge
        for _ in range(30):
            grid = np.interp(np.arange(0, len(probes) - 0.9, 0.25), np.arange(len(probes)), probes)
            values = np.maximum(density(grid), -1e250)
            peak = int(values.argmax())
            root_depth = np.sqrt(2 * (values[peak] - values)) * np.sign(np.arange(len(grid)) - peak)
            marks = np.interp(self.probits, np.maximum.accumulate(root_depth), grid)
            # Try again if the grid was too coarse to see the peak, or ran over a cliff next to the last mark.
            neighbours = root_depth[max(peak - 1, 0) : peak + 2]
            inner = np.flatnonzero(abs(root_depth) <= self.probits[-1])
            ends = [max(inner[0] - 1, 0), min(inner[-1] + 1, len(grid) - 1)]
            if abs(neighbours).max() < 3 and abs(root_depth[ends]).max() < 2 * self.probits[-1]:
                break
            far = abs(root_depth[ends]) >= 2 * self.probits[-1]
            marks[[0, -1]] = np.where(far, grid[ends], marks[[0, -1]])
            probes = np.maximum.accumulate(marks) + nudge
        return np.maximum.accumulate(marks) + nudge, float(values[peak])

    def _tolerance(self, fall: Floats) -> Floats:
        """For values that lie `fall` below the peak. Deep down, only the logarithm's digits count."""
        slack = np.clip(fall - (self.depth - GUARD_DEPTH), 0, 50)
        return self.tolerance * np.exp(slack) * np.maximum(1, fall - 800)

    def _positive(self, density: Callable[[Floats], Floats], probes: Floats, error: float) -> Positive:
        marks, peak = self._marks(density, probes)
        table, excess = tabulate(density, marks, lambda y, values: self._tolerance(peak - values))
        return Positive(extend(table), marks, math.hypot(error, excess * self.tolerance))

    def _signed(
        self, density: Callable[[float, Floats], Floats], probes: Floats, log_knee: float, floor: float, error: float
    ) -> Signed:
        def log_jacobian(y: Floats) -> Floats:
            """From a density in log|x| to one in asinh."""
            return np.logaddexp(0, 2 * (log_knee - y)) / 2

        def asinh_density(w: Floats) -> Floats:
            y = np.maximum(from_asinh(w, log_knee)[1], floor - _TOWARDS_ZERO[-1])
            values = log_jacobian(y)
            values[w >= 0] += density(1.0, y[w >= 0])
            values[w < 0] += density(-1.0, y[w < 0])
            return values

        marks, peak = self._marks(asinh_density, probes)
        signs, log_sizes = from_asinh(marks, log_knee)
        tables = {}
        for sign in {-1.0, 1.0} & set(signs):
            edges = log_sizes[signs == sign]
            crosses_zero = signs[0] != signs[-1]
            if crosses_zero:
                start = min(log_knee, edges.max() - 1)
                inward = np.append(start - _TOWARDS_ZERO, min(floor, start) - _TOWARDS_ZERO[-1])
                edges = np.append(edges[edges > start + 0.01], inward)
            table, excess = tabulate(
                lambda y, sign=sign: density(sign, y),  # type: ignore[misc]
                np.unique(edges),
                lambda y, values: self._tolerance(peak - values - log_jacobian(y)),
            )
            tables[sign] = extend(table, flat_density_at_zero=crosses_zero)
            error = math.hypot(error, excess * self.tolerance)
        return Signed(tables, marks, log_knee, error)
