"""The trapezoid rule in a few dimensions, on just those tiles of the lattice where the integrand has mass."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from .._kernels import Floats, native

# integrand(points by column, rows of weights) -> per integral and block of points: a log scale, and for each row of
# weights some sums over its exp.
Integrand = Callable[[Floats, Floats], tuple[Floats, Floats]]

_TILES_PER_CALL = 256
# On one axis the border is two tiles, too few to pay for a round. So it reaches further each time, up to this.
_LONGEST_REACH = 16
# A finer lattice has more faces on its border, and more mass beyond each. So once its tiles, end to end, are longer
# than this many points, a face must hold less than the negligible share.
_COARSE_LENGTH = 100


@cache
def _tile(dimension: int) -> tuple[Floats, Floats, int]:
    """A cube of lattice points that fills whole blocks: their offsets, masks of the whole and each face, its side."""
    side = max(round(native.LANES ** (1 / dimension)), 4)
    index = np.indices((side,) * dimension).reshape(dimension, -1)
    return index - (side - 1) / 2, np.vstack([np.ones(side**dimension), index == side - 1, index == 0]), side


def _batches(tiles: list[tuple[int, ...]]) -> Iterator[list[tuple[int, ...]]]:
    return (tiles[first : first + _TILES_PER_CALL] for first in range(0, len(tiles), _TILES_PER_CALL))


def flood(
    integrand: Integrand, seeds: Floats, steps: Floats, negligible: float, most_points: float
) -> tuple[Floats, Floats, Floats, int] | None:
    """Sum tiles outwards from the seeds, across every face that holds more than a negligible share of an integral.

    Returns the log scales, the integrals over their exps, the centres of the tiles that
    matter, and the number of points; or None if that would exceed `most_points`.
    """
    dimension = len(steps)
    offsets, masks, side = _tile(dimension)
    origin, stride = seeds[0], steps * side
    moves = np.vstack([np.eye(dimension, dtype=int), -np.eye(dimension, dtype=int)])
    frontier = set(map(tuple, np.rint((seeds - origin) / stride).astype(int).tolist()))
    seen: set[tuple[int, ...]] = set()
    top, total, gross = np.array([-1e300]), np.zeros(1), np.zeros(1)
    heavy: list[Floats] = []
    while frontier:
        seen |= frontier
        if len(seen) * offsets.shape[1] > most_points:
            return None
        reach = np.arange(1, 1 + (min(len(heavy) + 1, _LONGEST_REACH) if dimension == 1 else 1))
        least = negligible * min(_COARSE_LENGTH / (side * len(seen)), 1)
        reached, beyond = [], []
        for batch in _batches(sorted(frontier)):
            tiles = np.array(batch)
            centres = origin + tiles * stride
            points = (centres.T[:, :, None] + (steps[:, None] * offsets)[:, None]).reshape(dimension, -1)
            scale, sums = integrand(points, np.tile(masks, len(tiles)))
            new_top = np.maximum(top, scale.max(axis=1))
            weights = np.exp(scale - new_top[:, None]).reshape(len(scale), len(tiles), -1)
            sums = np.einsum("ktb,ktbmc->kcmt", weights, sums.reshape(*weights.shape, *sums.shape[2:]), order="C")
            sizes, keep, top = abs(sums), np.exp(top - new_top)[:, None], new_top
            total, gross = total * keep + sums[:, :, 0].sum(axis=2), gross * keep + sizes[:, :, 0].sum(axis=2)
            matters = (sizes > least * gross[..., None, None]).any(axis=(0, 1))
            face, tile = matters[1:].nonzero()
            reached.append(tiles[matters[0]])
            beyond.append((tiles[tile] + reach[:, None, None] * moves[face]).reshape(-1, dimension))
        heavy.append(np.concatenate(reached))
        frontier = set(map(tuple, np.concatenate(beyond).tolist())) - seen
    centres = np.vstack([seeds, origin + np.concatenate(heavy) * stride])
    return top + np.log(steps).sum(), total, centres, len(seen) * offsets.shape[1]


def refine(
    integrand: Integrand, seeds: Floats, steps: Floats, negligible: float, most_points: float
) -> Iterator[tuple[Floats, Floats, int]]:
    """Log scales, integrals and point counts on ever finer lattices, while there are points to spend.

    The first is coarsened if it does not fit. Each has about twice the points of the last, or more.
    """
    shrink = min(0.5 ** (1 / len(steps)), 0.8)
    first_seeds, count = seeds, 0
    while (result := flood(integrand, seeds, steps, negligible, most_points / 4)) is None:
        steps = steps * 2
    while result is not None:
        top, total, seeds, used = result
        count += used
        yield top, total, count
        steps = steps * shrink
        result = flood(
            integrand, np.vstack([first_seeds, seeds[len(first_seeds) :]]), steps, negligible, most_points - count
        )
