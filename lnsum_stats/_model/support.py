"""The geometry of a singular sum: whether it is monotone along some line, and where its values end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from .._kernels import Floats
from .._numerics.log_space import EPS

# Rounding in a factor reaches the square root of EPS, so a smaller margin may be none at all.
_SMALLEST_COSINE, _DEPENDENT = 1e-9, 1e-7
# Lawson and Hanson's method is exact but cubic. Above this size an iterative one comes first.
_LARGEST_NNLS = 200
# For a signed sum: random points to scan, and descents from the best of them.
_SCAN_POINTS, _DESCENTS = 4096, 12
# A descent that reaches exp(700) has left the range of doubles: the sum is unbounded.
_LOG_UNBOUNDED = 700.0


def non_negative_least_squares(system: Floats, target: Floats) -> Floats:
    try:
        return optimize.nnls(system, target, maxiter=50 * system.shape[1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # scipy 1.13 can fail on dependent columns
        return optimize.lsq_linear(system, target, bounds=(0, np.inf), method="bvls", tol=1e-14).x


def least_distance(rows: Floats, bounds: Floats) -> Floats | None:
    """The shortest z with rows @ z >= bounds, if there is one (Lawson and Hanson 1974, chapter 23)."""
    system = np.vstack([rows.T, bounds])
    image = system @ non_negative_least_squares(system, np.eye(len(system))[-1])
    return image[:-1] / (1 - image[-1]) if image[-1] < 1 - 64 * EPS else None


def _hull_weights(points: Floats) -> Floats:
    system = np.vstack([points.T / abs(points).max(), np.ones(len(points))])
    weights = non_negative_least_squares(system, np.append(np.zeros(points.shape[1]), 1.0))
    return weights / weights.sum()


def nearest_in_hull(points: Floats) -> Floats:
    """The point of the rows' convex hull that is nearest to the origin."""
    return _hull_weights(points) @ points


def _nearly_nearest_in_hull(points: Floats) -> Floats:
    def dual(weights: Floats) -> tuple[float, Floats]:
        point, excess = weights @ points, weights.sum() - 1
        return float(point @ point + excess**2) / 2, points @ point + excess

    start = np.full(len(points), 1 / len(points))
    bounds = optimize.Bounds(0, np.inf)
    found = optimize.minimize(dual, start, jac=True, bounds=bounds, tol=1e-12, options={"maxiter": 200})
    return found.x @ points


def central_direction(rows: Floats) -> Floats | None:
    """The unit vector whose smallest cosine with the rows is largest, if that cosine is positive."""
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    methods: list[Callable[[Floats], Floats]] = [_nearly_nearest_in_hull] if len(rows) > _LARGEST_NNLS else []
    if len(rows) <= _LARGEST_NNLS or rows.shape[0] > rows.shape[1]:
        methods.append(nearest_in_hull)
    if rows.shape[0] == rows.shape[1]:
        methods.append(lambda square: np.linalg.lstsq(square, np.ones(len(square)), rcond=None)[0].astype(float))
    for method in methods:
        direction = method(units)
        length = np.linalg.norm(direction)
        if (units @ direction).min() > _SMALLEST_COSINE * length > 0:
            return direction / length
    return None


class Cone(NamedTuple):
    """Along `axis` the rows marked `rising` rise, and the others stay level. `fixed` is a basis of those."""

    axis: Floats
    fixed: Floats
    rising: NDArray[np.bool_]


def rising_cone(rows: Floats) -> Cone | None:
    """Rows that a positive combination cancels must all stay level, so the search goes on at right angles to them."""
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    fixed, rising, free = units[:0], np.ones(len(rows), bool), units
    while rising.any():
        if (axis := central_direction(free[rising])) is not None:
            return Cone(axis, fixed, rising)
        cancelling = units[rising][_hull_weights(free[rising]) > _DEPENDENT]
        fixed = linalg.orth(np.vstack([fixed, cancelling]).T, _DEPENDENT).T
        free = units - units @ fixed.T @ fixed
        before, rising = rising.sum(), np.linalg.norm(free, axis=1) > 10 * _DEPENDENT
        if rising.sum() == before:
            break
    return None


