"""The most likely points of a tail event."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._kernels import Floats
from ..._numerics.log_space import log_sum
from ..._numerics.reductions import largest, smallest
from .limit_state import LimitState, Local, length

# Newton steps that take longer than this are crawling along a ridge, where any point will serve.
_MAX_ITERATIONS = 40
# A descent ends with a step this short. Where convergence is sure to be quick, that step does nearly all that is left.
_CONVERGED, _ROUGHLY, _ROUGHLY_IF_CONVEX = 2e-3, 0.2, 0.7
# Of a step, tried in turn until the merit function falls.
_STEP_FRACTIONS = 4.0 ** -np.arange(8)
# Up to this rank a Newton system is solved directly, and above it by conjugate gradients.
_LARGEST_DIRECT, _GRADIENT_STEPS = 32, 12
# Iterations whose points are kept as samples of the way from one dominant term to a mode.
_WAYPOINTS = (0, 1, 3)
# Above this many terms, try first so many of the likeliest to reach each of these shares of the holding part.
_MANY_TERMS, _LIKELIEST, _STANDING_OUT = 128, 8, (1, 0.1, 0.01)
# Of the convexity that guarantees a single mode. At 1, a second becomes possible.
_SAFE_BEND = 0.6
# The cosine with the normal below which a term counts as falling.
_OPPOSED = -0.5
# The exposure, as `_cover` defines it, that a mode may keep.
_MODE_SLACK = 1.0
# The same for a waypoint, and the depth below the main mode past which it grows: for samples, whose weights
# suffer from any exposure, and for rules, which only need to find the mass.
_WAYPOINT_SLACK, _ROUGH_WAYPOINT_SLACK = (1.0, 5.0), (3.0, 3.0)


@dataclass(frozen=True, eq=False)
class _Search:
    """Where descents of |z| ended, and points of the event that they passed. Both may repeat."""

    modes: Floats
    waypoints: Floats


def find_design_points(event: LimitState, negligible: float, *, roughly: bool = False) -> Floats:
    """Points that cover all but a negligible share of the event, the most likely first.

    Samples move with these points, so a smooth likelihood needs them closely. A converged rule needs them `roughly`.
    """
    near, slack = (_ROUGHLY, _ROUGH_WAYPOINT_SLACK) if roughly else (_CONVERGED, _WAYPOINT_SLACK)
    origin = np.zeros((1, event.rows.shape[1]))
    here = event.at(origin[0])
    may_be_lone = not _has_far_side(event, here, negligible)
    if here.value >= 0 and may_be_lone:
        return origin
    # The first step is a cheap guess of whether a single descent will do.
    multiplier, most = -here.value / max(here.slope**2, 1e-200), _convex_multiplier(event)
    if multiplier < most and may_be_lone:
        enough, nearest = _ROUGHLY_IF_CONVEX if roughly else near, multiplier * here.gradient[None]
        if multiplier * here.slope > enough:
            nearest = _descend(event, origin, enough)[-1]
        here = event.at(nearest[0])
        if event.n_pushing == 1 or (abs(here.value) < _ROUGHLY * here.slope and length(nearest[0]) < most * here.slope):
            return nearest
    # A descent for every term is cubic work. Spare it if the likeliest to stand out all fall back into the crowd.
    if event.n_pushing > _MANY_TERMS:
        found = _cover(_search(event, _likeliest_terms(event), near), negligible, *slack)
        if len(found) == 1:
            return found
    return _cover(_search(event, np.arange(event.n_pushing), near), negligible, *slack)


def _has_far_side(event: LimitState, origin: Local, negligible: float) -> bool:
    """Whether a term that falls as the tail is approached reaches it alone, within the range that matters.

    That mode is cut off from the main one, so no rule would find it unaided.
    """
    pushing, holding = event.parts
    rows = event.rows[pushing] - origin.shares[holding].dot(event.rows[holding])
    rates = rows.dot(origin.gradient)
    if smallest(rates) >= 0:
        return False
    lengths = np.sqrt(_dot(rows, rows))
    opposed = rates < _OPPOSED * origin.slope * lengths
    reach = 1 + np.hypot(min(origin.value, 0) / origin.slope, np.sqrt(-2 * np.log(negligible)))
    return bool((event.measure(rows[opposed] * (reach / lengths[opposed, None]))[0] > 0).any())


def _likeliest_terms(event: LimitState) -> NDArray[np.intp]:
    """The pushing terms that most easily grow large, with the crowd or apart from it, and the last, which may be x."""
    pushing, holding = event.parts
    needed = log_sum(event.level[holding]) + np.log(_STANDING_OUT)[:, None] - event.level[pushing]
    rows, crowd = event.rows[pushing], event.at(np.zeros(event.rows.shape[1])).gradient
    variance = _dot(rows, rows)
    apart = variance - (rows @ crowd) ** 2 / max(crowd @ crowd, 1e-200)
    distance = needed[:, None] / np.sqrt(np.maximum([variance, apart], 1e-200))
    return np.union1d(np.argsort(distance, kind="stable")[..., :_LIKELIEST], [event.n_pushing - 1])


def _search(event: LimitState, terms: NDArray[np.intp], near: float) -> _Search:
    """Descend from the origin, and from where each of these pushing terms alone outweighs those that hold back."""
    origin = np.zeros((1, event.rows.shape[1]))
    alone = np.zeros((len(terms) + 1, len(event.level)))
    alone[1:, : event.n_pushing] = np.where(terms[:, None] == np.arange(event.n_pushing), 0, -1e300)
    path = _descend(event, _descend(event, origin.repeat(len(alone), axis=0), near, alone, iterations=3)[-1], near)
    waypoints = np.vstack([path[min(k, len(path) - 1)] for k in _WAYPOINTS])
    points = []
    for z in path[-1], waypoints:
        g, shares = event.measure(z)
        points.append(z[g > -0.3 * np.linalg.norm(event.gradient(shares), axis=1)])
    return _Search(points[0] if len(points[0]) else path[-1][:1], points[1])


def _convex_multiplier(event: LimitState) -> float:
    """Below this, |z|^2 / 2 - multiplier * g(z) is clearly convex everywhere, so its minimum is the only mode.

    Only the pushing terms bend it the other way, and by no more than the squared radius of their rows.
    """
    rows = event.rows[: event.n_pushing]
    rows = rows - rows.sum(axis=0) / len(rows)
    return _SAFE_BEND / max(largest((rows * rows).sum(axis=1)), 1e-200)


def _descend(
    event: LimitState, z: Floats, near: float, only: Floats | None = None, iterations: int = _MAX_ITERATIONS
) -> list[Floats]:
    """Sequential quadratic programming for min |z|^2 on g = 0, for all rows of z at once.

    Only the holding part's curvature enters, which keeps every system positive definite.
    """
    path, active = [z], np.arange(len(z))
    g, shares = event.measure(z, only)
    multiplier = penalty = np.zeros(len(z))
    for _ in range(iterations):
        here, gradient = z[active], event.gradient(shares)
        holding = event.parts[1]
        solved = _solve(event.rows[holding], shares[:, holding], multiplier, np.stack([gradient, here], axis=1))
        along, back = solved[:, 0], solved[:, 1]
        multiplier = np.maximum((_dot(gradient, back) - g) / np.maximum(_dot(gradient, along), 1e-200), 0)
        step = multiplier[:, None] * along - back
        step *= 1e8 / np.maximum(abs(step).max(axis=1, keepdims=True), 1e8)
        multiplier = np.minimum(multiplier, 1e100)
        penalty = np.maximum(penalty, 2 * multiplier)  # if it could fall, the steps could cycle
        merit = _dot(here, here) / 2 + penalty * np.maximum(-g, 0)
        trying, z = np.arange(len(active)), z.copy()
        for fraction in _STEP_FRACTIONS:
            rows = active[trying]
            z[rows] = here[trying] + fraction * step[trying]
            g[trying], shares[trying] = event.measure(z[rows], None if only is None else only[rows])
            new_merit = _dot(z[rows], z[rows]) / 2 + penalty[trying] * np.maximum(-g[trying], 0)
            trying = trying[new_merit > merit[trying] + _CONVERGED]
            if not trying.size:
                break
        path.append(z)
        moving = _dot(step, step) > near**2
        active = active[moving]
        g, shares, multiplier, penalty = (part[moving] for part in (g, shares, multiplier, penalty))
        if not active.size:
            break
    return path


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def _solve(rows: Floats, shares: Floats, multiplier: Floats, right: Floats) -> Floats:
    """Solve (I + multiplier * covariance of the rows under the shares) x = right, for each set of shares."""
    if len(rows) == 1 or not multiplier.any():
        return right
    rank = rows.shape[1]
    # Past this, rounding in the covariance would outweigh the identity.
    multiplier = np.minimum(multiplier, 1e13 / abs(rows).max() ** 2 / rank)
    if rank <= _LARGEST_DIRECT:
        centred = rows - (shares @ rows)[:, None]
        systems = (centred.transpose(0, 2, 1) * (multiplier[:, None] * shares)[:, None]) @ centred + np.eye(rank)
        return np.linalg.solve(systems, right.transpose(0, 2, 1)).transpose(0, 2, 1)
    shape = right.shape
    shares, multiplier = shares.repeat(shape[1], axis=0), multiplier.repeat(shape[1])[:, None]
    residual = direction = right.reshape(-1, rank)
    x, size = np.zeros_like(residual), _dot(residual, residual)
    enough = 1e-8 * size
    for _ in range(_GRADIENT_STEPS):
        change = direction @ rows.T
        image = direction + multiplier * ((shares * (change - _dot(shares, change)[:, None])) @ rows)
        stride = (size / np.maximum(_dot(direction, image), 1e-300))[:, None]
        x, residual, before = x + stride * direction, residual - stride * image, size
        size = _dot(residual, residual)
        if (size <= enough).all():
            break
        direction = residual + (size / np.maximum(before, 1e-300))[:, None] * direction
    return x.reshape(shape)


def log_masses(points: Floats) -> Floats:
    """Roughly the log-probability of the half-space beyond each point."""
    distance = np.linalg.norm(points, axis=1)
    return -(distance**2) / 2 - np.log(2 + 2.5 * distance)


def _cover(search: _Search, negligible: float, least_slack: float, depth: float) -> Floats:
    """Choose design points, the most likely first, until none of the points lies far outside their half-spaces.

    A point z is exp(exposure) times likelier than a mixture of normals at the chosen points m
    makes it, where exp(-exposure) = sum exp(m . z - |m|^2).
    """
    points = np.vstack([search.modes, search.waypoints])
    if len(points) == 1:
        return points
    is_mode = np.arange(len(points)) < len(search.modes)
    mass = log_masses(points)
    mass -= mass[is_mode].max()
    keep = mass > np.log(negligible) - np.log(len(search.modes)) - 1e-9 * abs(log_masses(points[:1]))
    points, is_mode, mass = points[keep], is_mode[keep], mass[keep]
    slack = np.where(is_mode, _MODE_SLACK, np.maximum(least_slack, -mass - depth))
    exposure = np.full(len(points), np.inf)
    chosen: list[int] = []
    while (exposed := exposure > slack).any():
        modes_left = exposed & is_mode
        priority = (
            np.where(modes_left, mass, -np.inf) if modes_left.any() else np.where(exposed, mass + exposure, -np.inf)
        )
        # Ties, as between exchangeable terms, go to the first and not to rounding.
        chosen.append(int(np.argmax(priority >= priority.max() - 1e-4)))
        centre = points[chosen[-1]]
        exposure = -np.logaddexp(-exposure, points @ centre - centre @ centre)
    return points[[chosen[0], *sorted(chosen[1:])]]
