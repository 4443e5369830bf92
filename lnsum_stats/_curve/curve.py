"""The probit of the cdf as polynomial panels, each built on first use.

The density is the derivative of these panels and a quantile is their root, so all agree by construction.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engines import accuracy
from .._engines.base import Engine
from .._engines.tolerance import UNDERFLOW_PROBIT, Tolerance
from .._kernels import Floats, native
from .._model.model import Model
from .._numerics.progress import Progress, advance
from . import panel
from .coordinate import Coordinate
from .interval import Interval
from .kind import Kind
from .mesh import Mesh
from .panel import Panel

# The bound on the cache: about 2 MB. Ordinary sums need tens of panels.
_MOST_INTERVALS = 2048
_PROBES = 256
# Per kind: the row of a panel's errors, and the probits outside which the result is 0 or 1 whatever the panel.
# A density can outlast its tail, where x is tiny.
_ROUNDS_TO_ONE, _NO_DENSITY = 8.5, 56.0
_NEEDS = {
    Kind.PDF: (panel.DENSITY, -_NO_DENSITY, _NO_DENSITY),
    Kind.LOGPDF: (panel.DENSITY, -np.inf, np.inf),
    Kind.CDF: (panel.LOWER, -UNDERFLOW_PROBIT, _ROUNDS_TO_ONE),
    Kind.LOGCDF: (panel.LOWER, -np.inf, UNDERFLOW_PROBIT),
    Kind.SF: (panel.UPPER, -_ROUNDS_TO_ONE, UNDERFLOW_PROBIT),
    Kind.LOGSF: (panel.UPPER, -UNDERFLOW_PROBIT, np.inf),
    Kind.QUANTILE: (panel.QUANTILE, -np.inf, np.inf),
}


class _Piecewise:
    """The intervals at one moment, as arrays for the kernel. It never changes, so reading it needs no lock."""

    def __init__(self, coordinate: Coordinate, offset: float, intervals: list[Interval]) -> None:
        self.coordinate, self.intervals = coordinate, intervals
        edges, probits = np.array([interval.left[:2] for interval in intervals]).T.copy()
        ends = np.append(probits[1:], np.inf)
        self.pending = np.array([interval.panel is None for interval in intervals])
        rows = np.zeros((len(intervals), native.CURVE_TERMS + 2))
        rows[:, 2] = np.clip(0, probits, ends)  # right for an interval that a kind does not need
        self.errors = np.tile(panel.NO_ERRORS, (len(intervals), 1, 1))
        for k, interval in enumerate(intervals):
            if interval.panel is not None:
                rows[k], self.errors[k] = interval.panel.row, interval.panel.errors
        self._arguments = offset + coordinate.origin, coordinate.orientation, coordinate.knee, edges, probits, rows
        self._ends = probits, ends
        self._suspects: dict[Kind, NDArray[np.bool_]] = {}

    def evaluate(self, kind: Kind, x: Floats) -> tuple[Floats, NDArray[np.intp]]:
        """The values, and the intervals behind them that lack a panel or miss the tolerance."""
        if kind not in self._suspects:
            row, lowest, highest = _NEEDS[kind]
            needed = (self._ends[1] > lowest) & (self._ends[0] < highest)
            self._suspects[kind] = needed & (self.pending | (self.errors[:, row, 0] > self.errors[:, row, 1]))
        values, visited = np.empty(len(x)), np.zeros(len(self.intervals), np.uint8)
        native.evaluate_curve(*self._arguments, kind, x, values, visited, self.coordinate.centre, self.coordinate.width)
        return values, (visited & self._suspects[kind]).nonzero()[0]


class Curve:
    """The law of a model, to a tolerance. Threads may share it."""

    def __init__(
        self,
        model: Model,
        engine: Engine,
        tolerance: Tolerance,
        progress: Progress | None = None,
        *,
        coordinate: Callable[[Model, Floats], Coordinate] = Coordinate.of,
    ) -> None:
        self._model, self._engine, self._tolerance = model, engine, tolerance
        self._progress, self._coordinate_of = progress or Progress(), coordinate
        self._pieces: _Piecewise | None = None
        # By process: a forked child would wait for ever on a lock that one of its parent's threads held.
        self._locks: dict[int, threading.Lock] = {}

    def evaluate(self, kind: Kind, x: Floats) -> Floats:
        """For a contiguous vector."""
        pieces = self._pieces or self._build(kind, x[:: len(x) // _PROBES + 1].copy())
        values, suspects = pieces.evaluate(kind, x)
        if suspects.size and pieces.pending[suspects].any():
            # Every round of building evaluates its points again, so a few of them go first.
            if len(x) > _PROBES:
                self._build(kind, np.sort(x)[np.linspace(0, len(x) - 1, _PROBES).astype(int)])
            pieces = self._build(kind, x)
            values, suspects = pieces.evaluate(kind, x)
        if suspects.size:
            error, allowed = pieces.errors[suspects, _NEEDS[kind][0]].T
            accuracy.check(error, allowed, self._engine.advice)
        return values

    def _build(self, kind: Kind, x: Floats) -> _Piecewise:
        with self._locks.setdefault(os.getpid(), threading.Lock()), self._progress.watching():
            coordinate = (
                self._pieces.coordinate if self._pieces else self._coordinate_of(self._model, self._engine.quantiles)
            )
            mesh = Mesh(self._engine, self._tolerance, coordinate)
            pieces = self._pieces = self._pieces or _Piecewise(coordinate, self._model.offset, mesh.start())
            while pending := [k for k in pieces.evaluate(kind, x)[1] if pieces.pending[k]]:
                intervals = pieces.intervals.copy()
                try:
                    for k in reversed(pending):
                        intervals[k : k + 1] = mesh.refine(intervals[k], may_split=len(intervals) < _MOST_INTERVALS)
                        advance(1)
                finally:  # an interrupt keeps the work done
                    pieces = self._pieces = _Piecewise(coordinate, self._model.offset, intervals)
            return pieces

    def save(self) -> dict[str, Any] | None:
        """What has been built, as plain values."""
        if (pieces := self._pieces) is None:
            return None
        panels = [interval.panel for interval in pieces.intervals if interval.panel]
        return {
            "coordinate": [float(value) for value in astuple(pieces.coordinate)],
            "breakpoints": [interval.left.tolist() for interval in pieces.intervals]
            + [pieces.intervals[-1].right.tolist()],
            "intervals": [(s.panel is not None, float(s.before), float(s.plateaus)) for s in pieces.intervals],
            "panels": [(built.row.tolist(), built.errors.tolist()) for built in panels],
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved is not None:
            breakpoints, panels = (
                np.array(saved["breakpoints"]),
                (Panel(*map(np.array, built)) for built in saved["panels"]),
            )
            intervals = [
                Interval(breakpoints[k], breakpoints[k + 1], next(panels) if built else None, before, plateaus)
                for k, (built, before, plateaus) in enumerate(saved["intervals"])
            ]
            self._pieces = _Piecewise(Coordinate(*saved["coordinate"]), self._model.offset, intervals)
