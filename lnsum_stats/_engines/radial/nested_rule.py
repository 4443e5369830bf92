"""Quadrature over the lines for a few terms with a random scale.

A power tail gives weight to every radius, and at a large one the surface S = x has sharp edges. No uniform grid
resolves those, so the rule is adaptive and is told where they are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import Floats, native
from ..._model.radial import LARGEST_SCALE, MIXTURE_ERROR, RadialLaw
from ..._numerics import nested, work
from ..._numerics.log_space import EPS
from ..base import Integrals, Question, Thresholds
from ..cubature.rule import NEGLIGIBLE, CubatureRule
from ..lines.direction import crossing_axes, line_directions
from ..lines.frame import Frame
from ..lines.limit_state import length
from ..lines.line_integral import Lines
from ..lines.tails import Tails
from ..tolerance import Tolerance
from .edges import Edges
from .folds import Folds
from .plan import LONG_MARCH
from .scaling import ScaledTail, largest_scale, log_unit_between, nearer_edge, scaled_tail, vanishing_points

# Each further axis costs a factor of about a hundred, and the ties among the terms are enumerated.
MAX_RANK, MAX_TERMS = 4, 6
# Around a design point the variable is straight for at most this many standard deviations.
_BODY = 3.0
# Past this many standard deviations a normal density is below the least double.
_FURTHEST_TILT = 40.0
# The share of the tolerance at which the rule aims.
_AIM = 0.35
# The powers that smooth a fold: a square root on the last axis, and a logarithm or a jump on another.
_LAST_POWER, _OUTER_POWER = 2, 4
# Thresholds within this range of log|x| have their edges near enough to share a grid.
_SHARED_RANGE, _MOST_SHARED = 6.0, 12


class NestedRule(CubatureRule):
    """A sum of rank one needs only one line. Where a sum is not monotone, the rule is told the folds too."""

    name = "nested quadrature"

    def __init__(self, tails: Tails, radial: RadialLaw, *, stops_at_zero: bool = False) -> None:
        super().__init__(tails)
        self._radial, self._stops_at_zero = radial, stops_at_zero
        self._unseen = LARGEST_SCALE**-radial.tail_index

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if self._model.covariance.rank == 1:
            return self._on_one_line(thresholds, quantity)
        return super().integrate(thresholds, quantity, tolerance)

    def _on_one_line(self, at: Thresholds, quantity: Question) -> Integrals:
        model, top, slope = self._model, self._model.level.max(), self._model.covariance.factor[:, 0]
        slope, reach = slope * np.sign(slope[0] * model.sign[0]), 0.0 if model.is_monotone else largest_scale(model)
        line = Lines(model.sign, model.level, slope, np.zeros((len(slope), 1)), 0.0, reach, self._stops_at_zero)
        log_size = np.where(at.sign != 0, at.log_size, top)
        log_unit = (np.maximum(log_size, top) + log_size) / 2 if model.is_signed else log_size
        points = np.zeros((1, native.LANES)), np.full(native.LANES, -math.log(native.LANES))
        scale, sums = line.sums(points, at, log_unit, quantity, 8 * EPS, student=self._radial.along_lines(0))
        depth = np.minimum(abs(scale), self._radial.tail_index)
        error = EPS * (32 + 4 * abs(scale) + (1 + abs(top)) * np.sqrt(1 + depth) / abs(slope).max())
        errors = error.repeat(sums.shape[-1], axis=1)
        if quantity.power > 0:  # what the mixture over the scale leaves out
            errors += self._unseen + MIXTURE_ERROR * (np.exp(np.minimum(-scale, 600)) if reach else 1)
        return Integrals.of_sums(scale[:, 0], sums[:, 0], log_unit, quantity, errors, 1, "closed form")

    def _can_share(self, at: Thresholds) -> bool:
        is_near = at.sign[0] == at.sign[-1] != 0 and np.ptp(at.log_size) < _SHARED_RANGE
        return self._model.is_monotone and bool(is_near) and len(at) <= _MOST_SHARED

    def _on_one_grid(self, at: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        model, radial, negligible, peaks = self._model, self._radial, NEGLIGIBLE * tolerance.rtol, []
        for k in sorted({0, len(at) - 1}):
            tail = scaled_tail(
                model, radial, nearer_edge(model, at[[k]], stops_at_zero=self._stops_at_zero), negligible
            )
            peaks += [tail.scale * tail.design_points, vanishing_points(model, radial, at[[k]], tail, negligible)]
        z, log_unit = tail.design_points[0], log_unit_between(tail, at)
        lines, rotated = self._lines(tail, np.vstack(peaks))
        integrand = _Integrand(lines, radial, at, log_unit, quantity, rotated, negligible, largest_scale(model))
        here = tail.event.at(z)
        rounding = EPS / 2 * (1 + abs(log_unit).max()) * (1 + length(z)) / max(here.slope, 1e-100)
        price = lines.work_per_line * (LONG_MARCH if lines.reach else 1) + work.per_point(0)
        rtol, budget = max(_AIM * tolerance.rtol, rounding), work.BUDGET / price
        sums = nested.approximations(integrand, integrand.axis, lines.dimension, quantity.sizes, rtol, budget)
        # Without a design point, the rule may have missed all the mass.
        unseen = self._unseen if here.value > -2 * here.slope else np.inf
        return self._converge(sums, log_unit, quantity, tolerance, rounding, unseen)

    def _lines(self, tail: ScaledTail, peaks: Floats) -> tuple[Lines, Floats]:
        """With the peaks on their axes."""
        model, z = self._model, tail.design_points[0]
        if model.is_monotone:
            direction = line_directions(tail.model, tail.event, z, tail.at.side[0], np.inf, has_rivals=True)[0]
            frame = Frame(tail.event, z, direction.vector)
            lines, peaks = frame.lines(model, tail.scale * z, all_roots=False), frame.rotate(peaks)
        else:
            axes = crossing_axes(tail.event, tail.design_points[0])
            rows, peaks = model.covariance.factor @ axes, peaks @ axes
            lines = Lines(model.sign, model.level, rows[:, 0].copy(), rows[:, 1:].copy(), 0.0, largest_scale(model))
        return replace(lines, stops_at_zero=self._stops_at_zero), peaks


@dataclass(frozen=True, eq=False)
class _Integrand:
    """Over the coordinates across the lines. `peaks` have the coordinate along them first."""

    lines: Lines
    radial: RadialLaw
    at: Thresholds
    log_unit: Floats
    quantity: Question
    peaks: Floats
    negligible: float
    largest: float

    def __call__(self, y: Floats) -> Floats:
        radial, (dimension, count) = self.radial, y.shape
        if count % native.LANES:
            y = y.take(np.arange(count + -count % native.LANES), axis=1, mode="wrap")
        squares = np.einsum("ij,ij->j", y, y)
        scale, log_weight = radial.typical_scale(squares, dimension), radial.log_marginal(squares, dimension)
        if scale.max() > self.largest:
            y, scale = y * np.minimum(self.largest / scale, 1), np.minimum(scale, self.largest)
        logs = np.empty((len(self.at), self.quantity.columns(len(self.lines.sign)), len(scale)))
        question, law = (self.at, self.log_unit, self.quantity, self.negligible), radial.along_lines(dimension)
        self.lines.sums((y, log_weight), *question, logs, scale=scale, student=law)
        return logs[..., :count]

    def axis(self, outer: Floats) -> nested.Axis:
        radial, peaks, k = self.radial, self.peaks[..., None], len(outer)
        # Seen from each peak: its own distance, and the way across to these lines.
        own = (peaks**2).sum(axis=1)
        scales = radial.typical_scale(own + ((outer - peaks[:, 1 : k + 1]) ** 2).sum(axis=1), k + 1)
        nearness = (radial.typical_scale(own, k + 1) / scales).max(axis=0)
        # A density has jumps, and falls with one more power than a tail.
        importance, of_jumps = nearness**radial.tail_index, nearness ** (radial.tail_index + 1)
        centres = np.broadcast_to(peaks[:, k + 1], scales.shape)
        reach = radial.reach(self.negligible / np.maximum(importance, 1e3 * self.negligible), k)
        # Beyond this the law itself has a negligible share of the mass that lies beyond the main peak.
        # Where terms cancel, the density also weights each line by one over their size, which moves its mass.
        reach += (np.ptp(self.lines.sign) > 0) * min(abs(self.lines.loadings).max(), _FURTHEST_TILT)
        end = np.minimum(np.hypot(reach * scales.max(axis=0), math.sqrt(own.max())), LARGEST_SCALE)
        features = [(centres, scales * min(0.7 / radial.spread, _BODY)), *(one.at(outer) for one in self._edges[k])]
        centres, widths = map(np.vstack, zip(*features, strict=True))
        folds = np.vstack([one.at(outer) for one in self._folds[k]]) if self.lines.reach else None
        power = _LAST_POWER if k + 1 == self.lines.dimension else _OUTER_POWER
        return nested.Axis(centres, widths, -end, end, importance, of_jumps, folds, power)

    @cached_property
    def _edges(self) -> list[list[Edges]]:
        return self._per_axis(Edges)

    @cached_property
    def _folds(self) -> list[list[Folds]]:
        return self._per_axis(Folds)

    def _per_axis(self, kind: Callable[[Lines, float, float, int], Any]) -> list[list[Any]]:
        """One for each surface that bounds the tail."""
        thresholds = [(self.at.sign[0], self.at.log_size.mean())]
        if self.lines.stops_at_zero and self.at.sign[0] * self.at.side[0] < 0:
            thresholds.append((0.0, -np.inf))
        return [[kind(self.lines, *one, k) for one in thresholds] for k in range(self.lines.dimension)]
