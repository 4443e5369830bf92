"""Iterated adaptive Gauss-Legendre quadrature, for integrands with power tails and sharp edges at known places.

On each axis, every feature has a centre and a width, which may depend on the outer coordinates. It owns the cell in
which it is the nearest, and there the variable is asinh((y - centre) / width), which resolves all scales alike.
At a singularity the distance is width |sinh(u / k)|^k instead, which makes a k-th root of it smooth.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._kernels import Floats
from .bisection import bisect
from .refinement import Approximation, Approximations

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# From weighted values to their sum, and to their last six coefficients in orthonormal Legendre polynomials.
_DEGREES = np.append(0, np.arange(_ORDER - 6, _ORDER))
_RULES = (legendre.legvander(_NODES, _ORDER - 1)[:, _DEGREES] * np.sqrt(2 * _DEGREES + 1)).T
# For singularities at a distance of pi / 2, the first intervals' length in the mapped variable is this over the
# logarithm of the accuracy that they need. Further than _SMOOTH from the mass, they grow in proportion.
_DEPTH_TIMES_LENGTH, _SMOOTH = 38.0, 1.5
# A feature is narrow below this share of the scale on which the main peak varies there.
_NARROW = 0.05
# An error that does not halve in so many rounds is rounding, which only grows as the nodes near a singularity.
_PLATEAU = 3
_POINTS_PER_CALL = 1 << 14


class Axis(NamedTuple):
    """With a column per outer point, and a row per feature. The first is the main peak, and an absent one has an
    infinite width."""

    centres: Floats
    widths: Floats
    lo: Floats
    hi: Floats
    importance: Floats  # roughly the share of the integrals near each outer point
    importance_of_jumps: Floats  # the same, of just those integrands that have jumps
    singularities: Floats | None = None  # further centres, infinite if absent
    power: int = 1  # their k


# From points by column to the logs of positive integrands: by row of the result, column, and point.
Integrand = Callable[[Floats], Floats]
# From the outer coordinates, by column, to the next axis.
Axes = Callable[[Floats], Axis]


def approximations(
    integrand: Integrand, axes: Axes, dimension: int, sizes: Callable[[Floats], Floats], rtol: float, most_points: float
) -> Approximations:
    """The first aims at `rtol`, relative to the `sizes` of the integrals. Another is needed only if that misses."""
    while most_points > 0:
        run = _Run(integrand, axes, dimension, sizes, rtol, most_points)
        value, error = run.integrate(np.empty((0, 1)), np.zeros(1))
        value, error = value.reshape(len(run.scale), -1), error.reshape(len(run.scale), -1)
        excess = yield Approximation(run.scale, value, run.count, error)
        if not run.converged:
            return
        rtol, most_points = rtol / (2 * min(excess, 10)), most_points / 2 - run.count


class _Run:
    """Breadth first, so that the first call of the integrand covers the whole domain and gives the size."""

    def __init__(
        self,
        integrand: Integrand,
        axes: Axes,
        dimension: int,
        sizes: Callable[[Floats], Floats],
        rtol: float,
        most_points: float,
    ) -> None:
        self._integrand, self._axes, self._dimension, self._sizes = integrand, axes, dimension, sizes
        self._rtol, self._most_points = rtol / dimension, most_points
        self.scale, self.count, self._size = np.zeros(0), 0, np.array([1e-290])
        self.converged = True

    def integrate(self, outer: Floats, log_weight: Floats) -> tuple[Floats, Floats]:
        """Per integrand and outer point: the weighted integral over the other axes, and its error."""

        def rule(intervals: Floats) -> Floats:
            owner = intervals[0].astype(int)
            value, error, inherited = self._apply_rule(outer[:, owner], log_weight[owner], intervals[1:])
            return np.array([value, np.where(error > inherited, error, 0), error + inherited])

        def allowed(totals: Floats) -> Floats:
            """A batch may have the share of the error that it has of the integral."""
            size = self._sizes(totals[0].reshape(len(self.scale), -1)).ravel()
            self._size = np.maximum(self._size, size)
            return self._rtol * (0.02 + (size / self._size).max()) * self._size

        first = _first_intervals(self._axes(outer), self._rtol)
        intervals, parts, converged = bisect(rule, first, allowed, self._may_go_on)
        self.converged &= converged
        owner = intervals[0].astype(int)
        values, errors = np.array([[np.bincount(owner, row, len(log_weight)) for row in part] for part in parts[::2]])
        return values, errors

    def _may_go_on(self, _: Floats, excesses: list[float]) -> bool:
        is_plateau = len(excesses) > _PLATEAU and excesses[-1] > max(excesses[-1 - _PLATEAU : -1]) / 2
        return self.count <= self._most_points and not is_plateau

    def _apply_rule(self, outer: Floats, log_weight: Floats, intervals: Floats) -> tuple[Floats, Floats, Floats]:
        """Per integrand and interval: the integral, the error of the rule, and that of the values under it."""
        if len(outer) + 1 < self._dimension:
            values, errors = self.integrate(*_nodes(outer, log_weight, intervals))
            return *_sum_and_error(values), errors.reshape(len(errors), -1, _ORDER).sum(axis=2)
        scales, parts, step = [], [], _POINTS_PER_CALL // _ORDER
        for first in range(0, len(log_weight), step):
            batch = slice(first, first + step)
            points, log_weights = _nodes(outer[:, batch], log_weight[batch], intervals[:, batch])
            logs = self._integrand(points) + log_weights
            scales.append(logs[:, 0].max(axis=1))
            logs -= scales[-1][:, None, None]
            parts.append(np.array(_sum_and_error(np.exp(logs.clip(-650, 650, logs), logs))))
            self.count += len(log_weights)
        self.scale = self.scale if self.scale.size else np.max(scales, axis=0)
        factors = np.exp(np.minimum(np.array(scales) - self.scale, 50))[..., None, None]
        value, error = np.concatenate(
            [part * factor for part, factor in zip(parts, factors, strict=True)], axis=-1
        ).reshape(2, -1, len(log_weight))
        return value, error, np.zeros_like(error)


def _cells(axis: Axis) -> tuple[NDArray[np.intp], Floats]:
    """The outer point that owns each, and rows of: its feature's centre, width and k, and its ends from that centre."""
    centres, widths, lo, hi = axis.centres, axis.widths, axis.lo, axis.hi
    if axis.singularities is not None:
        centres, widths = (
            np.vstack([centres, axis.singularities]),
            np.vstack([widths, np.zeros_like(axis.singularities)]),
        )
    is_present = (widths < np.inf) & (lo <= centres) & (centres <= hi)
    left, right = np.where(is_present, lo, np.inf), np.where(is_present, hi, -np.inf)
    # Two features are equally near, counting their widths as a second coordinate, at one point.
    for i, j in combinations(np.flatnonzero(is_present.any(axis=1)), 2):
        if not (both := (is_present[i] & is_present[j]).nonzero()[0]).size:
            continue
        apart, first, second = centres[j, both] - centres[i, both], widths[i, both], widths[j, both]
        with np.errstate(all="ignore"):
            border = centres[i, both] + apart / 2 + (second - first) * (second + first) / (2 * apart)
        border = np.where(apart == 0, np.where(second < first, -np.inf, np.inf), border)
        for lower, upper, where in (i, j, apart >= 0), (j, i, apart < 0):
            right[lower, both[where]] = np.minimum(right[lower, both[where]], border[where])
            left[upper, both[where]] = np.maximum(left[upper, both[where]], border[where])
    found = (left < right).nonzero()
    owner, centre, width = found[1], centres[found], widths[found]
    power = np.where(width > 0, 1, axis.power)
    if (own := np.flatnonzero(width == 0)).size:  # a singularity is as wide as the way to the next feature
        distances = np.hypot(centres[:, owner[own]] - centre[own], widths[:, owner[own]])
        width[own] = distances.min(axis=0, where=distances > 0, initial=np.inf)
    return owner, np.array([centre, width, power, left[found] - centre, right[found] - centre])


