"""Panels from a sampling engine.

One batch gives all the nodes of a panel, its ends too, so that they can share their lines and their noise. The panel
is then bent to meet its breakpoints. In the body these are not sampled apart: each panel supplies the next, outwards
from the median.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from .._kernels import Floats
from .interval import Interval, between
from .panel import LEFT_OUT, Fit, Samples, Scheme, fit_panel
from .probe import Probe, is_sound

# By number of nodes, in the order tried. Where each node has noise of its own, a high degree turns that into errors of
# slope, the more the narrower the panel. So the degree falls, to one that slopes or values fix alone.
_SHARED = {5: Scheme(5, 8, 0.25, is_free=True), 9: Scheme(9, 15, 0.25, is_free=True)}
_NOISY = {
    n_nodes: [Scheme(n_nodes, degree, 0.3, is_free=True, is_noisy=True) for degree in degrees]
    for n_nodes, degrees in [(5, [7, 5, 4]), (9, [10, 9, 8])]
}
_VALUES_ALONE = {7: [Scheme(7, 5, 0.5, with_slopes=False, is_free=True, is_noisy=True)]}
_MOST_GAIN = 1.2
# The largest error estimate that twice the nodes are likely to cure.
_WORTH_DOUBLING = 1000
# The noise of shared lines is so smooth that nodes between the first five can have this multiple of the tolerance.
_ROUGH = 5
# The probits at which panels end in the body. Each is as wide as one set of lines can serve, and the later ones lie
# just beyond the tails of 1e-2, 1e-3, 1e-4 and 1e-6. A panel costs what its far end needs, so none should go further.
CENTRE = 1.25
_ENDS = (2.5, 3.2, 3.85, 4.85)
# A panel that ends this near one of those has reached it, since it holds the tail. None is planned to rise by less.
_NEAR, _LEAST_RISE = 0.16, 0.4
# The factors between which a step may change, to end on one of the engine's breakpoints.
_SNAP = np.array([0.25, 1.7])
# The first interval beyond the body is at most this many times as long as the last panel.
_LONGER = 8
# Per unit of probit, the rate at which a panel sheds the offset that it took on at its inner end. At this rate the
# offset never grows against the tail, and a quicker one would tilt the density more.
_FADE = 0.8
# A batch that cannot reach the tolerance settles for this many times as much.
_SETTLED = 10
# Now and then two batches disagree by so much that the bend takes a panel over the tolerance. It is then sampled again,
# to this share of it.
_SECOND_TRY = 0.4


class SampledFitter:
    def __init__(self, probe: Probe) -> None:
        self._probe, self._tolerance = probe, probe.tolerance

    def fit(self, interval: Interval, *, with_slopes: bool) -> Fit | None:
        """None if the engine fails."""
        ends = interval.ends
        fit = self._free_fit(self._probe, ends.u, interval.side, ends, with_slopes=with_slopes)
        return fit and fit.meeting(ends)

    def is_good(self, fit: Fit) -> bool:
        """Shared lines give a smooth function, unless some graze the surface. More nodes show whether they do."""
        acceptable = fit.scheme.acceptable * (_SETTLED if _has_settled(fit) else 1)
        return fit.error <= max(acceptable, 0 if fit.scheme is _SHARED[5] and fit.noise < 1 else fit.noise / 2)

    def halves(self, interval: Interval, fit: Fit) -> list[Interval]:
        """None are finished at once: `fit` has already tried twice the nodes."""
        return []

    def middle(self, interval: Interval, fit: Fit | None) -> Floats:
        """A node, since the polynomial has failed: its error would tilt both halves."""
        if fit is None:
            return self._probe.breakpoint(float(interval.at(np.zeros(1))[0]), interval.side)
        return np.array(fit.data)[:, fit.scheme.n_nodes // 2]

    def march(self, interval: Interval, side: float) -> list[Interval]:
        """The next panel of the body, and the outermost interval beyond it. Nothing if there is none to make."""
        order = slice(None, None, int(side))
        inner, outer = (interval.left, interval.right)[order]
        if abs(inner[1]) > _ENDS[-1] - _LEAST_RISE:
            return []
        # Where the last panel has settled for ten times the tolerance, this one inherits that anyway.
        factor = _SETTLED if inner[3] > self._tolerance.allowed(special.log_ndtr(-abs(inner[1]))) else 1
        limits = self._probe.coordinate.limits
        step = self._probe.snapped(inner[0], side, interval.before, *(interval.before * _SNAP))
        end = float(np.clip(inner[0] + side * step, *limits))
        if end in limits:
            return []
        for share in factor, _SECOND_TRY:
            probe = replace(self._probe, tolerance=self._tolerance.times(share))
            if (fit := self._free_fit(probe, np.sort([inner[0], end]), side)) is None:
                return []
            new = self._next_breakpoint(inner, fit, side)
            made = Interval.outwards(inner, new)
            bent = fit.meeting(made.ends)
            if factor > 1 or fit.scheme.is_noisy or not bent.panel.misses or fit.panel.misses:
                break
        assert fit
        pieces = self._pieces(made, bent)
        return [*pieces[order], Interval.outwards(new, outer, self._next_step(fit, side))][order]

    def _next_breakpoint(self, inner: Floats, fit: Fit, side: float) -> Floats:
        """The far end of the fit, with what is left there of its offset from the last breakpoint."""
        own, new = self._ends(fit).T[:: int(side)]
        offset = (inner[1] - own[1]) * (kept := math.exp(-_FADE * abs(new[1] - own[1])))
        new[1:4] = new[1] + offset, new[2] * (1 - side * _FADE * offset), max(new[3], kept * inner[3])
        return new

    def _free_fit(
        self, probe: Probe, ends: Floats, side: float, to_meet: Samples | None = None, *, with_slopes: bool = True
    ) -> Fit | None:
        fit = None
        for n_nodes, schemes in (_NOISY if with_slopes else _VALUES_ALONE).items():
            u = between(ends[0], ends[1], schemes[0].nodes)
            if fit and _has_settled(fit):  # more nodes would only settle again, and even rough ones are dear
                fit, probe = None, replace(probe, tolerance=self._tolerance.times(_SETTLED))
            data, is_shared = (fit and _filled_in(probe, fit, u, side)) or probe.batch(u, side)
            if not (is_sound(data) and data[1, 0] < data[1, -1]):
                return None
            fits = []
            for scheme in [_SHARED[n_nodes]] if is_shared and with_slopes else schemes:
                fits.append(fit_panel(scheme, Samples(*data), self._tolerance))
                if fits[-1].gain <= _MOST_GAIN:
                    break
            fit = min(fits, key=lambda one: one.gain)
            magnifies = fit.gain > _MOST_GAIN and fit.noise < 1
            would_warn = magnifies and (fit.meeting(to_meet) if to_meet else fit).panel.misses
            if (self.is_good(fit) and not would_warn) or fit.error > _WORTH_DOUBLING:
                break
        return fit

    def _ends(self, fit: Fit) -> Floats:
        return fit.samples(fit.data.u[[0, -1]]) if self.is_good(fit) else np.array(fit.data)[:, [0, -1]]

    def _pieces(self, interval: Interval, fit: Fit) -> list[Interval]:
        if self.is_good(fit):
            return [replace(interval, panel=fit.panel)]
        return replace(interval, before=fit.error).cut(self.middle(interval, fit)) or [interval]

    def _next_step(self, fit: Fit, side: float) -> float:
        """To the next panel's end, if the slope goes on changing as it did between the last two nodes."""
        u, probit, slope = np.array(fit.data[:3])[:, [1, 0] if side < 0 else [-2, -1]]
        if (depth := abs(probit[1])) > _ENDS[-1] - _LEAST_RISE:
            return float(np.ptp(fit.data.u)) * _LONGER
        ends = _ENDS[2:] if fit.scheme.is_noisy else _ENDS  # nodes with lines of their own can span more
        rise = max(next(end for end in ends if depth <= end - _NEAR) - side * probit[1], _LEAST_RISE)
        change = np.clip(math.log(slope[1] / slope[0]) / abs(u[1] - u[0]) * rise / slope[1], -0.4, 3)
        return float(rise / slope[1] * (math.log1p(change) / change if change else 1))


