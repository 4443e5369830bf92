"""The mass of a tail that lies where one term stands out from the rest.

Far on the right, a sum of many terms passes from the mode where all rise to the modes where one does. Between them
runs a ridge for each term. It is no design point and each holds little, but they are many, and normal proposals at the
modes never reach them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..._kernels import Floats
from ..._model.model import Model
from ..._numerics.log_space import LOG_SQRT_2PI, log_sum
from ..base import Thresholds
from ..lines.design_point import log_masses

# The ridges are followed in unit steps from here, and this far beyond the root of the main line.
_NEAREST, _BEYOND = 1, 5
# Samples about a design point reach this far, in standard deviations.
_SEEN = 3


@dataclass(frozen=True, eq=False)
class Ridges:
    """Lines along `direction` through radius * ray, for the ray of each term that pushes into the tail.

    `roots` and `log_weight` have a row per term and a column per radius.
    """

    direction: Floats
    terms: NDArray[np.intp]
    rays: Floats
    radii: Floats
    roots: Floats
    log_weight: Floats  # of the tail on the line, over that on the line through the origin
    main_root: float
    blur: float  # the variance that the other terms add to a root

    @classmethod
    def along(cls, model: Model, levels: Floats, at: Thresholds, direction: Floats, start: float) -> "Ridges":
        """`levels` are the `typical_levels`, and `start` is about the root of the line through the origin."""
        factor, side = model.covariance.factor, at.side[0]
        slope = factor @ direction
        across = factor - np.outer(slope, direction)
        cov = across @ across.T
        terms = np.flatnonzero((model.sign == side) & (cov.diagonal() > 1e-12))
        widths = np.sqrt(cov.diagonal()[terms, None])
        follows = cov[terms] / widths
        # What follows the line or the ray no longer varies freely, so it loses that part of its typical level.
        levels = np.minimum(levels, model.level + cov.diagonal() / 2)
        base = levels - np.minimum(follows**2 / 2, levels - model.level)
        radii, top = np.arange(_NEAREST, abs(start) + _BEYOND + 1), max(levels.max(), at.log_size[0])
        depths = np.arange(-_BEYOND, abs(start) + _BEYOND, 0.5)
        growth = np.exp(np.minimum(np.outer(slope, side * depths), 300))
        parts = [growth * (model.sign == sign)[:, None] for sign in (side, -side)]
        x = side * at.sign[0] * math.exp(at.log_size[0] - top)

        def depth_of_root(logs: Floats) -> Floats:
            sizes = np.exp(np.minimum(logs - top, 300))
            g = np.log((sizes @ parts[0] + max(-x, 1e-300)) / (sizes @ parts[1] + max(x, 1e-300)) + 1e-300)
            after = np.where((g > 0).any(axis=1), np.maximum((g > 0).argmax(axis=1), 1), len(depths) - 1)
            below, above = (g[np.arange(len(g)), k] for k in (after - 1, after))
            return depths[after] - 0.5 * np.clip(above / np.maximum(above - below, 1e-100), 0, 1)

        roots = np.array([depth_of_root(base + radius * follows) for radius in radii]).T
        main = depth_of_root(levels[None])[0]
        # The other terms vary too, which blurs that root by about this much.
        logs = levels + slope * (side * main)
        sizes = model.sign * np.exp(logs - logs.max())
        blur = min(max(sizes @ cov**2 @ sizes, 0) / 2 / max((sizes @ slope) ** 2, 1e-200), 1.0)
        log_weight = special.log_ndtr(-roots / math.sqrt(1 + blur)) - special.log_ndtr(-main / math.sqrt(1 + blur))
        return cls(direction, terms, across[terms] / widths, radii, side * roots, log_weight, side * main, blur)

    @property
    def log_mass(self) -> Floats:
        """Over the mass around the line through the origin."""
        return self.log_weight - self.radii**2 / 2 - LOG_SQRT_2PI

    @property
    def shares(self) -> Floats:
        """Of the whole tail. Nearer in than the largest of so many normals, ridges overlap, and are the main mode."""
        is_apart = self.radii > math.sqrt(2 * math.log(len(self.terms) + 1)) + 1
        log_mass = np.where(is_apart, self.log_mass, -np.inf)
        return np.exp(log_mass - log_sum(np.append(log_mass, 0)))

    def uncovered(self, centres: Floats, negligible: float) -> Floats:
        """Points of the ridges, and of the main mode, that matter and are out of reach of these and of each other."""
        on_rays, on_direction, squares = self.rays @ centres.T, centres @ self.direction, (centres**2).sum(axis=1)
        shares, main = self.shares, self.main_root * self.direction
        is_missing = 1 - shares.sum() > negligible and ((centres - main) ** 2).sum(axis=1).min() > _SEEN**2
        points, last = [main[None][: int(is_missing)]], np.full(len(self.terms), -np.inf)
        for radius, roots, share in zip(self.radii, self.roots.T, shares.T, strict=True):
            nearest = (squares - 2 * radius * on_rays - 2 * np.outer(roots, on_direction)).min(axis=1)
            is_far = (nearest + radius**2 + roots**2 > _SEEN**2) & (radius >= last + _SEEN)
            new = is_far & (share > negligible / max(len(share), 1))
            points.append(radius * self.rays[new] + np.outer(roots[new], self.direction))
            last[new] = radius
        return np.vstack(points)

    def log_masses(self, points: Floats) -> Floats:
        """As for design points, but with the room that many terms have to vary where they move together."""
        return log_masses(points) + (points @ self.direction) ** 2 / 2 * self.blur / (1 + self.blur)
