"""The geometry of a singular sum: whether it is monotone along some line, and where its values end."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._kernels import Floats
from .limits import EPS

# Rounding in a factor reaches the square root of EPS, so a smaller margin may be none at all.
_SMALLEST_COSINE = 1e-9
# Lawson and Hanson's method is exact but cubic. Above this size an iterative one comes first.
_LARGEST_NNLS = 200
_SCAN_POINTS, _DESCENTS = 4096, 12
# A descent that reaches exp(700) has left the range of doubles: the sum is unbounded.
_LOG_UNBOUNDED = 700.0


def non_negative_least_squares(system: Floats, target: Floats) -> Floats:
    try:
        return optimize.nnls(system, target, maxiter=50 * system.shape[1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # scipy 1.13 can fail on dependent columns
        return optimize.lsq_linear(system, target, bounds=(0, np.inf), method="bvls", tol=1e-14).x


def nearest_in_hull(points: Floats) -> Floats:
    """The point of the rows' convex hull that is nearest to the origin."""
    system = np.vstack([points.T / abs(points).max(), np.ones(len(points))])
    weights = non_negative_least_squares(system, np.append(np.zeros(points.shape[1]), 1.0))
    return weights @ points / weights.sum()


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
        methods.append(lambda square: np.linalg.solve(square, np.ones(len(square))))
    for method in methods:
        direction = method(units)
        length = np.linalg.norm(direction)
        if (units @ direction).min() > _SMALLEST_COSINE * length > 0:
            return direction / length
    return None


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
    lowest_found = min(_descend(sign, level, factor, start) for start in starts)
    can_vanish = central_direction(factor) is not None
    return min(lowest_found, 0.0) if can_vanish else lowest_found


def _descend(sign: Floats, level: Floats, factor: Floats, z: Floats) -> float:
    """Newton's method with the Hessian's eigenvalues made positive, and halved steps."""
    exponents = level + factor @ z
    for _ in range(2000):
        top = exponents.max()
        terms = sign * np.exp(exponents - top)
        value, noise = terms.sum(), 4 * EPS * abs(terms).sum()
        if abs(top) > _LOG_UNBOUNDED:
            return 0.0 if top < 0 else np.copysign(np.inf, value + noise)
        curvature, axes = np.linalg.eigh(factor.T @ (terms[:, None] * factor))
        curvature = np.maximum(abs(curvature), EPS * abs(terms) @ (factor**2).sum(axis=1))
        step = -factor @ (axes @ (terms @ factor @ axes / curvature))
        step *= 20 / max(20, step.max())
        trials = exponents + np.outer(0.5 ** np.arange(30), step)
        values = np.exp(trials - top) @ sign
        if values.min() >= value - noise:
            break
        exponents = trials[values.argmin()]
    return float(min(value, values.min()) * np.exp(top))
