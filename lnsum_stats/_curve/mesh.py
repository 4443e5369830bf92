"""How the line of u is cut into panels. Each cut depends on its own stretch alone, never on what was asked."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._engines.base import Engine
from .._engines.tolerance import CONVOLUTION_RTOL, UNDERFLOW_PROBIT, Tolerance
from .._kernels import Floats, mills_ratio
from .._numerics.log_space import EPS
from .coordinate import Coordinate
from .panel import NO_ERRORS, Panel, Samples, Scheme, fit_panel, with_free_ends
from .probe import Probe, is_sound

# Each pair has a scheme on values and slopes, and one on values alone. The second serves past underflow, where a slope
# is a ratio of numbers known only by their logarithms, and where the density is noisy.
_FINE = Scheme(10, 17, True, span=3.0, acceptable=0.05), Scheme(14, 12, False, span=3.0, acceptable=0.2)
# Sampled values are dear, and narrow panels or high degrees would turn their noise into errors of slope. So before a
# coarse panel is split, it gets twice the nodes and a slightly higher degree.
_RICHER = Scheme(9, 10, True, span=3.0, acceptable=0.6)
_COARSE = (
    Scheme(5, 7, True, span=3.0, acceptable=0.6, richer=_RICHER, doubt=2.0),
    Scheme(7, 5, False, span=3.0, acceptable=0.6),
)
# Where it is narrow all the same, its degree is one that the slopes fix by themselves.
_NARROW = Scheme(9, 9, True, span=3.0, acceptable=0.6)
# Likewise for a fine panel: half the new nodes that its halves would need. The kernel cannot hold this degree, so the
# halves are still made, but from the polynomial.
_DOUBLE = Scheme(19, 27, True, span=3.0, acceptable=0.05)
# The largest misfit that twice the nodes are likely to cure.
_WORTH_ENRICHING = 600
_FINE_RTOL, _LOOSE_POWER = 2e-6, 1 / 8
# Panels end here, at log-probabilities of -5e9. A straight line continues them.
_FARTHEST_PROBIT = 1e5
# A misfit of fewer tolerances than this, which splitting repeatedly fails to reduce, is noise in the data.
_NOISE_MISFIT, _MOST_STALLS = 1e3, 3
# Noise in the values becomes this many times as much in the slope, over the rise of the probit.
# A stall that it cannot explain may be a cusp that is not yet resolved, and counts half.
_AMPLIFICATION = 5
_NOISY_SLOPE = 5
_REMOTE_PROBIT = 15
_RETREATS = 8
# A step outwards grows by up to this factor to end on one of the engine's breakpoints.
_OVERSTEP = 1.3
# Pieces that are too narrow for the noise of their knots are refined together, by up to this many steps.
_JOINT_STEPS = 3


@dataclass(frozen=True, eq=False)
class Stretch:
    """The line between two knots, each the fields of one `Samples`. An outermost knot has an infinite u."""

    left: Floats
    right: Floats
    panel: Panel | None = None
    # Of the parent: its misfit, or if this stretch is outermost, the width of its neighbour.
    before: float = np.inf
    stalls: float = 0
    # What the panel was fitted to, while its knots may still move.
    source: tuple[Scheme, Samples] | None = None

    @property
    def ends(self) -> Samples:
        return Samples(*np.column_stack([self.left, self.right]))

    def at(self, t: Floats) -> Floats:
        """From [-1, 1] to u."""
        return (self.left[0] + self.right[0]) / 2 + (self.right[0] - self.left[0]) / 2 * t

    def around(self, inside: Floats) -> Samples:
        return Samples(*np.column_stack([self.left, inside, self.right]))


def _beyond(side: float) -> Floats:
    return np.array([side * np.inf, side * np.inf, 1, 0, 0, 0])


class Mesh:
    """Refines stretches, one step at a time."""

    def __init__(self, engine: Engine, tolerance: Tolerance, coordinate: Coordinate) -> None:
        self._engine, self._tolerance, self._coordinate = engine, tolerance, coordinate
        self._probe = Probe(engine, tolerance, coordinate)
        self._schemes = _COARSE if engine.is_random and tolerance.rtol >= _FINE_RTOL else _FINE

    def start(self) -> list[Stretch]:
        lower, centre, upper = self._coordinate.of_x(self._engine.quantiles)
        width = max((upper - lower) / 2, _resolution(centre))
        knot = self._probe.knot(centre, -1.0)
        if not is_sound(knot):
            knot = np.array([centre, 0, 1 / width, np.inf, np.inf, 0])
        return [Stretch(_beyond(-1), knot, before=width), Stretch(knot, _beyond(1), before=width)]

    def refine(self, stretch: Stretch, *, may_split: bool) -> list[Stretch]:
        """What takes the place of a stretch that has no panel yet."""
        if np.isinf(stretch.left[0]) or np.isinf(stretch.right[0]):
            return self._extend(stretch, 1.0 if np.isinf(stretch.right[0]) else -1.0)
        pieces = self._step(stretch, may_split=may_split)
        if len(pieces) == 1 or not any(map(self._is_too_narrow, pieces)):
            return pieces
        for _ in range(_JOINT_STEPS):
            pieces = [part for one in pieces for part in ([one] if one.panel else self._step(one, is_free=True))]
        return self._joined(pieces)

    def _is_too_narrow(self, stretch: Stretch) -> bool:
        """Whether errors at the knots that are within the tolerance would tilt the density out of it."""
        if self._schemes is _FINE:
            return False
        ends = stretch.ends
        errors = ends.tail_error / self._tolerance.allowed(special.log_ndtr(-abs(ends.probit)))
        return bool(errors.max() < 1 and 2 * errors @ mills_ratio(abs(ends.probit)) > np.ptp(ends.probit))

    def _joined(self, pieces: list[Stretch]) -> list[Stretch]:
        """Move the inner knots so that each piece keeps its own rise. The widest absorb what the outer knots add."""
        knots = np.array([pieces[0].left, *(piece.right for piece in pieces)])
        rises = np.array([np.ptp((piece.source[1] if piece.source else piece.ends).probit) for piece in pieces])
        rises += (knots[-1, 1] - knots[0, 1] - rises.sum()) * rises**2 / (rises @ rises)
        if rises.min() > 0:
            knots[1:-1, 1] = knots[0, 1] + np.cumsum(rises[:-1])
        joined = []
        for piece, left, right in zip(pieces, knots[:-1], knots[1:], strict=True):
            moved = replace(piece, left=left, right=right, source=None)
            if piece.source:
                scheme, data = piece.source
                moved = replace(
                    moved, panel=fit_panel(scheme, data.shifted_to(moved.ends.probit), self._tolerance).panel
                )
            elif piece.panel:
                moved = replace(moved, panel=Panel.straight(*moved.ends[:2], self._tolerance))
            joined.append(moved)
        return joined

    def _step(self, stretch: Stretch, *, may_split: bool = True, is_free: bool = False) -> list[Stretch]:
        """A panel or two halves. If the stretch `is_free`, its panel need not meet the probits at its knots."""
        (lo, low, *_), (hi, high, *_) = stretch.left, stretch.right
        inner, side = min(abs(low), abs(high)), np.sign(low + high)
        may_split = may_split and hi - lo > _resolution(lo) and inner < _FARTHEST_PROBIT
        if may_split and high - low > 1.7 * self._span(inner) and (halves := self._split(stretch, side)):
            return halves
        ends = stretch.ends
        usable = _NOISY_SLOPE * np.maximum(
            ends.tail_error, self._tolerance.allowed(special.log_ndtr(-abs(ends.probit)))
        )
        scheme = self._schemes[int(inner > UNDERFLOW_PROBIT or (ends.density_error > usable).any())]
        scheme = _NARROW if scheme.with_slopes and (is_free or self._is_too_narrow(stretch)) else scheme
        inside = self._probe.nodes(stretch.at(scheme.nodes[1:-1]), ends.u, side)
        while is_sound(inside):
            data = stretch.around(inside)
            data = with_free_ends(scheme, data, self._tolerance) if is_free else data
            fit = fit_panel(scheme, data, self._tolerance)
            misfit, noise = fit.misfit, fit.noise
            fitted = replace(stretch, panel=fit.panel, source=(scheme, data) if is_free else None)
            is_stalled = misfit > stretch.before / 4
            is_noise = misfit < noise * max(2, _AMPLIFICATION / (high - low)) or noise > _NOISE_MISFIT
            if misfit <= self._acceptable(scheme, inner, noise) or (is_stalled and is_noise and misfit < 1):
                return [fitted]
            may_double = scheme is _FINE[0] and may_split and not is_noise and misfit < _WORTH_ENRICHING
            if may_double and (halves := self._halves_from_one_fit(stretch, inside, side, inner)):
                return halves
            if scheme.richer is None or misfit > _WORTH_ENRICHING:
                break
            scheme = scheme.richer
            inside = self._doubled(stretch, scheme, inside, side)
        else:
            panel = Panel.straight(ends.u, ends.probit, self._tolerance)
            stalled = replace(stretch, stalls=stretch.stalls + 1)
            halves = self._split(stalled, side) if may_split and stalled.stalls < _MOST_STALLS else []
            return halves or [replace(stretch, panel=panel)]
        is_stalled = (is_stalled and misfit < _NOISE_MISFIT * max(noise, 1)) or noise > _NOISE_MISFIT
        stalls = stretch.stalls + is_stalled * (1 if is_noise else 0.5)
        middle = inside[:, scheme.n_nodes // 2 - 1] if scheme.n_nodes % 2 else None  # a knot already paid for
        may_split = may_split and stalls < _MOST_STALLS
        halves = self._split(replace(stretch, before=misfit, stalls=stalls), side, middle) if may_split else []
        return halves or [fitted]

    def _doubled(self, stretch: Stretch, scheme: Scheme, inside: Floats, side: float) -> Floats:
        """The inner nodes of a scheme, given every other one."""
        between = self._probe.nodes(stretch.at(scheme.nodes[1::2]), stretch.ends.u, side)
        return np.insert(inside, np.arange(between.shape[1]), between, axis=1)

    def _halves_from_one_fit(self, stretch: Stretch, inside: Floats, side: float, inner: float) -> list[Stretch]:
        """Two halves with their data read off a polynomial of twice the degree, or nothing if that does not fit."""
        inside = self._doubled(stretch, _DOUBLE, inside, side)
        if not is_sound(inside):
            return []
        whole = fit_panel(_DOUBLE, stretch.around(inside), self._tolerance)
        if not whole.misfit <= min(self._acceptable(_DOUBLE, inner, whole.noise), _NOISE_MISFIT):
            return []
        halves = []
        for half in self._split(stretch, side, whole.samples(stretch.at(np.zeros(1)))[:, 0]):
            fit = fit_panel(_FINE[0], half.around(whole.samples(half.at(_FINE[0].nodes[1:-1]))), self._tolerance)
            # Both or neither: the knot between them carries the polynomial's error, which would tilt narrower panels.
            if not fit.misfit <= self._acceptable(_FINE[0], inner, fit.noise):
                return []
            halves.append(replace(half, panel=fit.panel))
        return halves

    def _acceptable(self, scheme: Scheme, probit: float, noise: float) -> float:
        """Where the tolerance has relaxed but the data are better than it asks, the polynomial keeps up with them."""
        # A rule that has converged is well within its bound, which must not excuse the polynomial.
        floor = noise if self._schemes is _COARSE or noise > 1 else noise / 4
        acceptable = scheme.acceptable
        if self._schemes is _FINE:
            # At a loose tolerance a panel can pass before its series converges quickly, when the misfit says less.
            acceptable *= min(CONVOLUTION_RTOL / self._tolerance.rtol, 1) ** _LOOSE_POWER
        if probit > _REMOTE_PROBIT:
            return max(acceptable, floor)
        strictness = self._tolerance.rtol / float(self._tolerance.allowed(special.log_ndtr(-probit)))
        return max(min(acceptable, max(strictness, 3 * noise)), floor)

    def _span(self, probit: float) -> float:
        """The probits to cover with one panel that starts here."""
        return max(self._schemes[0].span, abs(probit) * (0.7 if abs(probit) < UNDERFLOW_PROBIT else 2))

    def _split(self, stretch: Stretch, side: float, knot: Floats | None = None) -> list[Stretch]:
        """Two halves, or nothing if the engine fails between the knots."""
        if knot is None:
            knot = self._probe.knot((stretch.left[0] + stretch.right[0]) / 2, side)
        if not (is_sound(knot) and stretch.left[1] < knot[1] < stretch.right[1]):
            return []
        return [replace(stretch, right=knot), replace(stretch, left=knot)]

    def _extend(self, stretch: Stretch, side: float) -> list[Stretch]:
        """Place the next knot outwards, or where there can be none, finish with a straight line."""
        inner, outer = (stretch.left, stretch.right)[:: int(side)]
        u, probit, slope = inner[:3]
        room = abs(self._coordinate.limits[int(side > 0)] - u)
        step = max(min(self._span(probit) / slope, 4 * stretch.before, room), _resolution(u))
        ahead = side * (self._coordinate.of_x(getattr(self._engine, "breakpoints", np.empty(0))) - u)
        step = min(ahead[(_resolution(u) < ahead) & (ahead < _OVERSTEP * step)], default=step)
        for _ in range(_RETREATS if abs(probit) < _FARTHEST_PROBIT and room > 1e-3 else 0):
            knot = self._probe.knot(u + side * step, side)
            if is_sound(knot) and side * (knot[1] - probit) > 0:
                if side > 0:
                    return [Stretch(inner, knot), Stretch(knot, outer, before=step)]
                return [Stretch(outer, knot, before=step), Stretch(knot, inner)]
            step /= 4
            if step < _resolution(u):
                break
        ends = np.sort([0, side * (room + 100)])
        panel = Panel.straight(u + ends, probit + slope * ends, self._tolerance)
        # No double lies beyond the last knot, and a quantile there is exactly an end of the support.
        return [replace(stretch, panel=panel if room > 1e-3 else replace(panel, errors=NO_ERRORS))]


def _resolution(u: float) -> float:
    """The narrowest panel whose nodes are distinct thresholds."""
    return 256 * EPS * (1 + abs(u))
