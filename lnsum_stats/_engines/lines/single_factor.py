"""A sum of rank one is a function S(t) of one standard normal. All is in closed form, given the roots of S(t) = x."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics import work
from ..._numerics.log_space import EPS, LOG_SQRT_2PI, log_abs, log_sum
from ..._numerics.roots import find_roots
from ..base import Integrals, Quantity, Question, Thresholds
from ..derivatives import Derivatives
from ..tolerance import Tolerance
from .rank_one_derivatives import rank_one_derivatives
from .typical import rough_quantiles

# Where the line ends, in units of one over the largest slope. Every term is out of range long before.
_FARTHEST = 1e9


def _balance(sign: Floats, level: Floats, slope: Floats, t: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The log of positive over negative terms, its derivative, its rounding error, and the log of the positive."""
    exponents = level + np.outer(t, slope)
    logs, rates, noise = [], [], np.full(len(t), EPS)
    for side in 1, -1:
        part = np.where(sign == side, exponents, -1e300)
        logs.append(log_sum(part))
        shares = np.exp(part - logs[-1][:, None])
        rates.append(shares @ slope)
        noise = noise + EPS / 2 * (shares * np.where(sign == side, abs(exponents), 0)).sum(axis=1)
    return logs[0] - logs[1], rates[0] - rates[1], noise, logs[0]


def _crossings(sign: Floats, level: Floats, slope: Floats, lo: Floats, hi: Floats) -> tuple[Floats, Floats, Floats]:
    """Per row, for at most one root in [lo, hi]: the root or else `hi`, and the signs of the sum at both ends."""
    first, last = (np.where(_balance(sign, level, slope, end)[0] > 0, 1.0, -1.0) for end in (lo, hi))
    rows = np.flatnonzero(first != last)

    def rising(t: Floats, which: NDArray[np.intp]) -> tuple[Floats, Floats]:
        balance, rate, noise, _ = _balance(sign[rows[which]], level[rows[which]], slope, t)
        return last[rows[which]] * np.where(abs(balance) > noise / 2, balance, 0), last[rows[which]] * rate

    margin = np.minimum((hi - lo) / 2, 0.5 / abs(slope).max())
    roots = hi.copy()
    roots[rows] = find_roots(rising, lo[rows], hi[rows], np.clip(0, lo + margin, hi - margin)[rows])
    return roots, first, last


def _monotone_pieces(sign: Floats, level: Floats, slope: Floats) -> Floats:
    """The ends of the line, and between them the stationary points of the sum.

    Dividing by exp(c t) and differentiating removes the change of sign at the slope c (Descartes' rule),
    and the roots of each such derivative separate those of the one before (Rolle's theorem).
    """
    order = np.argsort(slope)
    sign, level, slope = (sign * np.sign(slope))[order], (level + log_abs(slope))[order], slope[order]
    cuts = ((slope[1:] + slope[:-1]) / 2)[sign[1:] != sign[:-1]]
    derivatives = [(sign, level)]
    for cut in cuts[:-1]:
        sign, level = sign * np.sign(slope - cut), level + np.maximum(log_abs(slope - cut), -1e3)
        derivatives.append((sign, level))
    edges = ends = np.array([-1, 1]) * _FARTHEST / min(abs(slope).max(), 1)
    for sign, level in derivatives[::-1] if cuts.size else []:
        shape = len(edges) - 1, len(slope)
        roots, first, last = _crossings(
            np.broadcast_to(sign, shape), np.broadcast_to(level, shape), slope, edges[:-1], edges[1:]
        )
        edges = np.concatenate([ends[:1], roots[first != last], ends[1:]])
    return edges


def _log_mass(lo: Floats, hi: Floats) -> Floats:
    """log P(lo < Z < hi)."""
    flip = lo + hi > 0
    larger, smaller = special.log_ndtr(np.where(flip, -lo, hi)), special.log_ndtr(np.where(flip, -hi, lo))
    return larger + log_abs(np.expm1(smaller - larger))


