"""The one place that chooses the direction of the lines.

Along the normal of the limit-state surface the root varies least, but a line may have several roots, and the
integrand is singular where two meet. Along a direction in which every term rises there is always exactly one.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..._model.model import Model
from .limit_state import LimitState, length

# Below this cosine with the normal, lines are so oblique that counting all roots along the normal is better.
OBLIQUE = 0.15
# Above this one, the normal has too little to gain to pay for counting them.
_ALIGNED = 0.98
# Where two roots meet further than this from the design point, in standard deviations, no mass is there to notice.
_SAFE_TANGENT = 6.0


class Direction(NamedTuple):
    vector: Floats
    all_roots: bool  # whether a line can have more or fewer roots than one


def line_directions(model: Model, event: LimitState, z: Floats, side: float, interior: float) -> list[Direction]:
    """For lines through the design point z, the best first.

    `interior` says how far to turn from the normal into the cone of rising directions: every term then rises at that
    multiple of its rate along the cone's axis. Little suits an integrand whose mass is all near z.
    """
    normal = rising_normal(event, z, side)
    turned = made_monotone(model, normal, interior)
    if turned is None:
        return [Direction(normal, True)]
    options, cosine = [Direction(turned, not model.is_monotone), Direction(normal, True)], turned @ normal
    if cosine >= _ALIGNED:
        return options
    prefers_normal = (cosine < OBLIQUE and model.is_monotone) or tangent_distance(event, z, normal) > _SAFE_TANGENT
    return options[::-1] if prefers_normal else options


def rising_normal(event: LimitState, z: Floats, side: float) -> Floats:
    """The direction in which the sum rises fastest at z, or at a stationary point the axis of its widest term."""
    _, _, gradient, slope = event.at(z)
    if not z.any():
        lengths = np.linalg.norm(event.rows, axis=1)
        if slope <= 1e-13 * lengths.max():
            return event.rows[lengths.argmax()] / lengths.max()
    return gradient * (side / slope) if slope > 1e-150 else np.eye(len(z))[0]


def made_monotone(model: Model, direction: Floats, interior: float) -> Floats | None:
    """Add the central direction until no term falls, and all that can rise at `interior` times their rate on it."""
    # No term rises faster than its sigma, so this spares the search for the central direction.
    if (model.sign * (model.covariance.factor @ direction) > interior * model.covariance.sigma).all():
        return direction
    if model.cone is None:
        return None
    axis, fixed, rising = model.cone
    direction = direction - direction @ fixed.T @ fixed
    rates, central = (model.sign * (np.array([direction, axis]) @ model.covariance.factor.T))[:, rising]
    turned = direction + max((interior - rates / central).max(), 0.0) * axis
    return turned / length(turned)


def tangent_distance(event: LimitState, z: Floats, direction: Floats) -> float:
    """Roughly how far from z the surface can turn parallel to the lines, where two roots meet."""
    _, shares, gradient, _ = event.at(z)
    rows, weights = event.centred_rows(shares)
    turning = np.linalg.norm((abs(weights) * (rows @ direction)) @ rows)
    # The shares themselves change within about one over the spread of the rows.
    spread = np.linalg.norm(rows, axis=1).max()
    return float(np.log1p(spread * abs(gradient @ direction) / (turning + 1e-300)) / (spread + 1e-300))
