"""Control variates for shared lines: powers of the sum D, times powers of the importance weight.

A power of the weight turns the proposal into another normal law, under which D has moments in closed form.
"""

from functools import cached_property

import numpy as np
from scipy import special

from ..._kernels import Floats, native
from ..._numerics.sobol import replicate_bound
from .shared_lines import CONTROLS, SINGLE_ROUNDING, SharedLines

_TEMPERINGS, _POWERS = np.linspace(0, 1, native.TEMPERINGS), np.arange(native.CONTROL_POWERS)
# Per line, on controls of about unit size. It keeps those that are nearly alike from magnifying their rounding.
_RIDGE = 1e-7
# In standard deviations beyond the furthest line of a run: where the unseen mass of a control is probed.
_BEYOND = np.array([0.25, 0.75, 1.5, 2.5])
# The terms along which it is probed.
_RAYS = 4
# The share of each probe that stands for other directions. Without it, 3% of the bounds failed in trials on trees.
_EXTREME_RIDGE = 2e-3
# The rule of three: so many lines' worth of the law may be unlike all that were seen. Controls fit the seen ones so
# closely that their spread no longer warns of this.
_UNSEEN_LINES = 3


def block_products(sums: Floats) -> Floats:
    """Per replicate, the controls of `SharedLines.sums` times all its columns. A last row holds the plain sums.

    Within a block Sobol points have already cancelled the smooth part of the noise, so a regression on blocks finds
    the coefficients that suit what is left.
    """
    controls = np.concatenate([sums[..., :CONTROLS], np.ones((*sums.shape[:2], 1))], axis=2)
    return controls.transpose(0, 2, 1) @ sums


class Controls:
    def __init__(self, lines: SharedLines) -> None:
        (weights, self._offset), self._weighting = lines.control, lines.proposal.weighting
        self._n_rays = 0 if lines.proposal.shifts.term.size else _RAYS  # shifts visit the rays themselves
        self._loadings, self._weights = lines.loadings[weights != 0], weights[weights != 0]

    def apply(self, products: Floats, blocks: int) -> tuple[Floats, Floats]:
        """From the sum of `block_products`: the corrected means, and their 99% bounds.

        Each replicate takes its coefficients from the others, and the jackknife adds their noise to the bound. A
        control also has mass beyond the furthest line, which all replicates miss alike. So the regression is shown
        such points, is kept from fitting just those, and what they would still add counts as an error.
        """
        replicates, lines = len(products), len(products) * blocks * native.LANES
        others, unseen = products.sum(axis=0) - products, self._unseen(lines)
        centred = others[:, :-1] - others[:, -1, :CONTROLS, None] * others[:, -1:] / ((replicates - 1) * blocks)
        extremes = lines**2 * unseen.T @ unseen
        gram = centred[..., :CONTROLS] + extremes
        ridge = _RIDGE * lines + _EXTREME_RIDGE * extremes.diagonal() / len(unseen) + 1e-12 * gram.diagonal(0, 1, 2)
        coefficients = np.linalg.solve(gram + ridge[..., None] * np.eye(CONTROLS), centred[..., CONTROLS:])

        def corrected(means: Floats) -> Floats:
            return means[:, CONTROLS:] - ((means[:, None, :CONTROLS] - self.means) @ coefficients)[:, 0]

        own = corrected(products[:, -1] * (replicates / lines))
        left_out = corrected(others[:, -1] * (replicates / (replicates - 1) / lines))
        noise = np.maximum(replicate_bound(own), (replicates - 1) * replicate_bound(left_out))
        value, typical = own.mean(axis=0), coefficients.mean(axis=0)
        bias = abs(unseen @ typical).sum(axis=0) + SINGLE_ROUNDING * abs(self.means) @ abs(typical)
        return value, np.sqrt(noise**2 + bias**2 + (_UNSEEN_LINES / lines * value) ** 2)

    @cached_property
    def means(self) -> Floats:
        """In the kernel's order."""
        (constant, linear, quadratic), means = self._weighting, []
        for power in _TEMPERINGS:
            variance = 1 / (1 - 2 * power * quadratic)
            centre = power * linear * variance
            mass = np.exp(power * (constant + linear @ centre / 2) + np.log(variance).sum() / 2)
            cov = (self._loadings * variance) @ self._loadings.T
            terms, relative = self._weights * np.exp(self._loadings @ centre + cov.diagonal() / 2), np.expm1(cov)
            weighted = relative * terms
            pairs = weighted.sum(axis=1)
            mean, second = terms.sum() + self._offset, terms @ pairs
            third = terms @ (3 * pairs**2 + np.einsum("ij,ij->i", weighted @ relative, weighted))
            means.append(mass * np.array([1, mean, second + mean**2, third + 3 * second * mean + mean**3]))
        return np.concatenate(means)

    def _unseen(self, lines: int) -> Floats:
        """By row, what each control gains beyond the reach of so many lines: along some rays, and outwards in all."""
        (constant, linear, quadratic), reach = self._weighting, -special.ndtri(1 / lines)
        radius = reach + _BEYOND
        chance = np.exp(-(radius**2) / 2) * np.gradient(_BEYOND) / np.sqrt(2 * np.pi)
        widths = np.linalg.norm(self._loadings, axis=1)
        terms = self._weights * np.exp(widths**2 / 2)
        leading = np.argsort(-abs(self._weights) * np.expm1(widths * radius[-1]), kind="stable")[: self._n_rays]
        rays = self._loadings[leading] / np.maximum(widths[leading, None], 1e-100)
        rays = np.vstack([rays, -rays])
        along = (rays @ self._loadings.T)[:, None]
        sums = np.exp(along * (radius[:, None] - along / 2)) @ terms + self._offset
        log_weights = np.outer(rays @ linear, radius) + np.outer(rays**2 @ quadratic, radius**2 - 1)
        # Outwards, the squares of many axes add up nearly as a gamma variable does, and the sum goes with them.
        narrowed = np.maximum(quadratic, 0)
        rise = radius * np.sqrt(2 * narrowed @ narrowed) + 2 / 3 * narrowed.max() * (radius**2 - 1)
        follows = terms @ (self._loadings**2 @ narrowed) / max(2 * narrowed @ narrowed, 1e-100)
        sums = np.vstack([sums, terms.sum() + self._offset + follows * rise])
        log_weights = np.vstack([log_weights, rise]) + constant + quadratic.sum()
        controls = np.exp(log_weights[..., None] * _TEMPERINGS)[..., None] * sums[..., None, None] ** _POWERS
        return chance @ (controls.reshape(*sums.shape, CONTROLS) - self.means)