class SingleFactor:
    """Finds the root on each monotone piece of S(t). With nothing left to integrate, it stands in for both engines."""

    is_random = False
    advice = "Rounding limits the accuracy here."

    def __init__(self, model: Model) -> None:
        self._model = model
        self._slope = model.covariance.factor[:, 0]

    @cached_property
    def quantiles(self) -> Floats:
        return rough_quantiles(self._model)

    @cached_property
    def _edges(self) -> Floats:
        return _monotone_pieces(self._model.sign, self._model.level, self._slope)

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        if isinstance(quantity, Derivatives):
            density = self.integrate(thresholds, Quantity.DENSITY, tolerance)
            return rank_one_derivatives(self._model, thresholds, quantity, density)
        size = max(int(work.CHUNK / work.per_point(len(self._edges) * len(self._slope))), 1)
        batches = (thresholds[first : first + size] for first in range(0, len(thresholds), size))
        return Integrals.stack([self._integrate(at, quantity) for at in batches])

    def _integrate(self, at: Thresholds, quantity: Quantity) -> Integrals:
        model, slope, pieces = self._model, self._slope, len(self._edges) - 1

        def with_threshold(of_terms: Floats, of_threshold: Floats) -> Floats:
            return np.column_stack([np.tile(of_terms, (len(at), 1)), of_threshold]).repeat(pieces, axis=0)

        terms = with_threshold(model.sign, -at.sign), with_threshold(model.level, at.log_size), np.append(slope, 0)
        lo, hi = np.tile(self._edges[:-1], len(at)), np.tile(self._edges[1:], len(at))
        roots, first, last = _crossings(*terms, lo, hi)
        _, rate, noise, log_positive = _balance(*terms, roots)
        rate, side = np.maximum(abs(rate), 1e-100), at.side.repeat(pieces)
        lo, hi = np.where(first == side, lo, roots), np.where(last == side, hi, roots)
        log_flux = np.where(first != last, -(roots**2) / 2 - LOG_SQRT_2PI - np.log(rate), -np.inf)
        log_density = log_flux - np.where(first != last, log_positive, 0)

        def total(logs: Floats) -> Floats:
            return log_sum(logs.reshape(len(at), pieces, -1), axis=1)

        def ratio(log_part: Floats, log_whole: Floats) -> Floats:
            return np.exp(np.minimum(log_part - np.maximum(log_whole, -1e300), 600))

        log_tail = total(_log_mass(lo, hi))
        tail_error = ratio(total(log_flux + np.log(noise)), log_tail) + 4 * EPS * (1 + np.minimum(-log_tail, 1e300))
        error = tail_error
        if quantity is Quantity.TAIL:
            extra = np.empty((len(at), 0))
        elif quantity in (Quantity.DENSITY, Quantity.SHARES):
            # A root moves by noise / rate, and next to a stationary point its rate then changes quickly.
            near = abs(roots[:, None] - self._edges).min(axis=1) + 1e-100
            loss = noise / rate * (abs(roots) + 1 / near) + noise
            error = ratio(total(log_density + np.log(loss)), total(log_density))
            sizes = model.level + np.outer(roots, slope) if quantity is Quantity.SHARES else 0.0
            extra = total(log_density[:, None] + sizes)
        else:
            extra = total(_log_mass(lo[:, None] - slope, hi[:, None] - slope)) + model.log_means
        if quantity is Quantity.EXCESS:
            parts = np.column_stack([extra, at.log_size[:, None] + log_tail])
            log_gross = log_sum(parts)[:, None]
            shares = ratio(parts, log_gross)
            net = abs(shares[:, :-1] @ model.sign - at.sign * shares[:, -1])[:, None]
            extra, error = (
                log_gross + log_abs(net),
                4 * EPS * (1 + np.minimum(-log_tail, 1e3)) / np.maximum(net, 1e-100),
            )
        errors = np.column_stack([tail_error, np.broadcast_to(error, extra.shape)])
        return Integrals(np.column_stack([log_tail, extra]), errors, pieces, "closed form")
