"""The trapezoid rule in a few dimensions, on just those tiles of the grid where the integrand has mass."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache

import numpy as np

from .._kernels import Floats, native
from .log_space import LOG_SQRT_2PI
from .refinement import Approximation, Approximations

# integrand(points by column, rows of weights) -> per integral and block of points: a log scale, and for each row of
# weights some sums over its exp.
Integrand = Callable[[Floats, Floats], tuple[Floats, Floats]]

# Enough to hide Python, with points that stay in the cache.
_TILES_PER_CALL = 256
# On one axis the border is two tiles, too few to pay for a round. So it reaches further each time, up to this.
_LONGEST_REACH = 16
# A finer grid has more faces on its border, and more mass beyond each. So once its tiles, end to end, are longer
# than this many points, a face must hold less than the negligible share.
_COARSE_LENGTH = 100
# The step at which the rule has ten digits on a standard normal density, and the step times the
# spread of some loadings at which it has them on the log of a sum of exponentials.
_DIGITS, _NORMAL_STEP, _ANALYTIC_STEP = 10, 0.85, 1.1
# Of a ball. A normal law on the plane has 1e-14 of its mass outside.
RADIUS = 8.0


def first_steps(precision: Iterable[float], loadings: Floats, rtol: float) -> list[float]:
    """Per axis, to resolve a normal density of this precision, and the changes of the largest exponential."""
    scale = math.sqrt(_DIGITS / (0.5 - math.log10(rtol)))
    return [
        scale / math.sqrt(narrow / _NORMAL_STEP**2 + ((max(column) - min(column)) / _ANALYTIC_STEP) ** 2)
        for narrow, column in zip(precision, loadings.T.tolist(), strict=True)
    ]


def _shrink(dimension: int) -> float:
    """From one step to the next: twice the points, and enough change for the errors to differ."""
    return min(0.5 ** (1 / dimension), 0.8)


def ball_size(steps: list[float]) -> float:
    """Roughly, the points of `ball`."""
    return 3 * math.prod(1.8 * RADIUS / step for step in steps)


def ball(steps: list[float]) -> tuple[tuple[Floats, Floats], Floats]:
    """For the standard normal: points by column with their log weights, and two rows of further weights.

    The points are those of a grid with these steps at most, and of a finer one. The first row is the finer grid's
    rule, and the second the difference of the two.
    """
    return _ball(*(math.ceil(RADIUS / step) for step in steps))


@lru_cache(64)
def _ball(*counts: int) -> tuple[tuple[Floats, Floats], Floats]:
    grids, log_cells = [], []
    for shrink in _shrink(len(counts)), 1:
        steps = RADIUS * shrink / np.array(counts)
        # The offset differs between the grids, so that they share no node.
        axes = [np.arange(-RADIUS + step / 3, RADIUS, step) for step in steps]
        points = np.reshape(np.meshgrid(*axes), (len(counts), -1))
        grids.append(points[:, (points**2).sum(axis=0) < RADIUS**2])
        log_cells.append(np.log(steps).sum() - len(counts) * LOG_SQRT_2PI)
    sizes = [grid.shape[1] for grid in grids]
    sizes.append(-sum(sizes) % native.LANES)
    points = np.ascontiguousarray(np.hstack([*grids, np.zeros((len(counts), sizes[2]))]))
    log_weight = np.repeat([*log_cells, -1e3], sizes) - (points**2).sum(axis=0) / 2
    return (points, log_weight), np.repeat([[1.0, 0, 0], [1, -1, 0]], sizes, axis=1)


@cache
def _tile(dimension: int) -> tuple[Floats, Floats, int]:
    """A cube of grid points that fills whole blocks: their offsets, masks of the whole and each face, its side."""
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


def finer_grids(
    integrand: Integrand, seeds: Floats, steps: Floats, negligible: float, most_points: float
) -> Approximations:
    """While there are points to spend, and some integral is not zero. The first is coarsened if it does not fit."""
    first_seeds, count = seeds, 0
    while (result := flood(integrand, seeds, steps, negligible, most_points / 4)) is None:
        steps = steps * 2
    while result is not None:
        top, total, seeds, used = result
        count += used
        yield Approximation(top, total, used)
        if not total.any():
            return
        steps = steps * _shrink(len(steps))
        result = flood(
            integrand, np.vstack([first_seeds, seeds[len(first_seeds) :]]), steps, negligible, most_points - count
        )
