"""Move a proposal to where no few terms carry the rise of the sum.

A fit to the integrand follows the widest terms that push into the tail, and so do its lines. Control variates then
take out the error of all lines but those on which these terms happen to be low: there the sum hardly rises, and the
lesser terms decide the root. So the centre moves that way, and the lines turn towards the lesser terms. The
constants were chosen as those of spreading.py.
"""

from dataclasses import replace

import numpy as np

from ..._kernels import Floats
from ..lines.direction import mean_normal
from .shared_lines import Proposal
from .trial import Trial, normal_proposal

# The step down the gradient of the log rise, for terms that do not push into the tail, beside that for those that do.
_OPPOSING = 0.22
# The shares follow this much of the step, and lose this much per unit of their term's slope times its sigma.
_FOLLOWING, _TURNING = 0.7, 0.77
# Both changes grow as a term's variance, up to this sigma. Beyond it they would overshoot.
_WIDEST = 2.0
# Step and direction depend on each other. So many moves of this share of the way bring them near their fixed point.
_MOVES, _DAMPING = 12, 0.25
# Above this cosine the terms are in balance already, and the new direction would only add the pilot's noise.
_SAME_DIRECTION = 0.9999


def balanced(trial: Trial, length: float, kept: float) -> Proposal:
    """From the fitted law of a trial, of whose centre it keeps a share."""
    model, old, (start, fitted) = trial.lines.model, trial.lines.proposal, trial.surface
    factor, sigma = model.covariance.factor, model.covariance.sigma
    taming = np.maximum(sigma / _WIDEST, 1) ** -2
    lengths = length * taming * np.where(trial.lines.pushes, 1, _OPPOSING)
    first = direction = mean_normal(model, fitted)
    step, turn, heaviness = 0 * first, 0 * fitted, np.exp(np.minimum(sigma**2, 2) / 4)
    shares = followed = fitted
    for _ in range(_MOVES):
        slope, normal = factor @ direction, first + direction
        rise = followed * heaviness * slope
        wanted = -(lengths * rise) @ factor / abs(rise).sum()
        step += _DAMPING * (wanted - normal * (wanted @ normal) / (normal @ normal) - step)
        turn += _DAMPING * (_TURNING * taming * model.sign * slope * sigma - turn)
        followed = fitted * np.exp(_FOLLOWING * (factor @ step))
        shares = followed * np.exp(-turn)
        direction = mean_normal(model, shares)
    if direction @ first > _SAME_DIRECTION:
        return old
    mean = kept * old.axes @ old.centre + start * old.direction + step
    new = normal_proposal(model, direction, mean, 0 * shares, shares)
    return replace(new, scale=_scales_along(old, new.axes))


def _scales_along(proposal: Proposal, axes: Floats) -> Floats:
    """Of its normal law, each given the other axes."""
    precision = proposal.scale**-2 @ (proposal.axes.T @ axes) ** 2 + (proposal.direction @ axes) ** 2
    return precision**-0.5
