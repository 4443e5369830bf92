"""The columns of a `Derivatives` question on shared lines, with a pair of control variates for each row.

A weight exp(X_k) can be applied to a line, or it can tilt the law, which moves each X_j by cov(X_j, X_k). Both give the
same mean for any function of the line, so their difference is a control. For a function near the line's own value it
takes out the noise of the weight, which is most of a column's where the terms are many. Its derivative in the power of
the weight does the same for the column of W Z.
"""

import math
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._numerics import work
from ..._numerics.log_space import LOG_SQRT_2PI
from ..._numerics.sobol import ROUND
from ..derivatives import SMALLEST_PART, Derivatives
from ..lines.line_integral import total_over_blocks
from .regression import FOLDS, RIDGE
from .shared_lines import SharedLines, Singles, as_singles
from .shared_run import SharedRun

# Of the difference for that derivative, in standard deviations of X_k. Any step keeps the mean at zero.
_STEP = 0.02
# A row with more variance across the lines has no controls. Its tilt would lie where no line does.
_MOST_VARIANCE = 6.0
# The approximate root stays this near the start, and the rise of the sum above this share of a typical one.
_FARTHEST, _FLATTEST = 8.0, 0.1
# Nanoseconds per row and threshold, for its two columns and their controls.
_ROW_COST = 40.0
# Rows times lines in one pass, so that its arrays stay in the cache.
_TILE = 50_000


