"""The columns of a `Derivatives` question on shared lines, with a pair of control variates for each row.

A weight exp(X_k) can be applied to a line, or it can tilt the law, which moves each X_j by cov(X_j, X_k). Both give the
same mean for any function of the line, so their difference is a control. For a function near the line's own value it
takes out the noise of the weight, which is most of a column's where the terms are many. Its derivative in the power of
the weight does the same for the column of W Z.
"""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats, native
from ..base import Quantity, Question
from ..derivatives import Derivatives, pair_columns
from . import regression
from .shared_lines import SharedLines, Singles, as_singles
from .shared_run import GROUPS, SharedRun, power_of_two

# Of the difference for that derivative, in standard deviations of X_k. Any step keeps the mean at zero.
_STEP = 0.02
# A row with more variance across the lines has no controls. Its tilt would lie where no line does.
_MOST_VARIANCE = 6.0
# Nanoseconds per line: for a row at one threshold, with its controls, and for one product in a sum over rows or terms.
_ROW_COST, _PRODUCT_COST = 7.0, 1 / 40
# Columns have heavier tails than a value, and a very short run understates their errors. This work costs little.
_FIRST_WORK = 4e6
# Beside a wide term even a long run does, so its bounds are raised by this factor.
_CAUTION = 1.5
# Pairs are so many that only a few sums of each are kept per replicate.
_PAIR_GROUPS = 2
# Lines in doubt share a block with those of other groups, in parts of at least this many lanes.
_LEAST_PART = 8