def _first_intervals(axis: Axis, rtol: float) -> Floats:
    """Rows of: the outer point that owns each, its feature's centre, width and k, its middle and its half length.

    They are shortest where the mass is, which for a narrow feature is far from its centre on both sides.
    """
    owner, (centre, width, power, left, right) = _cells(axis)
    scale = np.hypot(axis.widths[0, owner], centre - axis.centres[0, owner])
    is_narrow = width < _NARROW * scale
    # If rounding a jump changes nothing that counts, a breakpoint is enough.
    width = np.where(is_narrow & (width * axis.importance_of_jumps[owner] < rtol * scale), scale, width)
    distances = np.array([left, right, is_narrow * scale]) / width
    *ends, mass = np.copysign(power * np.arcsinh(abs(distances) ** (1 / power)), distances)
    middle = np.where(is_narrow | (power > 1), np.clip(0, *ends), ends[1])
    start, stop = np.array([ends[0], middle]), np.array([middle, ends[1]])
    anchor = np.clip([-mass, mass], start, stop).ravel()
    start, stop = (np.arcsinh((end.ravel() - anchor) / _SMOOTH) for end in (start, stop))
    depth = np.tile(np.log(np.maximum(axis.importance / rtol, 2))[owner], 2)
    counts = np.ceil((stop - start) * depth * (_SMOOTH / _DEPTH_TIMES_LENGTH)).astype(int)
    part = np.arange(len(counts)).repeat(counts)
    index, step = np.arange(len(part)) - (np.cumsum(counts) - counts)[part], (stop - start)[part] / counts[part]
    a, b = (anchor[part] + _SMOOTH * np.sinh(start[part] + step * (index + end)) for end in (0, 1))
    cell = part % len(owner)
    return np.array([owner[cell], centre[cell], width[cell], power[cell], (a + b) / 2, (b - a) / 2])


def _nodes(outer: Floats, log_weight: Floats, intervals: Floats) -> tuple[Floats, Floats]:
    centre, width, power, middle, half = intervals[:, :, None]
    growth = np.exp((middle + half * _NODES) / power)
    decay = 1 / growth
    if power.max() > 1:
        width = width * abs((growth - decay) / 2) ** (power - 1)
    points = np.empty((len(outer) + 1, len(log_weight), _ORDER))
    points[:-1], points[-1] = outer[:, :, None], centre + width / 2 * (growth - decay)
    log_weights = log_weight[:, None] + np.log(width / 2 * half * _WEIGHTS * (growth + decay))
    return points.reshape(len(points), -1), log_weights.ravel()


def _sum_and_error(weighted: Floats) -> tuple[Floats, Floats]:
    """The rule's error is of degree 2 * _ORDER, and the coefficients' decay is followed most of the way there.

    Pairs of them, and the slowest decay between pairs, are seldom small by chance (Berntsen and Espelid 1991).
    """
    sums = _RULES @ weighted.reshape(*weighted.shape[:-1], -1, _ORDER).swapaxes(-1, -2)
    first, second, third = np.moveaxis(abs(sums[..., 1::2, :]) + abs(sums[..., 2::2, :]) + 1e-300, -2, 0)
    decay = np.maximum(second / np.maximum(first, second), third / np.maximum(second, third))
    return sums[..., 0, :], np.maximum(first * decay**2, np.maximum(second * decay, third)) * decay**5
