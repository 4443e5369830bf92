"""Panels from a deterministic engine, whose values are smooth, so that a panel can meet its breakpoints exactly."""

from dataclasses import replace

import numpy as np

from .._engines.tolerance import CONVOLUTION_RTOL
from .._kernels import Floats
from .interval import Interval
from .panel import Fit, Samples, Scheme, fit_panel
from .probe import Probe, is_sound

_PLAIN, _VALUES_ALONE = Scheme(10, 17, 0.05, safety_factor=2.0), Scheme(14, 12, 0.2, with_slopes=False)
# A node between each two: half the new nodes that two halves would need. The kernel cannot hold this degree, so the
# halves are still made, but from the polynomial.
_DOUBLED = Scheme(19, 27, 0.05)
# The largest error estimate that twice the nodes are likely to cure.
_WORTH_DOUBLING = 600
# At a loose tolerance a panel can pass before its series converges quickly, when the error estimate says less.
_LOOSE_POWER = 1 / 8


class ExactFitter:
    def __init__(self, probe: Probe) -> None:
        self._probe, self._tolerance = probe, probe.tolerance

    def fit(self, interval: Interval, *, with_slopes: bool) -> Fit | None:
        """None if the engine fails."""
        scheme = _PLAIN if with_slopes else _VALUES_ALONE
        inside = self._nodes(interval, scheme.nodes[1:-1])
        return fit_panel(scheme, interval.around(inside), self._tolerance) if is_sound(inside) else None

    def is_good(self, fit: Fit) -> bool:
        """A rule that has converged is well within its bound, which must not excuse the polynomial."""
        acceptable = fit.scheme.acceptable * min(CONVOLUTION_RTOL / self._tolerance.rtol, 1) ** _LOOSE_POWER
        return fit.error <= max(acceptable, fit.noise if fit.noise > 1 else fit.noise / 4)

    def halves(self, interval: Interval, fit: Fit) -> list[Interval]:
        """Two finished halves, read off a polynomial of twice the degree, or nothing if that does not fit."""
        if fit.scheme is not _PLAIN or fit.error > _WORTH_DOUBLING:
            return []
        data = np.repeat(fit.data, 2, axis=1)[:, :-1]
        data[:, 1::2] = self._nodes(interval, _DOUBLED.nodes[1::2])
        if not (is_sound(data) and self.is_good(whole := fit_panel(_DOUBLED, Samples(*data), self._tolerance))):
            return []
        halves = interval.cut(whole.samples(interval.at(np.zeros(1)))[:, 0])
        inside = [half.around(whole.samples(half.at(_PLAIN.nodes[1:-1]))) for half in halves]
        fits = [fit_panel(_PLAIN, data, self._tolerance) for data in inside]
        # Both or neither: the breakpoint between them carries the polynomial's error, which would tilt narrower panels.
        if not all(map(self.is_good, fits)):
            return []
        return [replace(half, panel=fit.panel) for half, fit in zip(halves, fits, strict=True)]

    def middle(self, interval: Interval, fit: Fit | None) -> Floats:
        return self._probe.breakpoint(float(interval.at(np.zeros(1))[0]), interval.side)

    def _nodes(self, interval: Interval, t: Floats) -> Floats:
        return self._probe.nodes(interval.at(t), interval.ends.u, interval.side)
