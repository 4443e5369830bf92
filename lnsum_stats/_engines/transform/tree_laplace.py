"""The Laplace transform of a sum on a tree, at any theta where it exists.

The means of the X move to the minimiser at the real part of theta, -cov c. That leaves each term the factor
exp(-theta Y (exp(X) - 1) + c X), where Y is its size there. It is near 1 where the mass lies, at any theta.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse import linalg

from ..._kernels import Floats, native
from ..._model.covariance import Covariance
from ..._model.model import Model
from ..._model.recognition import Match
from ..._numerics import work
from ..._numerics.log_space import EPS
from ..._numerics.refinement import Approximation, Approximations, refine
from .grids import FIRST_LIMIT, LIMIT_GROWTH, SCALED, Grids
from .rules import Aim, Value

_DEPTHS = 26, 34, 42, 54, 70
_NEWTON_STEPS = 100


def _newton_step(covariance: Covariance, root: Floats, miss: Floats) -> Floats:
    """Solves (I + cov diag(root^2)) step = miss, by conjugate gradients on its symmetric form."""
    n = len(root)
    system: Any = linalg.LinearOperator((n, n), lambda v: v + root * covariance.times(root * v), dtype=np.float64)
    return miss - covariance.times(root * linalg.cg(system, root * miss, rtol=1e-10)[0])


def _terms_at_minimiser(model: Model, theta: float) -> Floats:
    """The c with log c + cov c = log theta + level. It need not be exact."""
    covariance, target = model.covariance, math.log(theta) + model.level
    n, variance = len(target), covariance.sigma**2
    # The start is each term's own Lambert W, as if all moved together.
    crowd = abs(covariance.times(np.ones(n))) + variance
    log_c = np.minimum(target, np.log(np.logaddexp(0, np.maximum(target + np.log(crowd), -700)) / crowd))
    for _ in range(_NEWTON_STEPS):
        c, root = np.exp(log_c), np.exp(log_c / 2)
        miss = log_c + covariance.times(c) - target
        if abs(miss).max() < 1e-6:
            break
        step = _newton_step(covariance, root, miss)
        log_c = log_c - np.maximum(step, -1 - np.maximum(log_c.max() - 3 - log_c, 0))
    return np.exp(log_c)


def on_tree(model: Model, tree: Match, theta: complex, aim: Aim) -> Value:
    """Its error is relative to the transform at the real part of theta, so a strong oscillation costs digits."""
    forest, sigma, n, rate = tree.forest, model.covariance.sigma, len(model.sign), abs(theta.real)
    c = _terms_at_minimiser(model, rate) if rate else np.zeros(n)
    moved = model.covariance.times(c)
    log_size = model.level - moved
    damping, size = (
        np.exp(np.minimum(log_size + math.log(part), 300)) if part else 0 * c for part in (rate, abs(theta.imag))
    )
    size *= model.sign
    log_peak = c @ moved / -2 - damping.sum() + 1j * math.fsum(size)
    terms = np.column_stack([size, sigma * forest.sign, np.zeros(n), np.ones(n), damping, c])
    omega = np.arange(native.FILON_TERMS).clip(max=1.0)  # the first gives the transform at the real part

    def finer_grids() -> Approximations:
        for k, depth in enumerate(_DEPTHS):
            grids = Grids.plan(
                model,
                forest,
                depth + math.log(n),
                FIRST_LIMIT * LIMIT_GROWTH**k,
                damping if rate else None,
                oscillates=bool(theta.imag),
            )
            if not grids.fit_in_memory() or grids.cost > work.BUDGET * max(n / 1000, 1):
                yield Approximation(np.zeros(1), np.zeros((1, 2)), 0)
                return
            rows, log_scale = grids.sweep(terms, omega, SCALED)
            yield Approximation(np.array([log_scale]), rows[:, 1::-1], int(grids.nodes[:, 3].sum() * 2))

    def rounding(value: Floats) -> float:
        return EPS * (
            8 * math.sqrt(n) * abs(value[0, 1]) / (abs(value[0, 0]) + 1e-300) + abs(log_peak) + abs(size).sum()
        )

    def target(scale: Floats, value: Floats) -> float:
        return max(aim(log_peak.real + scale[0] + math.log(abs(value[0, 0]) + 1e-300)), rounding(value))

    scale, value, count, error, _ = refine(finer_grids(), np.abs, target, slice(1))
    log_value = log_peak + scale[0] + np.log(value[0, 0] + 1e-300 + 0j)
    mismatch = tree.change_of_variance(log_size + np.log(sigma), model.sign) * (
        1 + min(abs(log_value.real), c @ moved + 40)
    )
    error = error[0, 0] + rounding(value) + mismatch
    return Value(log_value.conjugate() if theta.imag > 0 else log_value, error if error < 1 else np.inf, count)
