"""A short run of shared lines, and the better proposals that it suggests."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._kernels import Floats
from ..._model.model import Model
from ..base import Quantity
from ..lines.direction import OBLIQUE, complement, mean_normal, surface_normals
from .shared_lines import Proposal, Sample, SharedLines

_WIDEST = 1.8
# Terms with a coefficient of their own in the regression. The rest share one per sign.
_FREE_TERMS = 24
# The variance asks for the square of the weights, and a short run bears only their first power.
_POWER = 1.5


def normal_proposal(model: Model, direction: Floats, mean: Floats, bend: Floats, shares: Floats) -> Proposal:
    """The law about `mean` whose log density has gained bend . X^2 / 2, on the axes that matter most first.

    `shares` are the terms over the sum's gradient.
    """
    axes = complement(direction)
    start, across = float(mean @ direction), model.covariance.factor @ axes
    # Unequal nudges keep equal eigenvalues from leaving the axes to rounding.
    importance = shares * (1 + 0.02 / len(bend) * np.arange(len(bend)))
    values, vectors = np.linalg.eigh((across.T * importance) @ across)
    vectors = vectors[:, np.argsort(-abs(values))]
    vectors *= np.where(np.cos(np.arange(len(values)) ** 2) @ vectors < 0, -1, 1)
    axes, across = axes @ vectors, across @ vectors
    return Proposal(direction, axes, mean @ axes, np.maximum(1 - bend @ across**2, _WIDEST**-2) ** -0.5, start)


@dataclass(frozen=True, eq=False)
class Trial:
    lines: SharedLines
    sample: Sample

    @cached_property
    def _means(self) -> Floats:
        return self.sample.values.mean(axis=2)

    @property
    def is_sound(self) -> bool:
        return bool(((self._means > 1e-20) & (self._means < 1e20)).all())

    @cached_property
    def probits(self) -> Floats:
        """Of the tails, negative where they are small."""
        return special.ndtri_exp(np.minimum(np.log(np.fmax(self._means[:, 0], 1e-300)) + self.lines.log_scale, -1e-3))

    @cached_property
    def _squares(self) -> Floats:
        return (self.sample.values / self._means[..., None]).reshape(self._means.size, -1) ** 2

    @cached_property
    def variance(self) -> float:
        """Relative, of one line, in the worst column."""
        return float(self._squares.mean(axis=1).max() - 1)

    @property
    def cost(self) -> float:
        """Of accuracy: the variance times the work."""
        lines = self.lines
        if not self.is_sound:
            return math.inf
        return self.variance * (lines.work_per_line(Quantity.DENSITY) + self.sample.deferred * lines.work_per_deferred)

    @cached_property
    def _ideal(self) -> Floats:
        """The best density over the proposal's: the root mean square of the columns, the noisy ones counting more."""
        emphasis = np.maximum(self._squares.mean(axis=1) - 1, 1e-30)
        return np.sqrt(emphasis @ self._squares / emphasis.sum()) + 1e-30

    @cached_property
    def surface(self) -> tuple[float, Floats]:
        """Where the lines meet the middle threshold: the mean root, and the mean of the terms over the gradient."""
        lines, weight = self.lines, self._ideal / self._ideal.sum()
        log_tail = np.log(np.maximum(self.sample.values[len(lines.at) // 2, 0], 1e-300)) - self.sample.log_weight
        roots = -lines.at.side[0] * special.ndtri_exp(np.minimum(log_tail + lines.log_scale, -1e-6))
        roots = np.clip(roots, lines.proposal.start - 6, lines.proposal.start + 6)
        terms = np.exp(self.sample.exponent + np.outer(lines.slope, roots - lines.proposal.start))
        terms *= (lines.model.sign * lines.sizes)[:, None]
        shares, normals = surface_normals(lines.model, terms)
        # A line that meets the surface at a slant is noisy, so it pulls the direction harder.
        pull = weight / np.maximum(lines.proposal.direction @ normals, OBLIQUE)
        return weight @ roots, shares @ (pull / pull.sum())

    def normal(self, interior: float = 0.0) -> Proposal:
        """Efficient importance sampling (Richard and Zhang 2007): regress the log integrand on X and its squares."""
        lines, old, (start, shares) = self.lines, self.lines.proposal, self.surface
        weight = self._ideal**_POWER
        weight /= weight.sum()
        exponent = self.sample.exponent + (lines.across @ old.centre)[:, None]
        free = np.argsort(-abs(shares) * lines.widths**2, kind="stable")[:_FREE_TERMS]
        groups = np.zeros((len(free) + 2, len(shares)))
        groups[-2:] = np.maximum(shares, 0), np.minimum(shares, 0)
        groups[:, free] = np.eye(len(groups), len(free))
        features = np.vstack([groups @ exponent, groups @ exponent**2 / 2])
        features -= (features @ weight)[:, None]
        weighted = features * weight
        gram = weighted @ features.T
        gram += np.diag(1e-6 * gram.diagonal() + 1e-200)
        solution = linalg.lapack.dposv(gram, weighted @ (np.log(self._ideal) - self.sample.log_weight))[1]
        pull, bend = solution.reshape(2, -1) @ groups
        values, vectors = np.linalg.eigh((lines.across.T * bend) @ lines.across)
        centre = vectors @ (pull @ lines.across @ vectors / np.maximum(1 - values, _WIDEST**-2))
        mean = old.axes @ centre + start * old.direction
        return normal_proposal(lines.model, mean_normal(lines.model, shares, interior), mean, bend, shares)
