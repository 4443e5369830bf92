"""One set of sampled lines for several thresholds, through the single-precision kernel of sampling.h."""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import special

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._numerics import work
from ..base import Quantity, Question, Thresholds
from ..lines.line_integral import Lines
from .controls import Controls

# The kernel's polynomial holds this far from the start, plus so much per unit of the terms' width across the lines.
# Few roots lie beyond. Slopes that differ widely narrow the window, until it is not worth having.
_WINDOW, _WINDOW_PER_WIDTH, _NARROWEST_WINDOW = 3.0, 2.0, 0.5
# A line with its root this far on the inner side lies in the tail, to seven digits. Shifted lines go that far.
_CERTAIN = 5.2
_MOST_COEFFICIENTS = 20
# Further roots are ruled out up to hypot(start, _REACH), beyond which lies 1e-7 of the tail, in steps of this length.
# Steep terms need shorter ones, up to so many each way.
_REACH, _CHECK_STEP, _MOST_CHECK_STEPS = 5.5, 2.0, 16
# The relative error that single precision gives a term on every line alike. Other rounding only adds noise.
_SINGLE_ROUNDING = 6e-8
# That of its normal points and special functions.
_LEAST_ERROR = 1e-6
# A term's standard deviation across the lines.
_WIDE = 1.2

Singles = NDArray[np.float32]


def as_singles(array: Floats) -> Singles:
    """Without entries so small that their products would be subnormal, which is slow."""
    return np.where(abs(array) > 1e-20, array, 0).astype(np.float32)


class Shifts(NamedTuple):
    """With each `probability` the point moves by `distance`, in the direction that raises one term most."""

    term: NDArray[np.intp]
    distance: Floats
    probability: Floats


