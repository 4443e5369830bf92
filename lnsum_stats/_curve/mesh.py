"""How the line of u is cut into panels. Each cut depends on its own interval alone, never on what was asked."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._engines.base import Engine
from .._engines.tolerance import UNDERFLOW_PROBIT, Tolerance
from .coordinate import Coordinate
from .exact_fit import ExactFitter
from .interval import Interval, infinity, resolution
from .panel import NO_ERRORS, Fit, Panel
from .probe import Probe, is_sound
from .sampled_fit import CENTRE, SampledFitter

# Below this tolerance sampled values are fitted like exact ones: only a smooth integrand gets that far.
_FINEST_SAMPLED = 2e-6
# The work of a long sampled run grows as the square of its accuracy, so it leaves the joins only what they need.
_ROOM = 1.4
# Panels end here, at log-probabilities of -5e9. A straight line continues them.
_FARTHEST_PROBIT = 1e5
# An error of fewer tolerances than this, which splitting repeatedly fails to reduce, is noise in the data.
_LARGEST_NOISE, _MOST_PLATEAUS = 1e3, 3
# On a first plateau, a panel with less error than this is kept. An unresolved peak can be five times its estimate.
_HARMLESS = 0.15
# Noise in the values becomes this many times as much in the slope, over the rise of the probit.
_AMPLIFICATION = 5
# Each time that the engine fails at a new breakpoint, the step is cut to a quarter.
_RETREATS = 8
# A step outwards grows by up to this factor to end on one of the engine's breakpoints.
_OVERSTEP = 1.3


class Mesh:
    """Refines intervals, one step at a time."""

    def __init__(self, engine: Engine, tolerance: Tolerance, coordinate: Coordinate) -> None:
        self._engine, self._tolerance, self._coordinate = engine, tolerance, coordinate
        self._marches = engine.is_random and tolerance.rtol >= _FINEST_SAMPLED
        self._probe = Probe(engine, replace(tolerance, room=_ROOM) if self._marches else tolerance, coordinate)
        self._exact, self._sampled = ExactFitter(self._probe), SampledFitter(self._probe)

    def start(self) -> list[Interval]:
        lower, centre, upper = self._coordinate.of_x(self._engine.quantiles)
        width = max((upper - lower) / 2, resolution(centre))
        first = self._probe.breakpoint(centre, -1.0)
        if not is_sound(first):
            first = np.array([centre, 0, 1 / width, np.inf, np.inf, 0, 0])
        steps = (
            CENTRE * np.maximum([centre - lower, upper - centre], resolution(centre))
            if self._marches
            else [4 * width] * 2
        )
        return [Interval(infinity(-1), first, before=steps[0]), Interval(first, infinity(1), before=steps[1])]

    def refine(self, interval: Interval, *, may_split: bool) -> list[Interval]:
        """What takes the place of an interval that has no panel yet."""
        if np.isinf(interval.left[0]) or np.isinf(interval.right[0]):
            side = interval.side
            return (self._marches and self._sampled.march(interval, side)) or self._extend(interval, side)
        lo, hi = interval.left[0], interval.right[0]
        return self._step(interval, may_split and hi - lo > resolution(lo) and interval.depth < _FARTHEST_PROBIT)

    def _step(self, interval: Interval, may_split: bool) -> list[Interval]:
        """A panel, or two halves."""
        ends = interval.ends
        allowed, rise = self._tolerance.allowed(special.log_ndtr(-abs(ends.probit))), ends.probit[1] - ends.probit[0]
        fitter = self._sampled if ends.is_random.any() and allowed.min() >= _FINEST_SAMPLED else self._exact
        is_too_long = rise > 1.7 * _span(interval.depth)
        if may_split and is_too_long and (halves := interval.cut(fitter.middle(interval, None))):
            return halves
        # Past underflow a slope is a ratio of numbers known only by their logarithms. And a density may be noisy.
        is_noisy = (ends.density_error > _AMPLIFICATION * np.maximum(ends.tail_error, allowed)).any()
        fit = fitter.fit(interval, with_slopes=interval.depth < UNDERFLOW_PROBIT and not is_noisy)
        plateau = _plateau(fit, interval.before, rise)
        if fit and (fitter.is_good(fit) or (plateau == 1 and fit.error < (1 if interval.plateaus else _HARMLESS))):
            return [replace(interval, panel=fit.panel)]
        if fit and may_split and not _is_noise(fit, rise) and (halves := fitter.halves(interval, fit)):
            return halves
        parent = replace(interval, before=fit.error if fit else interval.before, plateaus=interval.plateaus + plateau)
        if may_split and parent.plateaus < _MOST_PLATEAUS and (halves := parent.cut(fitter.middle(interval, fit))):
            return halves
        return [replace(interval, panel=fit.panel if fit else Panel.straight(ends.u, ends.probit, self._tolerance))]

    def _extend(self, interval: Interval, side: float) -> list[Interval]:
        """Place the next breakpoint outwards, or where there can be none, finish with a straight line."""
        order = slice(None, None, int(side))
        inner, outer = (interval.left, interval.right)[order]
        u, probit, slope = inner[:3]
        room = abs(self._coordinate.limits[int(side > 0)] - u)
        step = max(min(_span(probit) / slope, interval.before, room), resolution(u))
        step = self._probe.snapped(u, side, step, resolution(u), _OVERSTEP * step)
        for _ in range(_RETREATS if abs(probit) < _FARTHEST_PROBIT and room > 1e-3 else 0):
            new = self._probe.breakpoint(u + side * step, side)
            if is_sound(new) and side * (new[1] - probit) > 0:
                return [Interval.outwards(inner, new), Interval.outwards(new, outer, 4 * step)][order]
            step /= 4
            if step < resolution(u):
                break
        ends = np.sort([0, side * (room + 100)])
        panel = Panel.straight(u + ends, probit + slope * ends, self._tolerance)
        # No double lies beyond the last breakpoint, and a quantile there is exactly an end of the support.
        return [replace(interval, panel=panel if room > 1e-3 else replace(panel, errors=NO_ERRORS))]


def _span(probit: float) -> float:
    """The probits to cover with one panel that starts here."""
    return max(3.0, abs(probit) * (0.7 if abs(probit) < UNDERFLOW_PROBIT else 2))


def _is_noise(fit: Fit, rise: float) -> bool:
    """Whether the errors of the data explain that of the polynomial."""
    return fit.error < fit.noise * max(2, _AMPLIFICATION / rise) or fit.noise > _LARGEST_NOISE


def _plateau(fit: Fit | None, before: float, rise: float) -> float:
    """1 if the last split has not helped. If noise cannot explain that, it may be a cusp, and counts half."""
    if fit is None or fit.noise > _LARGEST_NOISE:
        return 1.0
    return (before / 4 < fit.error < _LARGEST_NOISE * max(fit.noise, 1)) * (1.0 if _is_noise(fit, rise) else 0.5)
