"""The inverse transforms of a tree's pairs, from one batch of frequencies.

The functions of the n^2 pairs are all nearly combinations of a dozen, and those of the single terms have shown which.
So their values at a few frequencies give the rest (empirical interpolation: Barrault, Maday, Nguyen and Patera 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._kernels import Floats, native
from ..._numerics.fourier import Complexes, Rule
from ..._numerics.log_space import EPS

_BATCH = native.FILON_TERMS
# Of a batch, at most so many frequencies interpolate. The others check that.
_MOST_RANK = 24
# So many mixtures of the known functions stand for all of them.
_MIXTURES = 40
# Their singular values are rounding below the first share of the largest. Before that, they must pass the second.
_ROUNDING, _FINE = 2e-15, 1e-9
# Where nothing oscillates, the sizes of a rule's weights times a panel's error only just cover the true error.
_ROOM = 3
# If interpolation multiplies the bound by more, all frequencies are used after all.
_MOST_LOSS = 10

# `Grids.sweep_pairs`, given only the frequencies, the rules and the sums to add to.
Sweep = Callable[[Floats, Complexes, Floats], Floats]


class _Batch(NamedTuple):
    omega: Floats
    weights: Complexes  # for each x
    checks: Complexes  # the largest that they give, times the `exposure` of each x, is an error
    exposure: Floats
    noise: Floats  # of any pair's function


def invert_pairs(rule: Rule, sweep: Sweep, squares: Complexes, noise: Floats) -> tuple[Floats, Floats]:
    """For each x: all pairs, and a bound on their errors. The `squares` and the `noise` have a row for each panel."""
    weights, exposure = rule.weights.reshape(len(rule.weights), -1), abs(rule.weights).sum(axis=2).T
    of_squares = abs(rule.nulls @ squares).max(axis=(1, 2)) @ exposure
    n = squares.shape[-1]
    panels = list(map(_Batch, rule.omega, rule.weights.swapaxes(0, 1), rule.nulls, exposure, noise))
    for batches in filter(None, [_one_batch(rule, noise.ravel()), panels]):
        sums, unresolved, noisy = np.zeros((len(weights), n, n)), np.zeros(len(weights)), np.zeros(len(weights))
        for batch in batches:
            found = sweep(batch.omega, np.vstack([batch.weights, batch.checks, 1j * batch.checks]), sums)
            unresolved += np.hypot(*found.reshape(2, -1)).max() * batch.exposure
            noisy += abs(batch.weights) @ batch.noise
        bound = np.maximum(unresolved, of_squares) + noisy
        if (bound <= _MOST_LOSS * (of_squares + abs(weights) @ noise.ravel())).all():
            break
    sums[:, range(n), range(n)] = (weights @ squares.reshape(noise.size, -1)).real
    return sums, _ROOM * bound


def _one_batch(rule: Rule, noise: Floats) -> list[_Batch]:
    """In place of all panels. Nothing if the known functions are too few, or too alike, to show the others."""
    weights, known = rule.weights.reshape(len(rule.weights), -1), rule.known.reshape(len(noise), -1)
    exposure = abs(weights).sum(axis=1) + 1e-300
    importance = np.maximum((abs(weights) / exposure[:, None]).max(axis=0), EPS)
    mixtures = known @ _signs(known.shape[1], _MIXTURES) * importance[:, None]
    triangle, order = linalg.qr(mixtures.T, mode="r", pivoting=True, check_finite=False)
    sizes = abs(triangle.diagonal()[:_MOST_RANK])
    rank = int((sizes > _ROUNDING * sizes[0]).sum())
    if not sizes[rank - 1] < _FINE * sizes[0]:
        return []
    # From the chosen values to all, and then to how far the unused ones are from that, scaled up to all.
    chosen, spread = order[:_BATCH], np.zeros((len(noise), _BATCH), complex)
    spread[order, :rank] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank], check_finite=False).T
    misfit = _signs(2, _BATCH - rank) @ (np.eye(_BATCH) - spread[chosen])[rank:] * (len(noise) / (_BATCH - rank) ** 0.5)
    spread *= importance[chosen] / importance[:, None]
    nulls = rule.nulls.swapaxes(0, 1) * importance.reshape(-1, _BATCH).sum(axis=1, keepdims=True)
    checks = nulls.reshape(2, -1) @ spread + misfit * importance[chosen]
    return [_Batch(rule.omega.ravel()[chosen], weights @ spread, checks, exposure, noise[chosen])]


def _signs(rows: int, columns: int) -> Floats:
    """Between -1 and 1, and without any pattern."""
    return np.cos(np.arange(rows * columns) ** 2.0).reshape(rows, columns)
