"""Iterated adaptive Gauss-Legendre quadrature, for integrands with power tails and sharp edges at known places.

On each axis, every feature has a centre and a width, which may depend on the outer coordinates. It owns the cell in
which it is the nearest, and there the variable is asinh((y - centre) / width), which resolves all scales alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._kernels import Floats
from .refinement import Approximation, Approximations

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# From weighted values to two pairs of orthonormal Legendre coefficients: the last, and the pair four degrees before.
_DEGREES = _ORDER - np.array([1, 2, 5, 6])
_NULL_RULES = legendre.legvander(_NODES, _ORDER - 1)[:, _DEGREES] * np.sqrt(2 * _DEGREES + 1)
# The first intervals are this long in the mapped variable, which suits singularities at a distance of pi / 2.
# Beyond _SMOOTH only a tail is left, and they grow.
_LENGTH, _SMOOTH = 2.6, 5.0
_MOST_ROUNDS = 60
_POINTS_PER_CALL = 1 << 14


class Axis(NamedTuple):
    """With a row per outer point. A feature with an infinite width is absent."""

    centres: Floats
    widths: Floats
    lo: Floats
    hi: Floats


# From points by column to the logs of some positive integrands, by row.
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
        excess = yield Approximation(np.array([run.scale]), value.T, run.count, error.T)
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
        self.scale, self.count, self._size = -np.inf, 0, np.array([1e-290])

    def integrate(self, outer: Floats, log_weight: Floats) -> tuple[Floats, Floats]:
        """Per integrand and outer point: the weighted integral over the other axes, and its error."""
        owner, intervals = _first_intervals(self._axes(outer))
        sums, allowed = 0.0, None
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            value, error, inherited = self._apply_rule(outer[:, owner], log_weight[owner], intervals)
            size = self._sizes(value.sum(axis=1))
            self._size = np.maximum(self._size, size)
            # A batch may have the share of the error that it has of the integral.
            allowed = self._rtol * (0.02 + (size / self._size).max()) if allowed is None else allowed
            excess = (np.where(error > inherited, error, 0) / self._size[:, None]).max(axis=0)
            order = np.argsort(excess, kind="stable")
            spent = np.cumsum(excess[order])
            is_last = spent[-1] <= allowed or not rounds_left or self.count > self._most_points
            n_done = len(order) if is_last else int(np.searchsorted(spent, allowed / 2))
            done, split = order[:n_done], order[n_done:]
            both = np.concatenate([value, error + inherited])[:, done]
            sums = sums + np.array([np.bincount(owner[done], row, len(log_weight)) for row in both])
            if is_last:
                break
            allowed -= spent[n_done - 1] if n_done else 0.0
            owner, intervals = owner[split].repeat(2), intervals[:, split].repeat(2, axis=1)
            intervals[3] /= 2
            intervals[2] += intervals[3] * np.tile([-1, 1], len(split))
        values, errors = np.split(np.asarray(sums), 2)
        return values, errors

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
            scales.append(logs[0].max())
            parts.append(np.array(_sum_and_error(np.exp(np.clip(logs - scales[-1], -650, 650)))))
            self.count += len(log_weights)
        self.scale = max(scales) if self.scale == -np.inf else self.scale
        factors = np.exp(np.minimum(np.array(scales) - self.scale, 50))
        value, error = np.concatenate([part * factor for part, factor in zip(parts, factors, strict=True)], axis=2)
        return value, error, np.zeros_like(error)


def _first_intervals(axis: Axis) -> tuple[NDArray[np.intp], Floats]:
    """The outer point that owns each, and rows of: its feature's centre and width, its middle and its half length."""
    centres, widths, lo, hi = axis
    is_present = (widths < (hi - lo)[:, None] * 10) & (lo[:, None] <= centres) & (centres <= hi[:, None])
    order = np.argsort(~is_present, axis=1, kind="stable")[:, : is_present.sum(axis=1).max()]
    centres, widths, is_present = (np.take_along_axis(part, order, 1) for part in (centres, widths, is_present))
    left, right = (np.repeat(end[:, None], centres.shape[1], 1) for end in (lo, hi))
    # Two features are equally near, counting their widths as a second coordinate, at one point.
    for j in range(centres.shape[1]):
        centre, width, apart = centres[:, [j]], widths[:, [j]], centres - centres[:, [j]]
        with np.errstate(all="ignore"):
            border = (centres + centre) / 2 + (widths - width) * (widths + width) / (2 * apart)
        left = np.where(is_present[:, [j]] & (apart > 0), np.maximum(left, border), left)
        right = np.where(is_present[:, [j]] & (apart < 0), np.minimum(right, border), right)
        is_hidden = (apart == 0) & ((widths > width) | ((widths == width) & (np.arange(centres.shape[1]) > j)))
        right = np.where(is_present[:, [j]] & is_hidden, -np.inf, right)
    owner, feature = (is_present & (left < right)).nonzero()
    centres, widths = centres[owner, feature], widths[owner, feature]
    start, stop = (np.arcsinh(np.arcsinh((end[owner, feature] - centres) / widths) / _SMOOTH) for end in (left, right))
    counts = np.ceil((stop - start) * (_SMOOTH / _LENGTH)).astype(int)
    cell = np.arange(len(counts)).repeat(counts)
    index, step = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell], (stop - start)[cell] / counts[cell]
    a, b = (_SMOOTH * np.sinh(start[cell] + step * (index + end)) for end in (0, 1))
    return owner[cell], np.array([centres[cell], widths[cell], (a + b) / 2, (b - a) / 2])


def _nodes(outer: Floats, log_weight: Floats, intervals: Floats) -> tuple[Floats, Floats]:
    centre, width, middle, half = intervals[:, :, None]
    growth = np.exp(middle + half * _NODES)
    decay = 1 / growth
    points = np.empty((len(outer) + 1, len(log_weight), _ORDER))
    points[:-1], points[-1] = outer[:, :, None], centre + width / 2 * (growth - decay)
    log_weights = log_weight[:, None] + np.log(width / 2 * half * _WEIGHTS * (growth + decay))
    return points.reshape(len(points), -1), log_weights.ravel()


def _sum_and_error(weighted: Floats) -> tuple[Floats, Floats]:
    """The rule's error is that of degree 2 * _ORDER. The coefficients' decay is followed two thirds of the way."""
    weighted = weighted.reshape(len(weighted), -1, _ORDER)
    coefficients = abs(weighted @ _NULL_RULES)
    last, before = coefficients[..., 0] + coefficients[..., 1], coefficients[..., 2] + coefficients[..., 3]
    decay = 2 * last / np.maximum(np.maximum(before, 2 * last), 1e-300)
    return weighted @ np.ones(_ORDER), last * decay * decay * decay