NO_SHIFTS = Shifts(np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Proposal:
    """Lines along `direction`, through axes @ (centre + scale * point), where the point is normal, or a shifted one.

    With `scales`, which are as in sampling.h, one of them multiplies `scale * point` and the coordinate along the line.
    """

    direction: Floats
    axes: Floats
    centre: Floats
    scale: Floats
    start: float  # a typical root
    shifts: Shifts = field(default=NO_SHIFTS)
    scales: Floats | None = None
    largest_scale: float = 1.0  # beyond it, a line that is not monotone is deferred unchecked
    is_lattice: bool = False  # or else the points are Sobol's

    @property
    def n_axes(self) -> int:
        return len(self.centre) + 2 * bool(self.shifts.term.size) + (self.scales is not None)

    @property
    def weighting(self) -> tuple[float, Floats, Floats]:
        """Without shifts the log weight is c + a . point + b . point^2. These are c, a and b."""
        constant = np.log(self.scale).sum() - self.centre @ self.centre / 2
        return float(constant), -self.centre * self.scale, (1 - self.scale**2) / 2


class Sample(NamedTuple):
    """Lines one by one, along the last axis."""

    exponent: Floats  # per term, from the proposal's centre
    log_weight: Floats
    scale: Floats
    values: Floats  # by threshold: the tail and the density, weighted
    deferred: float  # the share of lines that were left to the slow kernel


_chebyshev_points = cache(chebyshev.chebpts1)


class SharedLines:
    """Sums are in units of exp(log_unit), and are multiplied by exp(-log_scale)."""

    def __init__(self, model: Model, proposal: Proposal, at: Thresholds, accuracy: float) -> None:
        self.model, self.proposal, self.at, self._accuracy = model, proposal, at, accuracy
        factor, start = model.covariance.factor, proposal.start
        self.slope, self.across = factor @ proposal.direction, factor @ proposal.axes
        self.loadings = self.across * proposal.scale
        self.widths = np.sqrt(np.einsum("ij,ij->i", self.loadings, self.loadings)) + 1e-20
        self.level = model.level + self.across @ proposal.centre
        at_start = self.level + self.slope * start
        self.log_unit, self.log_scale = float(max(at_start.max(), at.log_size.max())), -(start**2) / 2
        self.sizes = np.exp(np.maximum(at_start - self.log_unit, -40))
        self.pushes = model.sign == at.side[0]  # the terms whose growth leads into the tail
        self.is_monotone = bool((model.sign * self.slope >= 0).all())

    @cached_property
    def widest(self) -> float:
        """The largest standard deviation of a term's exponent across the lines, under the true law."""
        return float(np.linalg.norm(self.across, axis=1).max())

    @property
    def is_wide(self) -> bool:
        """Whether a term varies so much across the lines that the sum can all but stop rising on some."""
        return self.widest > _WIDE

    @cached_property
    def condition(self) -> float:
        """By how much the tail magnifies a relative error in the terms."""
        rate = self.model.sign * self.slope @ self.sizes
        return (1 + abs(self.proposal.start)) * float(self.sizes.sum() / max(rate, 1e-100))

    @property
    def rounding(self) -> float:
        return _LEAST_ERROR + _SINGLE_ROUNDING * self.condition

    @property
    def bias(self) -> float:
        """The relative error that more lines would not reduce."""
        return self.rounding + self._accuracy / 2

    def relative_log_weight(self, z: Floats) -> Floats:
        """Of the line through each row of z, less that of the line through the proposal's centre."""
        proposal, (term, distance, probability) = self.proposal, self.proposal.shifts
        points = (z @ proposal.axes - proposal.centre) / proposal.scale
        along = np.vstack([points, 0 * proposal.centre]) @ self.loadings[term].T / self.widths[term]
        density = 1 - probability.sum() + np.exp(np.minimum(distance * (along - distance / 2), 300)) @ probability
        _, linear, quadratic = proposal.weighting
        return points @ linear + points**2 @ quadratic - np.log(density[:-1] / density[-1])

    @cached_property
    def controls(self) -> Controls:
        x, signed = self.thresholds[len(self.at) // 2], self.model.sign * self.sizes
        side, proposal = self.at.side[0], self.proposal
        return Controls(signed, self.slope, self.loadings, x, side, side * proposal.start, proposal.weighting)

    def work_per_line(self, quantity: Quantity) -> float:
        (n_terms, dimension), rows = self.loadings.shape, len(self._arguments["rows"])
        placing = 0.6 * len(self.proposal.shifts.term)
        placing += dimension * (1 + n_terms / 70) * (2 if self.proposal.shifts.term.size else 1)
        return (
            10 + placing + n_terms * (0.3 + rows / 40) + len(self.at) * (5.5 + n_terms * (quantity > Quantity.DENSITY))
        )

    @property
    def work_per_deferred(self) -> float:
        n_terms = len(self.slope)
        return 5 * n_terms + len(self.at) * work.per_line(n_terms, n_terms, all_roots=not self.is_monotone)

    def sums(
        self, points: native.SobolPoints, quantity: Quantity, group: int, *, with_controls: bool = False
    ) -> tuple[Floats, int]:
        """Per `group` of blocks: each threshold's columns, then any controls. Also the number of lines in doubt."""
        sums, kept, owner = self.sure_sums(points, quantity, group, with_controls=with_controls)
        if owner.size:
            rows, first = np.unique(owner, return_index=True)
            values = self._slowly(kept, quantity).reshape(-1, owner.size)
            sums[rows, : len(values)] += np.add.reduceat(values, first, axis=1).T
        return sums, owner.size

    def sure_sums(
        self, points: native.SobolPoints, quantity: Quantity, group: int, *, with_controls: bool, **more: Any
    ) -> tuple[Floats, Singles, NDArray[np.intp]]:
        """The `sums` without the lines in doubt. Then their exponents, log weights and scales, and their groups."""
        arguments = self._arguments | self.controls.arguments if with_controls else self._arguments
        raw, kept, deferred = native.shared_lines(points, quantity, group, None, **arguments, **more)
        owner = deferred.nonzero()[0] // (group * native.LANES)
        return raw.astype(float), kept[: owner.size], owner

    def sample(self, points: native.SobolPoints) -> Sample:
        values = np.empty((len(self.at), 2, points.size), np.float32)
        _, kept, deferred = native.shared_lines(points, Quantity.DENSITY, 1, values, **self._arguments)
        if (owner := deferred.nonzero()[0]).size:
            values[..., owner] = self._slowly(kept[owner], Quantity.DENSITY)
        columns = kept.T.astype(float, order="C")
        return Sample(columns[:-2], columns[-2], columns[-1], values.astype(float), owner.size / points.size)

    def exact_sums(
        self, kept: Floats, quantity: Question, pointwise: Floats | None = None, rules: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """`Lines.sums` for whole blocks of lines in doubt, by column. Their exponents serve as points."""
        start, unit = self.proposal.start, np.full(len(self.at), self.log_unit)
        reach = 0.0 if self.is_monotone else math.hypot(start, _REACH) + abs(self.slope).max()
        lines = Lines(self.model.sign, self.level, self.slope, np.eye(len(self.level)), start, reach)
        scale = None if self.proposal.scales is None else kept[-1]
        return lines.sums((kept[:-2], kept[-2]), self.at, unit, quantity, self._accuracy, pointwise, rules, scale=scale)

    def _slowly(self, kept: Singles, quantity: Quantity) -> Floats:
        """By threshold, column and line."""
        padded = np.empty((kept.shape[1], len(kept) + -len(kept) % native.LANES))
        padded[:, : len(kept)], padded[:, len(kept) :] = kept.T, kept[:1].T
        logs = np.empty((len(self.at), quantity.columns(len(self.slope)), padded.shape[1]))
        self.exact_sums(padded, quantity, pointwise=logs)
        return np.exp(np.minimum(logs[..., : len(kept)] - self.log_scale, 80))

    @property
    def thresholds(self) -> Floats:
        """In the unit of the sums."""
        return self.at.sign * np.exp(np.maximum(self.at.log_size - self.log_unit, -40))

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        proposal, sign, slope, x = self.proposal, self.model.sign, self.slope, self.thresholds
        rate, series, ends = self._series()
        inner = ends[int(self.at.side[0] < 0)]
        depth = self.at.side[0] * (proposal.start + inner)
        steps, needed_from = self._check_points()
        checks, offsets = self._checks(steps, x)
        term, distance, probability = proposal.shifts
        begins = special.ndtri(1 - np.cumsum(probability[::-1])[::-1])
        log_weight, linear, quadratic = proposal.weighting
        arrays = {
            "loadings": as_singles(self.loadings),
            "weighting": np.array([linear, quadratic]).T,
            "mixture": [begins, distance, 1 / self.widths[term], np.log(probability) - distance**2 / 2],
            "rows": np.vstack([series * (sign * self.sizes), checks]),
            "offsets": np.append(np.zeros(len(series)), offsets),
            "terms": [self.sizes, slope, sign],
            "thresholds": x,
            "needed_from": needed_from,
        }
        if proposal.scales is not None:
            arrays["scales"] = proposal.scales
        return {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()} | {
            "shifted": term.astype(np.int32),
            "checks_before": int((steps < 0).sum()),
            "start": proposal.start,
            "rate": rate,
            "lowest": ends[0],
            "highest": ends[1],
            "settled": inner if proposal.scales is None and depth < 0.01 - _CERTAIN else math.nan,
            # The slope at a root is off by half the square of the last step, in units of the curvature.
            "last_step": math.sqrt(self._accuracy) / max(abs(slope).max(), 0.3),
            "side": self.at.side[0],
            "log_weight": log_weight,
            "unshifted": 1 - probability.sum(),
        }

    def _series(self) -> tuple[float, Floats, Floats]:
        """The rate, by column the polynomials for exp((slope - rate) s), and the ends between which they hold."""
        rate, side = float(np.float32((self.slope.max() + self.slope.min()) / 2)), self.at.side[0]
        outer = _WINDOW + _WINDOW_PER_WIDTH * min(self.widths.max(), 1.5)
        inner = max(side * self.proposal.start + _CERTAIN, outer) if self.proposal.shifts.term.size else outer
        half = (inner + outer) / 2
        for size in range(3, _MOST_COEFFICIENTS):
            # From the first Chebyshev coefficient that is left out. Errors of both signs average out over the lines.
            quarter = (self._accuracy * math.factorial(size) / (2 * self.condition)) ** (1 / size)
            if (widest := 2 * quarter / max(self.slope.max() - rate, 1e-100)) > half:
                break
        if widest < _NARROWEST_WINDOW:
            return rate, np.eye(3, 1) + 0 * self.slope, np.zeros(2)
        ends, half = np.sort([-side * inner, side * outer]) * min(widest / half, 1), min(widest, half)
        nodes = ends.mean() / half + _chebyshev_points(size)
        series = np.linalg.solve(np.vander(nodes, increasing=True), np.expm1(np.outer(half * nodes, self.slope - rate)))
        return rate, (series + np.eye(size, 1)) / half ** np.arange(size)[:, None], ends

    def _check_points(self) -> tuple[Floats, Floats]:
        """Their values of s, and the scales from which a line reaches past each."""
        if self.is_monotone:
            return np.zeros(0), np.zeros(0)
        start, largest = self.proposal.start, self.proposal.largest_scale
        reach = math.hypot(start, _REACH * largest)
        step = min(max(1 / abs(self.slope).max(), reach / _MOST_CHECK_STEPS), _CHECK_STEP * largest)
        reach += step
        s = step * (np.arange(*np.ceil((np.array([-reach, reach]) - start) / step - 0.5)) + 0.5)
        nearest = np.clip(0, start + s[:-1], start + s[1:])
        squares = np.append(nearest, abs(start + s[[0, -1]]).min()) ** 2 - start**2
        return s, np.sqrt(np.maximum(squares, 0)) / _REACH

    def _checks(self, s: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Per check, two linear forms in the terms: lower bounds on S', and on the distance from the thresholds.

        Between two checks an exponential lies below its chord, and by Hoeffding's lemma above a multiple of it.
        """
        sign, slope, side = self.model.sign, self.slope, np.sign(s)
        sizes = self.sizes * np.exp(np.clip(np.outer(s, slope), -30, 30))
        forms = np.stack([sizes * (sign * slope), sizes * np.outer(side, sign)], axis=1)
        forms *= np.where(forms > 0, np.exp(-((slope * np.diff(s).max(initial=0)) ** 2) / 8), 1)
        clearance = np.where(side > 0, -x.max(), x.min())
        return forms.reshape(-1, len(slope)), np.array([0 * side, clearance]).T.ravel()