class DerivativeRun(SharedRun):
    """The sums have the question's columns, then the controls of its rows, and then those that all columns share."""

    quantity: Derivatives

    def __init__(self, lines: SharedLines, quantity: Question, target: float, seed: int) -> None:
        super().__init__(lines, quantity, target, seed)
        question, proposal = self.quantity, lines.proposal
        if question.pairs:  # the shared controls would gain next to nothing
            self._has_controls, self._most_groups = False, _PAIR_GROUPS
        self.first_size = max(self.first_size, min(power_of_two(_FIRST_WORK / self.price), GROUPS // 2))
        self._offset = question.of_rows(lines.across @ proposal.centre + lines.slope * proposal.start)
        self._sizes = np.exp(np.minimum(question.level + self._offset - lines.log_unit, 150))
        self._arguments = _kernel_arguments(lines, question)

    def _work_per_line(self) -> float:
        question, n, count = self.quantity, len(self.lines.slope), len(self.lines.at)
        products = 4 * n + count * question.pairs * question.order * len(question.level)
        of_rows = len(question.level) * (count * _ROW_COST + products * _PRODUCT_COST)
        return self.lines.work_per_line(Quantity.TAIL) + of_rows

    def _estimate(self, replicates: Floats, shared: Floats | float = 0.0, unseen: float = 0.0) -> tuple[Floats, Floats]:
        value, errors = super()._estimate(replicates, shared, unseen)
        return value, errors * (_CAUTION if self.lines.is_wide else 1)

    def _sums_of(self, points: native.SobolPoints, group: int) -> tuple[Floats, int]:
        groups, count, sizes = points.size // native.LANES // group, len(self.lines.at), self._sizes
        rows = native.SampledRows(groups, **self._arguments)
        sums, kept, owner = self.lines.sure_sums(
            points, Quantity.TAIL, group, with_controls=self._has_controls, derivatives=rows
        )
        raw, own = np.split(rows.sums, [-2 * len(sizes)], axis=2)
        if self.quantity.pairs:
            parts = [raw * np.outer(sizes, sizes)[np.tri(len(sizes), dtype=bool)]]
        else:
            plain, scored = np.split(raw, 2, axis=2)
            parts = [plain * sizes, (scored + plain * self._offset) * (sizes / self.quantity.sigma)]
        columns = np.concatenate([sums[:, :count, None], *parts], axis=2)
        if owner.size:
            self._add_exactly(columns, kept, owner)
        return np.hstack([columns.reshape(groups, -1), own.reshape(groups, -1), sums[:, count:]]), owner.size

    def _add_exactly(self, columns: Floats, kept: Singles, owner: NDArray[np.intp]) -> None:
        """The exact kernel adds up whole blocks, or the parts of one that its rules select."""
        groups, first, counts = np.unique(owner, return_index=True, return_counts=True)
        part = int(np.clip(2 ** np.ceil(np.log2(counts.mean())), _LEAST_PART, native.LANES))
        needed = -(-counts // part)
        begins, lanes = needed.cumsum() - needed, part * needed.sum()
        padded = np.repeat(kept[:1].T.astype(float), lanes + -lanes % native.LANES, axis=1)
        padded[-2] = -1e30
        padded[:, np.arange(len(owner)) + (part * begins - first).repeat(counts)] = kept.T
        rules = np.tile(np.eye(native.LANES // part).repeat(part, axis=1), padded.shape[1] // native.LANES)
        scale, sums = self.lines.exact_sums(padded, self.quantity, rules=rules)
        sums *= np.exp(np.minimum(scale - self.lines.log_scale, 80))[..., None, None]
        columns[groups] += np.add.reduceat(sums.reshape(len(sums), -1, sums.shape[-1]), begins, axis=1).swapaxes(0, 1)

    def _rows(self) -> Floats:
        """A pair takes the controls of one row, and then those of the other."""
        rows, count, width = super()._rows(), len(self.lines.at), len(self.quantity.level)
        columns, own, shared = np.split(rows, [self._columns, self._columns + 2 * count * width], axis=-1)
        columns = columns.reshape(-1, count, self._columns // count).copy()
        # By threshold, row, kind and group of lines.
        controls = own.reshape(-1, count, 2, width).transpose(1, 3, 2, 0).copy()
        controls[:, :, 1] -= controls[:, :, 0]
        values = columns[..., 1:].transpose(1, 2, 0)
        if self.quantity.pairs:
            once = regression.residuals(values[:, pair_columns(np.arange(width))], controls)
            values[:] = regression.residuals(once.swapaxes(1, 2), controls)[:, np.tri(width, dtype=bool)]
        else:
            by_row = values.reshape(count, 2, width, -1).swapaxes(1, 2)
            values[:] = regression.residuals(by_row, controls).swapaxes(1, 2).reshape(values.shape)
        return np.concatenate([columns.reshape(*rows.shape[:2], -1), shared], axis=-1)


def _kernel_arguments(lines: SharedLines, question: Derivatives) -> dict[str, object]:
    """As in sampled_rows.h. The function of a line takes its root from the sum and its slope at the start."""
    across, signed = question.of_rows(lines.across), lines.model.sign * lines.sizes
    variance = np.einsum("ij,ij->i", across, across)[:, None]
    power = (1 + np.outer(_STEP / question.sigma, [0, 1])) * (variance < _MOST_VARIANCE)
    log_factor = power * ((across @ lines.proposal.centre)[:, None] - power * variance / 2)
    derivatives = signed * lines.slope ** np.arange(4)[:, None]
    rise, bend = derivatives[1:3].sum(axis=1)
    moves = np.expm1(power[..., None] * (across @ lines.across.T)[:, None])[:, :, None] * (derivatives[:2] / rise)
    arrays = {
        "rows": np.column_stack([question.of_rows(lines.slope), power, log_factor]),
        "others": question.others,
        "rises": derivatives[1:],
        "forms": derivatives[:2] / rise,
        "moves": moves.reshape(-1, len(signed)),
        "targets": lines.thresholds / rise,
    }
    numbers = {"order": question.order, "pairs": question.pairs, "bend": bend / rise}
    return {name: np.ascontiguousarray(as_singles(array)) for name, array in arrays.items()} | numbers
