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
from ..base import Quantity, Thresholds
from ..lines.line_integral import Lines

CONTROLS = native.CONTROL_POWERS * native.TEMPERINGS
# The kernel's polynomial holds this far from the start, plus so much per unit of the terms' width across the lines.
# Few roots lie beyond. Slopes that differ widely narrow the window, until it is not worth having.
_WINDOW, _WINDOW_PER_WIDTH, _NARROWEST_WINDOW = 3.0, 2.0, 0.5
_MOST_COEFFICIENTS = 20
# Further roots are ruled out up to hypot(start, _REACH), beyond which lies 1e-7 of the tail, in steps of this length.
_REACH, _CHECK_STEP = 5.5, 2.0
# A term whose exponent varies more than this across the lines has moments that no run resolves, so D leaves it out.
_WIDEST_CONTROLLED = 1.1
# The relative error that single precision gives a term on every line alike. Other rounding only adds noise.
SINGLE_ROUNDING = 6e-8
# That of its normal points and special functions.
_LEAST_ERROR = 1e-6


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


@cache
def _interpolation(size: int) -> tuple[Floats, Floats]:
    """Chebyshev points, and the matrix from values there to the coefficients of powers."""
    nodes = chebyshev.chebpts1(size)
    return nodes, np.asarray(np.linalg.inv(np.vander(nodes, increasing=True)), float)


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
        self.is_monotone = bool((model.sign * self.slope >= 0).all())

    @cached_property
    def condition(self) -> float:
        """By how much the tail magnifies a relative error in the terms."""
        rate = self.model.sign * self.slope @ self.sizes
        return (1 + abs(self.proposal.start)) * float(self.sizes.sum() / max(rate, 1e-100))

    @property
    def rounding(self) -> float:
        return _LEAST_ERROR + SINGLE_ROUNDING * self.condition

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
    def control(self) -> tuple[Floats, float]:
        """D = weights . exp(exponent) + offset is the sum at the start, with about unit variance across the lines."""
        weights = np.where(self.widths < _WIDEST_CONTROLLED, self.model.sign * self.sizes, 0)
        means = np.exp(np.minimum(self.widths, _WIDEST_CONTROLLED) ** 2 / 2)
        linear, squares = (weights * means) @ self.loadings, weights * means * self.widths**2
        unit = math.sqrt(linear @ linear + squares @ squares) + 1e-6
        return (weights / unit).astype(np.float32).astype(float), float(np.float32(-weights @ means / unit))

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

    def sums(self, points: native.SobolPoints, quantity: Quantity, replicates: int) -> tuple[Floats, int]:
        """By replicate and block: the controls, then each threshold's columns. Also the number of lines in doubt."""
        raw, kept, deferred = native.shared_lines(points, quantity, None, **self._arguments)
        sums, owner = raw.astype(float).reshape(replicates, -1, raw.shape[1]), deferred.nonzero()[0]
        if owner.size:
            rules = np.zeros((replicates, owner.size + -owner.size % native.LANES))
            rules[owner * replicates // points.size, np.arange(owner.size)] = 1 / sums.shape[1]
            scale, slow = self._slowly(kept[: owner.size], quantity, rules=rules)
            slow = np.einsum("kb,kbrc->rkc", np.exp(scale - self.log_scale), slow)
            sums[..., CONTROLS:] += slow.reshape(replicates, 1, -1)
        return sums, owner.size

    def sample(self, points: native.SobolPoints) -> Sample:
        values = np.empty((len(self.at), 2, points.size), np.float32)
        _, kept, deferred = native.shared_lines(points, Quantity.DENSITY, values, **self._arguments)
        if (owner := deferred.nonzero()[0]).size:
            logs = np.empty((len(self.at), 2, owner.size + -owner.size % native.LANES))
            self._slowly(kept[owner], Quantity.DENSITY, pointwise=logs)
            values[..., owner] = np.exp(np.minimum(logs[..., : owner.size] - self.log_scale, 80))
        columns = kept.T.astype(float, order="C")
        return Sample(columns[:-2], columns[-2], columns[-1], values.astype(float), owner.size / points.size)

    def _slowly(self, kept: NDArray[np.float32], quantity: Quantity, **outputs: Any) -> tuple[Floats, Floats]:
        """In double precision and with every root. The exponents themselves serve as the points."""
        padded = np.empty((kept.shape[1], len(kept) + -len(kept) % native.LANES))
        padded[:, : len(kept)], padded[:, len(kept) :] = kept.T, kept[:1].T
        start, unit = self.proposal.start, np.full(len(self.at), self.log_unit)
        reach = 0.0 if self.is_monotone else math.hypot(start, _REACH) + abs(self.slope).max()
        lines = Lines(self.model.sign, self.level, self.slope, np.eye(len(self.level)), start, reach)
        scale = None if self.proposal.scales is None else padded[-1]
        return lines.sums((padded[:-2], padded[-2]), self.at, unit, quantity, self._accuracy, scale=scale, **outputs)

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        proposal, sign, slope = self.proposal, self.model.sign, self.slope
        x = self.at.sign * np.exp(np.maximum(self.at.log_size - self.log_unit, -40))
        rate, series, window = self._series()
        steps, needed_from = self._check_points()
        checks, offsets = self._checks(steps, x)
        term, distance, probability = proposal.shifts
        begins = special.ndtri(1 - np.cumsum(probability[::-1])[::-1])
        log_weight, linear, quadratic = proposal.weighting
        arrays = {
            "loadings": np.where(abs(self.loadings) > 1e-20, self.loadings, 0),  # subnormals are slow
            "weighting": np.array([linear, quadratic]).T,
            "mixture": [begins, distance, 1 / self.widths[term], np.log(probability) - distance**2 / 2],
            "rows": np.vstack([series * (sign * self.sizes), self.control[0], checks]),
            "offsets": np.concatenate([np.zeros(len(series)), [self.control[1]], offsets]),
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
            "window": window,
            # The slope at a root is off by half the square of the last step, in units of the curvature.
            "last_step": math.sqrt(self._accuracy) / max(abs(slope).max(), 0.3),
            "side": self.at.side[0],
            "log_weight": log_weight,
            "unshifted": 1 - probability.sum(),
        }

    def _series(self) -> tuple[float, Floats, float]:
        """The rate, by column the polynomials for exp((slope - rate) s), and how far from s = 0 they hold."""
        rate = float(np.float32((self.slope.max() + self.slope.min()) / 2))
        window = _WINDOW + _WINDOW_PER_WIDTH * min(self.widths.max(), 1.5)
        for size in range(3, _MOST_COEFFICIENTS):
            # From the first Chebyshev coefficient that is left out. Errors of both signs average out over the lines.
            quarter = (self._accuracy * math.factorial(size) / (2 * self.condition)) ** (1 / size)
            if (widest := 2 * quarter / max(self.slope.max() - rate, 1e-100)) > window:
                break
        if (window := float(np.float32(min(window, widest)))) < _NARROWEST_WINDOW:
            return rate, np.eye(3, 1) + 0 * self.slope, 0.0
        nodes, to_powers = _interpolation(size)
        series = to_powers @ np.expm1(np.outer(window * nodes, self.slope - rate)) + np.eye(size, 1)
        return rate, series / window ** np.arange(size)[:, None], window

    def _check_points(self) -> tuple[Floats, Floats]:
        """Their values of s, and the scales from which a line reaches past each."""
        if self.is_monotone:
            return np.zeros(0), np.zeros(0)
        start, largest = self.proposal.start, self.proposal.largest_scale
        step = _CHECK_STEP * min(max(1 / (_CHECK_STEP * abs(self.slope).max()), 1), largest)
        reach = math.hypot(start, _REACH * largest) + step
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