class DerivativeRun(SharedRun):
    """The sums have the question's columns, then the controls of its rows, and then those that all columns share."""

    quantity: Derivatives

    def __init__(self, lines: SharedLines, question: Derivatives, target: float, seed: int) -> None:
        super().__init__(lines, question, target, seed)
        self._has_controls = not question.pairs  # there are too many of those for a regression

    @cached_property
    def price(self) -> float:
        (n, dimension), rows, count = self.lines.loadings.shape, len(self.quantity.level), len(self.lines.at)
        per_row = self.quantity.order * rows / 12 if self.quantity.pairs else _ROW_COST
        per_threshold = rows * per_row + 4 * work.per_line(n, 0, all_roots=not self.lines.is_monotone)
        return ROUND * (n * (dimension + rows) / 10 + count * per_threshold)

    @cached_property
    def _tilts(self) -> "_TiltControls":
        return _TiltControls(self.lines, self.quantity)

    def _worst(self, error: Floats) -> Floats:
        """The columns of W and those of W Z end in different parts of a gradient, so each kind is judged by itself."""
        shape = len(error), 1 if self.quantity.pairs else 2, -1
        size = abs(self._value[:, 1:]).reshape(shape).max(axis=2) + 1e-300
        share = np.maximum(size / size.max(axis=1, keepdims=True), SMALLEST_PART)
        return (error[:, 1:].reshape(shape).max(axis=2) / share).max(axis=1)

    def _sums_of(self, points: native.SobolPoints, group: int) -> tuple[Floats, int]:
        lines = self.lines
        exponent, log_weight, shared = lines.draw(points, group, with_controls=self._has_controls)
        scale, sums = lines.exact_sums(exponent.astype(float), log_weight.astype(float), self.quantity)
        scale, sums = total_over_blocks(scale.reshape(-1, group), sums.reshape(-1, group, sums.shape[-1]))
        sums *= np.exp(np.minimum(scale - lines.log_scale, 80))[:, None]
        columns = list(sums.reshape(len(lines.at), len(shared), -1))
        if not self._has_controls:
            return np.hstack(columns), 0
        size = native.LANES * max(_TILE // len(self.quantity.level) // native.LANES, 1)
        tiles = (slice(first, first + size) for first in range(0, points.size, size))
        own = np.concatenate([self._tilts.sums(exponent[:, tile], log_weight[tile]) for tile in tiles])
        return np.hstack([*columns, own.reshape(len(shared), group, -1).sum(axis=1), shared]), 0

    def _rows(self) -> Floats:
        """Each group of replicates takes its coefficients from the other groups."""
        rows, count, width = super()._rows(), len(self.lines.at), len(self.quantity.level)
        if not self._has_controls:
            return rows
        columns, own, shared = np.split(rows, [self._columns, -native.CONTROLS], axis=-1)
        columns = columns.reshape(*rows.shape[:2], count, -1).copy()
        # By threshold, row, fold, group of lines and kind.
        values, controls = (
            part.reshape(FOLDS, -1, count, 2, width).transpose(2, 4, 0, 1, 3) for part in (columns[..., 1:], own)
        )
        centred = (controls - controls.mean(axis=(2, 3), keepdims=True)).swapaxes(-1, -2)
        squares = centred @ centred.swapaxes(-1, -2)
        products = centred @ (values - values.mean(axis=(2, 3), keepdims=True))
        squares, products = (part.sum(axis=2, keepdims=True) - part for part in (squares, products))
        correction = controls @ np.linalg.solve(squares + np.eye(2) * (RIDGE * squares + 1e-100), products)
        columns[..., 1:] -= correction.transpose(2, 3, 0, 4, 1).reshape(*columns.shape[:3], -1)
        return np.concatenate([columns.reshape(*rows.shape[:2], -1), shared], axis=-1)


class _TiltControls:
    """In single precision. The function of a line takes its root from the sum and its slope at the start."""

    def __init__(self, lines: SharedLines, question: Derivatives) -> None:
        self._lines, self._order, across = lines, question.order, question.of_rows(lines.across)
        variance = np.einsum("ij,ij->i", across, across)
        power = np.array([np.ones(len(across)), 1 + _STEP / question.sigma]) * (variance < _MOST_VARIANCE)
        signed = lines.model.sign * lines.sizes
        rise = float(signed @ lines.slope)
        self._bend, self._x = float(signed @ lines.slope**2) / rise, (lines.thresholds / rise).tolist()
        forms = np.array([signed, signed * lines.slope]) / rise
        moves = forms[:, None, None] * np.expm1(power[..., None] * (across @ lines.across.T))
        self._forms, self._moves, self._others, self._power, self._rate, self._log_factor = (
            as_singles(array)
            for array in (
                forms,
                moves.reshape(-1, len(signed)),
                question.others,
                power[..., None],
                (power * question.of_rows(lines.slope))[..., None],
                (power * (across @ lines.proposal.centre - power * variance / 2))[..., None],
            )
        )

    def sums(self, exponent: Singles, log_weight: Singles) -> Singles:
        """By block of lines. Each threshold has every row's control, and then every one's derivative."""
        growth = np.exp(exponent)
        plain = self._forms @ growth
        tilted = (self._moves @ growth).reshape(2, *self._power.shape[:2], -1)
        tilted += plain[:, None, None]
        log_weighted = self._power * np.concatenate([0 * exponent[:1], exponent, self._others @ exponent])
        log_weighted += self._log_factor + log_weight
        found = []
        for x in self._x:
            controls = self._value(x, plain, log_weighted)
            controls -= self._value(x, tilted, log_weight)
            controls[1] -= controls[0]
            found.append(controls.reshape(2 * controls.shape[1], -1, native.LANES).sum(axis=2).T)
        return np.hstack(found)

    def _value(self, x: float, forms: Singles, log_weight: Singles) -> Singles:
        """Roughly a line's column, up to a constant factor, for each row's weight along the line."""
        start, side, bend = float(self._lines.proposal.start), float(self._lines.at.side[0]), self._bend
        rise = np.maximum(forms[1], _FLATTEST)
        step = np.clip((x - forms[0]) / rise, -_FARTHEST, _FARTHEST)
        gain = np.maximum(1 + bend * step, _FLATTEST)  # of the rise, from the start to the root
        s = 2 * step / (1 + gain) - self._rate
        value = np.exp(np.clip(log_weight - s * (start + 0.5 * s), -40, 40))
        if self._order:
            rise *= gain
            value /= rise
            if self._order > 1:
                t = s + (start + bend)
                value *= t / rise if self._order == 2 else (t * t - 1) / (rise * rise)
            return value
        # Mills' ratio is within 6% of this, and the tail continuous.
        t = side * (start + s)
        value *= 2 / (abs(t) + np.sqrt(t * t + 8 / math.pi))
        whole = np.exp(np.clip(log_weight + (start * start / 2 + LOG_SQRT_2PI), -40, 40))
        return np.where(t < 0, whole - value, value)