def _has_settled(fit: Fit) -> bool:
    """Whether its shared lines have given up on the tolerance."""
    return not fit.scheme.is_noisy and fit.noise > 1


def _filled_in(probe: Probe, fit: Fit, u: Floats, side: float) -> tuple[Floats, bool] | None:
    """As `probe.batch`, where every second node is one of the fit's: a rough batch shows what the fit misses between.

    None if the rough batch's noise is not smooth enough for that.
    """
    if fit.scheme.is_noisy or fit.error == np.inf:
        return None
    rough, is_shared = replace(probe, tolerance=probe.tolerance.times(_ROUGH)).batch(u, side)
    if not (is_shared and is_sound(rough)):
        return None
    known = fit.data
    alike = fit_panel(fit.scheme, known._replace(probit=rough[1, ::2], slope=rough[2, ::2]), fit.tolerance)
    # The two fits' difference is noise. Its highest degrees stand for those that stay behind, as in any fit.
    highest = (fit.series - alike.series)[-2:] * LEFT_OUT * np.arange(len(fit.series))[-2:] ** 2
    allowed = fit.tolerance.allowed(special.log_ndtr(-abs(known.probit))).min()
    if abs(highest).max() / (known.slope.min() * (u[-1] - u[0]) / 2) > fit.scheme.acceptable * allowed:
        return None
    data = np.array([np.interp(u, known.u, field) for field in known])
    data[:3] = u, *(rough[1:3] + (fit.samples(u) - alike.samples(u))[1:3])
    return data, True
