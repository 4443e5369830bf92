"""The body of a general sum, roughly: where to centre a curve, and what its terms typically add up to."""

import numpy as np
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._model.sampling import sum_at
from ..._numerics.axis_map import identity
from ..._numerics.sobol import Stream

# Of 64 points each: enough to place a quantile within a few hundredths of a standard deviation.
_BLOCKS = 32
# The probits at which a sampled curve's panels should end. The outer two lie just beyond the tails of 1%: the noise
# grows so quickly outwards that a panel should not overshoot those, and one that falls short costs another.
PANEL_ENDS = -2.43, -1.25, 1.25, 2.43


def rough_quantiles(model: Model, probits: tuple[float, ...] = (-1, 0, 1), blocks: int = _BLOCKS) -> Floats:
    """Of S - offset, as averages of order statistics, which vary smoothly."""
    rank = model.covariance.factor.shape[1]  # refuses, before any work, a sum too large for lines
    stream = Stream.draw(np.random.default_rng(0), rank, replicates=1)
    spans = (range(first, first + _BLOCKS) for first in range(0, blocks, _BLOCKS))
    draws = np.sort(np.concatenate([sum_at(model, stream.normals(identity(rank), span)[0].T) for span in spans]))
    middles = (special.ndtr(probits) * len(draws)).astype(int)
    windows = np.minimum(len(draws) // 64, np.minimum(middles, len(draws) - middles) // 2)
    return np.array([(draws[k - half : k + half] / (2 * half)).sum() for k, half in zip(middles, windows, strict=True)])


def typical_levels(model: Model, quantiles: Floats) -> Floats:
    """Levels at which the sum at z = 0 is near its median.

    Many terms add up to their means, not their medians, so the most likely single point
    says little about the bulk. Each term is raised to its mean over the variation that
    it does not share with the sum, cut off where it would stand out.
    """
    if not model.is_monotone:
        return model.level
    factor, top = model.covariance.factor, model.level.max()
    gradient = (model.sign * np.exp(model.level - top)) @ factor
    along = factor @ gradient / max(float(np.linalg.norm(gradient)), 1e-300)
    variance = np.maximum(model.covariance.sigma**2 - along**2, 1e-200)
    cut = np.logaddexp(0, np.log(max(quantiles[2] - quantiles[0], 1e-300)) - model.level)
    sigma = np.sqrt(variance)
    lift = variance / 2 + special.log_ndtr(cut / sigma - sigma) - special.log_ndtr(cut / sigma)
    return model.level + np.clip(lift, 0, 1)
