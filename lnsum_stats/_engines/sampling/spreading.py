"""Ways to spread a proposal's lines further out.

A normal law fitted to the integrand suits random points. Once Sobol points and controls have taken out the smooth part,
the error lies in the rare lines on which one term is large, or near the faces of the unit cube. The constants minimise
the time to a tolerance on random factor, chain, banded and spatial sums. Near their values that time is flat.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._numerics.sobol import LATTICE_AXES
from .ridges import Ridges
from .shared_lines import Proposal, SharedLines, Shifts

# A shifted term lies this many standard deviations out, and more per probit of the tail if it pushes into that.
_DISTANCE, _PER_PROBIT = 2.9, 0.13
# The log odds that a line is shifted: a constant, so much per probit, and so much per log of the largest effect.
_LOG_ODDS, _MOST_SHIFTED = np.array([-2.2, 0.6, 0.83]), 0.85
# A term that does not push into the tail counts for this much. The shifts take over most of the normal law's widening.
_OPPOSING, _KEPT_WIDENING = 0.26, 0.26
# Shifts are dear, and of no use unless a term three standard deviations out moves the root by this much.
_STANDING_OUT = 0.8
# The least and the greatest share of the lines that are shifted along ridges.
_ON_RIDGES = 0.1, 0.8
# Scales grow by this over the root of their number: for Sobol points, and for a lattice, which needs the weighted
# integrand to vanish at the faces.
_WIDENING, _LATTICE_WIDENING = 0.35, 2.0


def with_shifts(lines: SharedLines, depth: float) -> Proposal:
    """A shift for each term, as likely as it is effective, for a tail at this probit."""
    old, sign = lines.proposal, lines.model.sign
    proposal = replace(old, scale=old.scale**_KEPT_WIDENING)
    widths = np.linalg.norm(lines.across * np.maximum(proposal.scale, 1), axis=1)
    effect = lines.sizes * np.expm1(3 * widths) / max(sign * lines.slope @ lines.sizes, 1e-100)
    if effect.max() < _STANDING_OUT:
        return proposal
    effect *= np.where(lines.pushes, 1, _OPPOSING)
    term = np.flatnonzero(effect > 1e-4 * effect.max())
    share = min(special.expit(_LOG_ODDS @ [1, depth, math.log(effect.max())]), _MOST_SHIFTED)
    distance = _DISTANCE + _PER_PROBIT * depth * lines.pushes[term]
    return replace(proposal, shifts=Shifts(term, distance, share * effect[term] / effect.sum()))


def suits_a_lattice(proposal: Proposal) -> bool:
    return len(proposal.scale) <= LATTICE_AXES


def widened(lines: SharedLines) -> Proposal:
    """One wider normal law. An axis that the fit has narrowed matters as much as one that it has widened."""
    proposal, scale = lines.proposal, lines.proposal.scale
    if suits_a_lattice(proposal):
        return replace(proposal, scale=scale * (1 + _LATTICE_WIDENING / math.sqrt(len(scale))), is_lattice=True)
    return replace(proposal, scale=np.maximum(scale, 1 / scale) * (1 + _WIDENING / math.sqrt(len(scale))))


def covering(lines: SharedLines, ridges: Ridges, exposed: NDArray[np.bool_]) -> Proposal:
    """With a shift for every second step along the exposed ridges, beyond the reach of any that a term already has."""
    proposal, near, across = lines.proposal, lines.proposal.shifts, lines.across[ridges.terms]
    reach = np.outer(np.linalg.norm(across, axis=1), ridges.radii[::2] + 0.5) - (across @ proposal.centre)[:, None]
    distance = reach / np.maximum(lines.widths[ridges.terms, None], 1e-6)
    seen = np.full(len(lines.widths), -np.inf)
    seen[near.term] = near.distance + 1
    pairs = np.add.reduceat(ridges.shares * exposed, np.arange(0, exposed.shape[1], 2), axis=1)
    found = np.nonzero(pairs * (distance > seen[ridges.terms, None]))
    if not found[0].size:
        return proposal
    share, probability = np.clip(2 * pairs[found].sum(), *_ON_RIDGES), np.sqrt(pairs[found])
    shifts = Shifts(
        np.append(near.term, ridges.terms[found[0]]),
        np.append(near.distance, distance[found]),
        np.append((1 - share) * near.probability, share * probability / probability.sum()),
    )
    return replace(proposal, shifts=shifts, is_lattice=False)
