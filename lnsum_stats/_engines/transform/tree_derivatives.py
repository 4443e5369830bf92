"""Expectations that are weighted by terms, for a sum on a tree.

The sweep back weights by each term at once. A further weight exp(a . X) only moves the means of the X, by cov a.
"""

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.fourier import Spectrum
from ..derivatives import Derivatives
from .messages import Messages


def expectations(spectrum: Spectrum, y: Floats, side: Floats, order: int) -> tuple[Floats, Floats]:
    """Of each weight, with each row's error: over the tail at order 0, and otherwise as `Spectrum.invert` has it."""
    if not spectrum.converged:
        return np.zeros((len(y), len(spectrum.at_zero))), np.full(len(y), np.inf)
    values, error = spectrum.invert(y, (order,))[0]
    return values if order else spectrum.at_zero / 2 - side * values, error


def derivative_columns(
    model: Model, messages: Messages, y: Floats, side: Floats, question: Derivatives
) -> tuple[Floats, Floats, float]:
    """The columns at the centred thresholds y, each row's error, and the log of their unit."""
    n, order = len(model.sign), question.order
    moves = [model.covariance.times(a) for a in question.others]
    variance = np.concatenate(
        [[0], model.covariance.sigma**2, [a @ b for a, b in zip(question.others, moves, strict=True)]]
    )
    logs = question.level + variance / 2
    means = np.exp(logs - logs.max())
    log_unit = (1 + question.pairs) * logs.max() - order * messages.log_unit
    parts = []

    def add(spectrum: Spectrum, factor: float, columns: slice) -> None:
        values, error = expectations(spectrum, y, side, order)
        parts.append((factor * values[:, columns], factor * error))

    if question.pairs:
        for k, mean in enumerate(means):
            moved = np.zeros(n) if k == 0 else model.covariance.column(k - 1) if k <= n else moves[k - n - 1]
            add(messages.weighted(means[: n + 1], moved), mean, slice(k + 1))
            for j in range(k - n):
                both = mean * means[n + 1 + j] * np.exp(question.others[j] @ moved)
                add(messages.weighted(np.eye(1, n + 1)[0], moved + moves[j]), both, slice(1))
    else:
        values, error = expectations(messages.weighted(means[: n + 1], with_z=True), y, side, order)
        parts.append((values[:, : n + 1], error))
        scored = [(values[:, n + 1 :], error)]
        for k, moved in enumerate(moves, n + 1):
            spectrum = messages.weighted(np.append(1, abs(messages.means)), moved)
            add(spectrum, means[k], slice(1))
            # By Stein's lemma, E[X_k g(S)] under the weight is var_k E g(S) + sum(moved_i E[term_i g'(S)]).
            slopes, error = expectations(spectrum, y, side, order + 1)
            slope = (-1 if order else side) * (slopes[:, 1:] @ (model.sign * moved))[:, None]
            column, bound = variance[k] * parts[-1][0] + means[k] * slope, means[k] * abs(moved).sum() * error
            scored.append((column / question.sigma[k], (variance[k] * parts[-1][1] + bound) / question.sigma[k]))
        parts += scored
    columns, errors = zip(*parts, strict=True)
    return np.hstack(columns), np.max(errors, axis=0), log_unit
