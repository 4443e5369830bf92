"""Quadrature over the lines for a few terms with a random scale.

A power tail gives weight to every radius, and at a large one the surface S = x has sharp edges. No uniform grid
resolves those, so the rule is adaptive and is told where they are.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._model.radial import LARGEST_SCALE, RadialLaw
from ..._numerics import nested, work
from ..._numerics.log_space import EPS, LOG_SQRT_2PI
from ..base import Integrals, Quantity, Question, Thresholds
from ..cubature.rule import NEGLIGIBLE, CubatureRule
from ..lines.direction import line_directions
from ..lines.frame import Frame
from ..lines.limit_state import length
from ..lines.line_integral import Lines
from ..lines.tails import Tails
from ..tolerance import Tolerance
from .edges import Edges
from .scaling import ScaledTail, largest_scale, log_unit_between, nearer_edge, scaled_tail, vanishing_points

# Each further axis costs a factor of about a hundred, and the ties among the terms are enumerated.
MAX_RANK, MAX_TERMS = 4, 6
# Around a design point the integrand is resolved over at most this many standard deviations, and may be wider than
# the law itself by this factor.
_BODY, _WIDEST = 3.0, 1.3
# The share of the tolerance at which the rule aims.
_AIM = 0.2
_LOG_LARGEST = math.log(LARGEST_SCALE) + 10
# Thresholds within this range of log|x| have their edges near enough to share a grid.
_SHARED_RANGE, _MOST_SHARED = 6.0, 12
_PARTIAL = (Quantity.EXCESS, Quantity.PARTIALS)


class NestedRule(CubatureRule):
    """A sum of rank one needs only one line."""

    name = "nested quadrature"

    def __init__(self, tails: Tails, radial: RadialLaw, *, stops_at_zero: bool = False) -> None:
        super().__init__(tails)
        self._radial, self._stops_at_zero = radial, stops_at_zero

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if self._model.covariance.rank == 1 and quantity not in _PARTIAL:
            return self._on_one_line(thresholds, quantity)
        return super().integrate(thresholds, quantity, tolerance)

    def _can_share(self, at: Thresholds) -> bool:
        return at.sign[0] == at.sign[-1] != 0 and np.ptp(at.log_size) < _SHARED_RANGE and len(at) <= _MOST_SHARED

    @cached_property
    def _only_line(self) -> Lines:
        model, slope = self._model, self._model.covariance.factor[:, 0]
        reach = 0.0 if model.is_monotone else largest_scale(model)
        slope = slope * np.sign(slope[0] * model.sign[0])
        return Lines(model.sign, model.level, slope, np.zeros((len(slope), 1)), 0.0, reach, self._stops_at_zero)

    def _on_one_line(self, at: Thresholds, quantity: Question) -> Integrals:
        model, top = self._model, self._model.level.max()
        log_size = np.where(at.sign != 0, at.log_size, top)
        log_unit = (np.maximum(log_size, top) + log_size) / 2 if model.is_signed else log_size
        points = np.zeros((1, native.LANES)), np.full(native.LANES, -math.log(native.LANES))
        scale, sums = self._only_line.sums(points, at, log_unit, quantity, 8 * EPS, student=self._radial.along_lines(0))
        depth = np.minimum(abs(scale), self._radial.tail_index)
        error = EPS * (32 + 4 * abs(scale) + (1 + abs(top)) * np.sqrt(1 + depth) / model.covariance.sigma.max())
        errors = error.repeat(sums.shape[-1], axis=1)
        return Integrals.of_sums(scale[:, 0], sums[:, 0], log_unit, quantity, errors, 1, "closed form")

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        model, radial, negligible = self._model, self._radial, NEGLIGIBLE * tolerance.rtol
        peaks, is_strip = [], self._stops_at_zero and quantity not in _PARTIAL
        for k in sorted({0, len(at) - 1}):
            edge = nearer_edge(model, at[[k]], stops_at_zero=is_strip)
            tail = scaled_tail(model, radial, edge, negligible)
            peaks += [*tail.scale * tail.design_points, *vanishing_points(model, radial, at[[k]], tail, negligible)]
        lines, peaks = self._lines(tail, edge, np.array(peaks))
        log_unit, z = log_unit_between(tail, at), tail.design_points[0]
        slope = max(tail.event.at(z).slope, min(tail.model.covariance.sigma.min(), 1) / 100)
        rounding = EPS / 2 * (1 + abs(log_unit[0])) * (1 + length(z)) / slope
        integrand = _Integrand(lines, radial, at, log_unit, quantity, peaks, negligible, largest_scale(model))
        price = work.per_line(len(model.sign), lines.dimension, all_roots=lines.reach > 0) + work.per_point(0)
        dimension = model.covariance.rank - (quantity not in _PARTIAL)
        rtol = max(_AIM * tolerance.rtol, rounding)
        sums = nested.approximations(integrand, integrand.axis, dimension, quantity.sizes, rtol, work.BUDGET / price)
        unseen = math.exp(-radial.tail_index * math.log(LARGEST_SCALE))
        if tail.event.at(z).value < -2 * slope:  # without a design point, the rule may have missed the mass
            unseen = np.inf
        return self._converge(sums, log_unit, quantity, tolerance, rounding, unseen)

    def _lines(self, tail: ScaledTail, at: Thresholds, peaks: Floats) -> tuple[Lines, Floats]:
        """And the peaks in their frame, with the coordinate along them first."""
        model, z = self._model, tail.design_points[0]
        if model.covariance.rank == 1:
            return self._only_line, peaks
        direction = line_directions(tail.model, tail.event, z, at.side[0], np.inf, has_rivals=True)[0]
        frame = Frame(tail.event, z, direction.vector)
        lines = frame.lines(model, tail.scale * z, all_roots=False)
        return replace(lines, stops_at_zero=self._stops_at_zero), frame.rotate(peaks)


@dataclass(frozen=True, eq=False)
class _Integrand:
    """Over the coordinates across the lines. Partial expectations are closed forms only given the scale, so for them
    its logarithm is a last axis."""

    lines: Lines
    radial: RadialLaw
    at: Thresholds
    log_unit: Floats
    quantity: Question
    peaks: Floats
    negligible: float
    largest: float

    def __call__(self, points: Floats) -> Floats:
        radial, count, across = self.radial, points.shape[1], self.peaks.shape[1] - 1
        y = points[:across]
        squares = np.einsum("ij,ij->j", y, y)
        if self.quantity in _PARTIAL:
            scale, law = np.exp(points[-1]), None
            log_weight = radial.log_density(points[-1]) - across * (points[-1] + LOG_SQRT_2PI) - squares / scale**2 / 2
        else:
            scale, law = radial.typical_scale(squares, across), radial.along_lines(across)
            log_weight = radial.log_marginal(squares, across)
        if scale.max() > self.largest:
            y, scale = y * np.minimum(self.largest / scale, 1), np.minimum(scale, self.largest)
        y = y if across else np.zeros((1, count))
        if count % native.LANES:
            padded = np.arange(count + -count % native.LANES) % count
            y, scale, log_weight = y.take(padded, axis=1), scale[padded], log_weight[padded]
        logs = np.empty((len(self.at), self.quantity.columns(len(self.lines.sign)), len(scale)))
        at, accuracy = self.at, self.negligible
        self.lines.sums((y, log_weight), at, self.log_unit, self.quantity, accuracy, logs, scale=scale, student=law)
        return logs[..., :count]

    def axis(self, outer: Floats) -> nested.Axis:
        radial, peaks, k = self.radial, self.peaks[..., None], len(outer)
        # Seen from each peak: its own distance, and the way across to these lines.
        own = (peaks**2).sum(axis=1)
        scales = radial.typical_scale(own + ((outer - peaks[:, 1 : k + 1]) ** 2).sum(axis=1), k + 1)
        nearness = (radial.typical_scale(own, k + 1) / scales).max(axis=0)
        # A density has jumps, and falls with one more power than a tail.
        importance = nearness**radial.tail_index, nearness ** (radial.tail_index + 1)
        if k + 1 == peaks.shape[1]:
            return nested.Axis(*self._scale_axis(outer, np.log(scales)), *importance)
        centres = np.broadcast_to(peaks[:, k + 1], scales.shape)
        reaches = np.minimum(scales * _WIDEST * radial.reach(self.negligible / 10, k), LARGEST_SCALE)
        features = [(centres, scales * min(0.7 / radial.spread, _BODY)), *(one.at(outer) for one in self._edges[k])]
        lo, hi = (centres - reaches).min(axis=0), (centres + reaches).max(axis=0)
        return nested.Axis(*map(np.vstack, zip(*features, strict=True)), lo, hi, *importance)

    def _scale_axis(self, outer: Floats, centres: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Its lower tail is lighter than a normal one, and its upper tail is exponential."""
        radial, depth = self.radial, -math.log(self.negligible / 10)
        own = np.log(radial.typical_scale((outer**2).sum(axis=0), len(outer) + 1))
        normal = radial.spread * math.sqrt(2 * depth)
        hi = np.minimum(centres.max(axis=0) + normal + depth / (radial.tail_index + len(outer)), _LOG_LARGEST)
        return centres, np.full(centres.shape, 2 * radial.spread), own - math.log1p(1.5 * normal), hi

    @cached_property
    def _edges(self) -> list[list[Edges]]:
        thresholds = [(self.at.sign[0], self.at.log_size.mean())]
        if self.lines.stops_at_zero and self.at.sign[0] * self.at.side[0] < 0:
            thresholds.append((0.0, -np.inf))
        return [[Edges(self.lines, *one, k) for one in thresholds] for k in range(self.lines.dimension)]