def balanced_direction(rows: Floats, start: Floats) -> Floats:
    """From a unit vector along which all rows rise, to the one with the largest product of cosines.

    Unlike the central direction, it does not give up on the other rows where two are nearly opposed.
    """
    direction = start
    for _ in range(100):
        scaled = rows / (rows @ direction)[:, None]
        gradient = scaled.sum(axis=0) - len(rows) * direction
        step = np.linalg.lstsq(scaled.T @ scaled + len(rows) * np.eye(len(start)), gradient, rcond=1e-18)[0]
        decrement = np.sqrt(abs(step @ gradient))
        direction = direction + step / (1 + decrement)
        if decrement < 1e-3:
            break
    return direction / np.linalg.norm(direction) if (rows @ direction > 0).all() else start


def lowest_point(level: Floats, factor: Floats) -> Floats:
    """The z at which a sum of positive terms is least, if it has no `rising_cone`."""
    z = np.linalg.lstsq(
        factor, _descend(np.ones(len(level)), level, factor, np.zeros(factor.shape[1]))[1] - level, rcond=None
    )[0]
    for _ in range(2):  # the descent stops on the value, which leaves half the digits of z
        shares = special.softmax(level + factor @ z)
        z = z - np.linalg.lstsq((factor.T * shares) @ factor, shares @ factor, rcond=1e-13)[0]
    return np.asarray(z, float)


def _can_dominate(factor: Floats, i: int) -> bool:
    """Whether term i outgrows all others and every constant, in some direction."""
    others = np.vstack([np.delete(factor, i, axis=0), np.zeros(factor.shape[1])])
    return central_direction(factor[i] - others) is not None


def lowest_value(sign: Floats, level: Floats, factor: Floats) -> float:
    """The infimum over z of sum(sign * exp(level + factor @ z)).

    With terms of one sign the problem is convex. Otherwise this is the best of
    several descents, started from a scan of z at many scales.
    """
    negative = np.flatnonzero(sign < 0)
    longest_first = negative[np.argsort(-np.linalg.norm(factor[negative], axis=1))]
    if any(_can_dominate(factor, i) for i in longest_first):
        return -np.inf
    starts = np.zeros((1, factor.shape[1]))
    if negative.size:
        directions = np.random.default_rng(0).standard_normal((_SCAN_POINTS, factor.shape[1]))
        scan = directions * (np.geomspace(0.01, 500, _SCAN_POINTS) / abs(directions @ factor.T).max(axis=1))[:, None]
        exponents = level + scan @ factor.T
        top = exponents.max(axis=1)
        terms = np.exp(exponents - top[:, None])
        lowest = np.argsort((terms @ sign) * np.exp(np.minimum(top, _LOG_UNBOUNDED - 20)))
        most_negative = np.argsort(terms @ sign / terms.sum(axis=1))
        starts = scan[np.union1d(lowest[:_DESCENTS], most_negative[:_DESCENTS])]
    lowest_found = min(_descend(sign, level, factor, start)[0] for start in starts)
    can_vanish = central_direction(factor) is not None
    return min(lowest_found, 0.0) if can_vanish else lowest_found


def _descend(sign: Floats, level: Floats, factor: Floats, z: Floats) -> tuple[float, Floats]:
    """The least value and its exponents, by Newton's method with positive curvatures and halved steps."""
    exponents = level + factor @ z
    for _ in range(2000):
        top = exponents.max()
        terms = sign * np.exp(exponents - top)
        value, noise = terms.sum(), 4 * EPS * abs(terms).sum()
        if abs(top) > _LOG_UNBOUNDED:
            return 0.0 if top < 0 else np.copysign(np.inf, value + noise), exponents
        curvature, axes = np.linalg.eigh(factor.T @ (terms[:, None] * factor))
        curvature = np.maximum(abs(curvature), EPS * abs(terms) @ (factor**2).sum(axis=1))
        step = -factor @ (axes @ (terms @ factor @ axes / curvature))
        step *= 20 / max(20, step.max())
        trials = exponents + np.outer(0.5 ** np.arange(30), step)
        values = np.exp(trials - top) @ sign
        if values.min() >= value - noise:
            break
        exponents = trials[values.argmin()]
    return float(min(value, values.min()) * np.exp(top)), exponents
