"""The one place that chooses the direction of the lines.

Along the normal of the limit-state surface the root varies least, but a line may have several roots, and the
integrand is singular where two meet. Along a direction in which every term rises there is always exactly one.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._kernels import Floats
from ..._model.model import Model
from ..._model.support import balanced_direction, least_distance
from ..._numerics.reductions import every, largest
from ..base import Thresholds
from .limit_state import LimitState, length

# Below this cosine with the normal, lines are so oblique that counting all roots along the normal is better. A pilot
# run gives the lines at that slant its greatest weight.
OBLIQUE = 0.15
# Above this one, the normal has too little to gain to pay for counting them. Up to this rank, resolving a slant
# takes so few points that the second applies.
_ALIGNED, _LOW_RANK = (0.98, 0.85), 4
# Where two roots meet further than this from the design point, in standard deviations, no mass is there to notice.
_SAFE_TANGENT = 6.0
# For the body: the least rate of a term, over its sigma. Anything from 0.1 to 0.6 costs about the same.
_BODY_INTERIOR = 0.3
_LARGEST_PROJECTED = 200
# Enough directions that, in up to three dimensions, one lies within about ten degrees of the best.
_TRIED_AXES = 128
# Single precision holds tails down to this root, so the main line is followed no further.
FARTHEST_ROOT = 30.0


class Direction(NamedTuple):
    vector: Floats
    all_roots: bool  # whether a line can have more or fewer roots than one


def line_directions(
    model: Model,
    event: LimitState,
    z: Floats,
    side: float,
    interior: float,
    *,
    has_rivals: bool = False,
    heavy_tails: bool = False,
) -> list[Direction]:
    """For lines through the design point z, the best first.

    `interior` says how far to turn from the normal into the cone of rising directions: every term then rises at that
    multiple of its rate along the cone's axis. Little suits a rule that stays near z, and inf one that must resolve
    the whole integrand. If the lines also serve rival design points, the normal at z may graze the surface there.
    With `heavy_tails`, no point of the surface is too far to matter.
    """
    normal, is_global = rising_normal(event, z, side), interior == math.inf
    turn = nearest_monotone if heavy_tails else made_monotone
    turned = model.cone and model.cone.axis if is_global else turn(model, normal, interior)
    if turned is None:
        return [Direction(normal, True)]
    cosine = turned.dot(normal)
    is_oblique = cosine < OBLIQUE and model.is_monotone
    if is_oblique and is_global:
        turned = balanced_direction(model.sign[:, None] * model.covariance.factor, turned)
    options = [Direction(turned, not model.is_monotone), Direction(normal, True)]
    if cosine >= _ALIGNED[len(z) <= _LOW_RANK] or has_rivals or (heavy_tails and not is_oblique):
        return options
    prefers_normal = (is_oblique and not is_global) or tangent_distance(event, z, normal) > _SAFE_TANGENT
    return options[::-1] if prefers_normal else options


def body_loadings(model: Model) -> tuple[Floats, float]:
    """For a monotone sum and no threshold in particular: the factor on new axes, and the root's slope along the second.

    The first axis is the direction. The root is level along the rest, at the point where each term has its mean.
    """
    factor, log_means = model.covariance.factor, model.log_means
    normal = (model.sign * np.exp(log_means - largest(log_means))).dot(factor)
    normal /= max(length(normal), 1e-300)
    leading = np.zeros((len(normal), len(normal)))
    leading[1] = normal
    if len(factor) == len(normal):  # at full rank any rates can be had, which spares the search for the cone
        rates = np.maximum(model.sign * factor.dot(normal), _BODY_INTERIOR * model.covariance.sigma)
        leading[0] = linalg.lapack.dgesv(factor, model.sign * rates)[2]
    else:
        leading[0] = made_monotone(model, normal, _BODY_INTERIOR)
    reflectors, tau = linalg.lapack.dgeqrf(leading.T)[:2]
    rotated = linalg.lapack.dormqr("L", "T", reflectors, tau, factor.T, len(factor))[0].T
    (first, along), (_, across) = reflectors[:2, :2].tolist()
    return rotated if first > 0 else -rotated, abs(across) / max(abs(along), 1e-9)


class MainLine(NamedTuple):
    """The line through the origin along which the terms move together, and where it meets a threshold."""

    direction: Floats
    root: float
    shares: Floats  # the terms over the sum's rate of rise


def main_line(model: Model, levels: Floats, at: Thresholds) -> MainLine | None:
    """Along the normal of the surface, but not so far out that one term has taken it over. None if it has no root."""
    event, side = LimitState(model.sign, levels, model.covariance.factor, at), at.side[0]
    direction, root, reach = np.zeros(model.covariance.rank), 0.0, 1 / model.covariance.sigma.max()
    for _ in range(3):
        near = min(max(root, -reach), reach)
        direction = direction + rising_normal(event, near * direction, side)
        direction /= max(length(direction), 1e-300)
        for _ in range(2):
            here = event.at(root * direction)
            step = side * here.value / max(side * here.gradient @ direction, 1e-100)
            root -= min(max(step, -FARTHEST_ROOT), FARTHEST_ROOT)
    slope = model.covariance.factor @ direction
    logs = levels + slope * near
    sizes = model.sign * np.exp(logs - logs.max())
    is_found = abs(root) < FARTHEST_ROOT and abs(step) < 1 and sizes @ slope > 1e-100
    return MainLine(direction, float(root), sizes / (sizes @ slope)) if is_found else None


def surface_normals(model: Model, terms: Floats) -> tuple[Floats, Floats]:
    """From the signed terms where each line of a pilot run meets the surface, with a column for each line.

    These are the terms over the length of the sum's gradient, and the unit normals.
    """
    gradients = model.covariance.factor.T @ terms
    steepness = np.sqrt(np.einsum("ij,ij->j", gradients, gradients) + 1e-300)
    return terms / steepness, gradients / steepness


def mean_normal(model: Model, shares: Floats, interior: float = 0.0) -> Floats:
    """From a mean of the first result of `surface_normals`. With an `interior`, turned so that every term rises."""
    normal = shares @ model.covariance.factor
    normal /= length(normal)
    turned = nearest_monotone(model, normal, interior) if interior else None
    return normal if turned is None else turned


def crossing_axes(event: LimitState, z: Floats) -> Floats:
    """Of some random axes, those whose first crosses the surface most steeply: at its design point z, and far out.

    There each face is a tie between terms of opposite signs.
    """
    faces = (event.rows[: event.n_pushing, None] - event.rows[event.n_pushing :]).reshape(-1, len(z))
    normals = np.vstack([faces, event.at(z).gradient])
    normals = normals[normals.any(axis=1)]
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((_TRIED_AXES, len(z), len(z))))[0]
    cosines = abs(axes[..., 0] @ normals.T) / np.linalg.norm(normals, axis=1)
    return axes[cosines.min(axis=1).argmax()]


def complement(direction: Floats) -> Floats:
    """Orthonormal columns across a unit vector, from Householder's reflection."""
    mirror = direction.copy()
    mirror[0] += math.copysign(1, direction[0])
    return (np.eye(len(mirror)) - np.outer(mirror, mirror / abs(mirror[0])))[:, 1:]


