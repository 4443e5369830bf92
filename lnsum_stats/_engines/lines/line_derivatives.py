"""The columns of a `Derivatives` question on parallel lines."""

from typing import TYPE_CHECKING

import numpy as np

from ..._kernels import Floats, native
from ..base import Thresholds
from ..derivatives import Derivatives

if TYPE_CHECKING:
    from .line_integral import Lines


def derivative_sums(
    lines: "Lines",
    points: native.SobolPoints | tuple[Floats, Floats],
    at: Thresholds,
    log_unit: Floats,
    question: Derivatives,
    accuracy: float,
    rules: Floats | None,
) -> tuple[Floats, Floats]:
    """`Lines.sums` for this question."""
    nodes, log_weight = points if isinstance(points, tuple) else points.as_arrays()
    scale, sums = native.line_derivatives(
        nodes,
        log_weight,
        np.ones((1, len(log_weight))) if rules is None else rules,
        lines.loadings,
        lines.base,
        lines.slope,
        int(np.count_nonzero(lines.sign > 0)),
        np.array([at.sign, at.log_size, at.side, log_unit]).T.copy(),
        question.level,
        question.sigma,
        question.of_rows(lines.slope[: len(lines.sign)]),
        question.term_level,
        question.others,
        lines.start,
        lines.reach,
        accuracy,
        question.order,
        question.pairs,
    )
    return scale, sums[:, :, 0] if rules is None else sums
