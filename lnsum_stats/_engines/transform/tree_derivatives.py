"""Expectations that are weighted by terms, for a sum on a tree.

The sweep back weights by each term at once, and one more sweep by each pair. The weight exp(a . X) of a variable
outside the sum only moves the means of the X, by cov a.
"""

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.fourier import Spectrum
from ..._numerics.log_space import log_abs
from ..._numerics.refinement import relative_error
from ..base import Integrals
from ..derivatives import Derivatives
from .messages import Messages

NAME = "characteristic function"
# The constant's function is followed only as far as the others are. A tail under this many accuracies may be noise.
_TAIL_NOISE = 1e4


def expectations(spectrum: Spectrum, y: Floats, side: Floats, order: int) -> tuple[Floats, Floats]:
    """Of each weight, with each row's error: over the tail at order 0, and otherwise as `Spectrum.invert` has it."""
    if not spectrum.converged:
        return np.zeros((len(y), len(spectrum.at_zero))), np.full(len(y), np.inf)
    values, error = spectrum.invert(y, (order,))[0]
    return values if order else spectrum.at_zero / 2 - side * values, error


def derivative_columns(model: Model, messages: Messages, y: Floats, side: Floats, question: Derivatives) -> Integrals:
    """At the centred thresholds y. The tail only sets the tolerance, and claims no digits."""
    n, order = len(model.sign), question.order
    if not messages.grids.fit_in_memory(weighted=True, pairs=question.pairs):
        return Integrals.unknown(len(y), question.columns(n))
    moves = [model.covariance.times(a) for a in question.others]
    variance = np.concatenate(
        [[0], model.covariance.sigma**2, [a @ b for a, b in zip(question.others, moves, strict=True)]]
    )
    logs = question.level + variance / 2
    means = np.exp(logs - logs.max())
    spectrum = messages.scored(means[: n + 1])[0]
    if not spectrum.converged:
        return Integrals.unknown(len(y), question.columns(n))
    values, error = expectations(spectrum, y, side, order)
    tail = (expectations(spectrum, y, side, 0)[0] if order else values)[:, 0] / means[0]
    parts = []

    def add(spectrum: Spectrum, factor: float, count: int) -> None:
        values, error = expectations(spectrum, y, side, order)
        parts.append((factor * values[:, :count], factor * error))

    if question.pairs:
        products = np.zeros((len(y), n + 1, n + 1))
        products[:, 1:, 1:], of_pairs = messages.pairs(means[: n + 1], y, order)
        products[:, :, 0] = means[0] * values[:, : n + 1]
        parts.append((products[:, np.tri(n + 1, dtype=bool)], np.maximum(of_pairs, means[0] * error)))
        for k, moved in enumerate(moves):
            add(messages.weighted(means[: n + 1], moved), means[n + 1 + k], n + 1)
            for j in range(k + 1):
                both = means[n + 1 + k] * means[n + 1 + j] * np.exp(question.others[j] @ moved)
                add(messages.weighted(np.eye(1, n + 1)[0], moved + moves[j]), both, 1)
    else:
        parts.append((values[:, : n + 1], error))
        scored = [(np.insert(values[:, n + 1 : -n], 0, 0, axis=1), error)]
        for k, moved in enumerate(moves, n + 1):
            spectrum = messages.weighted(np.append(1, abs(messages.means)), moved)
            add(spectrum, means[k], 1)
            # By Stein's lemma, E[X_k g(S)] under the weight is var_k E g(S) + sum(moved_i E[term_i g'(S)]).
            slopes, error = expectations(spectrum, y, side, order + 1)
            slope = (-1 if order else side) * (slopes[:, 1:] @ (model.sign * moved))[:, None]
            column, bound = variance[k] * parts[-1][0] + means[k] * slope, means[k] * abs(moved).sum() * error
            scored.append((column / question.sigma[k], (variance[k] * parts[-1][1] + bound) / question.sigma[k]))
        parts += scored
    columns, errors = zip(*parts, strict=True)
    sums = np.column_stack([tail.clip(_TAIL_NOISE * messages.accuracy, 1), *columns])
    bounds = np.full(sums.shape, np.inf)
    bounds[:, 1:] = relative_error(np.max(errors, axis=0), abs(sums[:, 1:]).max(axis=1))[:, None]
    log_value = log_abs(sums)
    log_value[:, 1:] += (1 + question.pairs) * logs.max() - order * messages.log_unit
    return Integrals(log_value, bounds, spectrum.evaluations, NAME, sign=np.copysign(1, sums))