def rising_normal(event: LimitState, z: Floats, side: float) -> Floats:
    """The direction in which the sum rises fastest at z, or at a stationary point the axis of its widest term."""
    _, _, gradient, slope = event.at(z)
    if not np.count_nonzero(z):
        lengths = np.linalg.norm(event.rows, axis=1)
        if slope <= 1e-13 * lengths.max():
            return event.rows[lengths.argmax()] / lengths.max()
    return gradient * (side / slope) if slope > 1e-150 else np.eye(len(z))[0]


def made_monotone(model: Model, direction: Floats, interior: float) -> Floats | None:
    """Add the central direction until no term falls, and all that can rise at `interior` times their rate on it."""
    # No term rises faster than its sigma, so this spares the search for the central direction.
    if every(model.sign * model.covariance.factor.dot(direction) > interior * model.covariance.sigma):
        return direction
    if model.cone is None:
        return None
    axis, fixed, rising = model.cone
    direction = direction - direction @ fixed.T @ fixed
    rates, central = (model.sign * (np.array([direction, axis]) @ model.covariance.factor.T))[:, rising]
    turned = direction + max((interior - rates / central).max(), 0.0) * axis
    return turned / length(turned)


def nearest_monotone(model: Model, direction: Floats, interior: float) -> Floats | None:
    """As `made_monotone`, by the shortest step. That is cubic work, and keeps much closer to a signed sum's normal."""
    rows, turned = model.sign[:, None] * model.covariance.factor, made_monotone(model, direction, interior)
    if turned is direction or model.cone is None or not model.is_monotone or len(rows) > _LARGEST_PROJECTED:
        return turned
    step = least_distance(rows, rows @ (interior * model.cone.axis - direction))
    return turned if step is None else (direction + step) / length(direction + step)


def tangent_distance(event: LimitState, z: Floats, direction: Floats) -> float:
    """Roughly how far from z the surface can turn parallel to the lines, where two roots meet."""
    _, shares, gradient, _ = event.at(z)
    rows, weights = event.centred_rows(shares)
    turning = np.linalg.norm((abs(weights) * (rows @ direction)) @ rows)
    # The shares themselves change within about one over the spread of the rows.
    spread = np.linalg.norm(rows, axis=1).max()
    return float(np.log1p(spread * abs(gradient @ direction) / (turning + 1e-300)) / (spread + 1e-300))
