"""Conditional Monte Carlo for many independent terms, on draws that are recombined in sorted order.

Along the line on which all terms grow at one rate, a sum of independent terms is R exp(G), for a normal G that is
independent of R. That is Dingec and Hormann's closed-form root. With many terms, R holds much of the variance and
depends on every coordinate alike, so Sobol points draw it no better than random ones.

But the R of two groups together depends only on the R of each, and on the difference of their G. So draws of small
groups are sorted, and paired off by a three-dimensional lattice into draws of larger ones: array-RQMC (L'Ecuyer,
Lecot and Tuffin 2008) on a tree. The same draws then serve every threshold.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.structure import SharedFactor
from ..._numerics import work
from ..._numerics.korobov import REACH, draw_axis
from ..._numerics.refinement import relative_error
from ..._numerics.sobol import REPLICATES, replicate_bound
from ..._numerics.threads import threaded_map
from ..base import Integrals, Quantity, Thresholds
from ..convolution.summation import Groups, adder, count_additions, group_terms
from ..lines.line_integral import Lines, in_natural_units, log_of_sums, total_over_blocks
from ..tolerance import SAMPLING_RTOL, Tolerance

QUANTITIES = Quantity.TAIL, Quantity.DENSITY, Quantity.EXCESS
# With fewer terms, Sobol points do as well.
FEWEST_TERMS = 16
# Draws per group and replicate, in the order tried. The last draws of each are kept: 90 MB at most.
_SIZES = 2**11, 2**13, 2**15, 2**17
# Per draw, addition and replicate, in the unit of `work`. The draws serve every threshold, so they get ten budgets.
_PRICE, _BUDGETS = 55, 10
# From one size to the next, the error falls by no more than this factor.
_BEST_GAIN = 30
# A group's mean is known exactly. Up to this sigma, the draws resolve it well enough to be corrected by it.
_WIDEST_MATCHED = 3.5


@dataclass(frozen=True, eq=False)
class _Group:
    """Some terms of one sign, as R exp(G). Draws of log R ascend, each at its own probit."""

    log_r: Floats
    probits: Floats
    variance: float  # of G
    log_mean: float
    widest: float  # of the terms' sigmas

    @classmethod
    def of_term(cls, level: float, variance: float) -> "_Group":
        return cls(np.array([level]), np.zeros(1), variance, level + variance / 2, np.sqrt(variance))


def _paired_draws(groups: list[_Group], rng: np.random.Generator, size: int) -> tuple[list[Floats], Floats]:
    """For one or two groups: log R of each, and a standard normal if they are two. Also the weights of these draws."""
    normal = _Group(np.array([-REACH, REACH]), np.array([-REACH, REACH]), 0, 0, 0)
    values, weights, index = [], np.ones(size), 0
    for group in groups + [normal] * (len(groups) - 1):
        if len(group.log_r) == 1:
            values.append(np.full(size, group.log_r[0]))
            continue
        axis, index = draw_axis(rng, size, index), index + 1
        values.append(np.interp(axis.probits, group.probits, group.log_r)[axis.order])
        weights *= axis.weights[axis.order]
    return values, weights / weights.sum()


def _merge(rng: np.random.Generator, size: int, a: _Group, b: _Group) -> _Group:
    (first, second, normal), weights = _paired_draws([a, b], rng, size)
    both = a.variance + b.variance
    first += normal * (a.variance / np.sqrt(both))
    second -= normal * (b.variance / np.sqrt(both))
    log_r = np.maximum(first, second) + np.log1p(np.exp(-abs(first - second)))
    order = np.argsort(log_r)
    log_r, weights = log_r[order], weights[order]
    variance, log_mean = a.variance * b.variance / both, float(np.logaddexp(a.log_mean, b.log_mean))
    widest = max(a.widest, b.widest)
    # An error in the mean would add up over all copies of the group.
    if widest <= _WIDEST_MATCHED:
        log_r -= np.log((weights * np.exp(log_r + (variance / 2 - log_mean))).sum())
    below, above = np.cumsum(weights) - weights / 2, np.cumsum(weights[::-1])[::-1] - weights / 2
    probits = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
    return _Group(log_r, probits, variance, log_mean, widest)


@dataclass(frozen=True, eq=False)
class _Replicate:
    """Lines through the sum of each sign, with their points."""

    lines: Lines
    points: tuple[Floats, Floats]


class Recombination:
    """Takes more draws until the replicates agree, with each other and with the size before.

    Interpolation between sorted draws biases all replicates alike, and only a change of size shows that.
    """

    def __init__(self, terms: SharedFactor, workers: int, seed: int) -> None:
        self._terms, self._workers, self._seed = terms, workers, seed
        self._signs = np.unique(terms.sign)[::-1]
        self._replicates: dict[int, list[_Replicate]] = {}

    @cached_property
    def _groups(self) -> list[Groups]:
        terms = self._terms
        return [group_terms(terms.level[terms.sign == sign], terms.own[terms.sign == sign]) for sign in self._signs]

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        additions = sum(count_additions(groups) + 1 for groups in self._groups)
        sizes = [
            size for size in _SIZES[1:] if _PRICE * REPLICATES * size * additions <= _BUDGETS * work.BUDGET
        ] or _SIZES[1:2]
        log_value, error = self._estimate(thresholds, quantity, tolerance, _SIZES[0])
        evaluations, pending = np.full(len(thresholds), REPLICATES * _SIZES[0]), np.arange(len(thresholds))
        for k, size in enumerate(sizes):
            before = log_value[pending]
            log_value[pending], noise = self._estimate(thresholds[pending], quantity, tolerance, size)
            with np.errstate(invalid="ignore", over="ignore"):
                error[pending] = noise + np.fmin(abs(np.expm1(before - log_value[pending])), np.inf)
            evaluations[pending] += REPLICATES * size
            excess = error[pending, quantity.needed].max(axis=1) / tolerance.aim(log_value[pending, 0], sampled=True)
            pending = pending[(excess > 1) & (excess < _BEST_GAIN ** (len(sizes) - k - 1))]
            if not pending.size:
                break
        converged = error[:, quantity.needed].max(axis=1) <= tolerance.aim(log_value[:, 0], sampled=True)
        return Integrals(log_value, error, evaluations, "recombination", is_random=True, converged=converged)

    def _estimate(self, at: Thresholds, quantity: Quantity, tolerance: Tolerance, size: int) -> tuple[Floats, Floats]:
        log_unit, accuracy = (
            np.maximum(at.log_size, self._terms.level.max()),
            max(tolerance.rtol, SAMPLING_RTOL * bool(tolerance.grading)) / 100,
        )

        def total(one: _Replicate) -> tuple[Floats, Floats]:
            return total_over_blocks(*one.lines.sums(one.points, at, log_unit, quantity, accuracy))

        with threaded_map(self._workers) as mapper:
            if size not in self._replicates:
                self._replicates[size] = list(mapper(partial(self._draw, size), range(REPLICATES)))
            scale, sums = map(np.array, zip(*mapper(total, self._replicates[size]), strict=True))
        top = scale.max(axis=0)
        values = np.exp(scale - top)[..., None] * sums
        log_value = log_of_sums(top, values.mean(axis=0))
        error = relative_error(replicate_bound(values), quantity.sizes(values.mean(axis=0)))
        error += self._unseen(at, quantity, log_value[:, 0], self._replicates[size][0])[:, None]
        return in_natural_units(log_value, log_unit, quantity), np.maximum(error, accuracy / 10)

    def _unseen(self, at: Thresholds, quantity: Quantity, log_tail: Floats, one: _Replicate) -> Floats:
        """The share of each tail in which some term or group may lie beyond the lattice's reach."""
        # An excess has its mass further out than the tail.
        log_share = special.log_ndtr((quantity is Quantity.EXCESS) * np.sqrt(self._terms.own.max()) - REACH) - log_tail
        if len(self._signs) == 1:
            # No term can make the light tail alone. There R goes no further than it would if log R were normal.
            variance = np.cov(one.points[0][0], aweights=np.exp(one.points[1]), ddof=0)
            rho = np.sqrt(variance / (variance + one.lines.slope[0] ** 2))
            within = REACH - rho * np.sqrt(-2 * np.minimum(log_tail, 0))
            light = np.minimum(special.log_ndtr(-within / np.sqrt(1 - rho**2)), log_share)
            log_share = np.where(at.side == self._signs[0], log_share, light)
        return np.exp(np.minimum(log_share + np.log(10 * len(self._terms.sign)), 600))

    def _draw(self, size: int, replicate: int) -> _Replicate:
        rng = np.random.default_rng([self._seed, size, replicate])
        parts = list(map(adder(_Group.of_term, partial(_merge, rng, size)), self._groups))
        values, weights = _paired_draws(parts, rng, size)
        cov = np.diag([part.variance for part in parts]) + self._terms.shared
        # Each part rises or falls in proportion to its own spread. What that leaves of two parts has rank one.
        slope = self._signs * np.sqrt(np.diag(cov))
        loadings = np.ones((1, 1))
        if len(parts) == 2:
            rho = self._terms.shared / -slope.prod()
            loadings = np.column_stack([np.eye(2), abs(slope) * np.sqrt((1 + rho) / 2)])
            slope *= np.sqrt(max(1 - rho, 0) / 2)
        return _Replicate(Lines(self._signs, 0 * slope, slope, loadings), (np.array(values), np.log(weights)))
