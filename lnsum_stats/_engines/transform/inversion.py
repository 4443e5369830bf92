"""The cdf and density from the transform, by Abate and Whitt's Euler summation of the Bromwich integral."""

import numpy as np
from scipy import special

from ..._model.model import Model
from ..._numerics.log_space import log_abs, log_sum
from ..base import Integrals, Quantity, Thresholds
from .laplace import Transform
from .rules import Value

INVERSION_RTOL = 1e-6
_AVERAGED = 11
_BINOMIAL = special.comb(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
_MOST_TERMS = 160
# Sampled transforms get this many points each. Their noise is amplified, so they also get a smaller damping.
_SAMPLES = 1 << 16


def invert(
    model: Model, at: Thresholds, quantity: Quantity, rtol: float, n_samples: int | None, seed: int
) -> Integrals:
    """At one threshold. The upper tail is one minus the lower, and its error says so."""
    if model.n_positive < len(model.sign):
        raise ValueError(
            "`method` = 'laplace' needs positive `weights`: with a negative one the transform diverges "
            "for real theta > 0. Use 'auto'."
        )
    # By the inequality of the means S is above a lognormal, so it has next to no mass below `floor`.
    log_centre, log_x = log_sum(model.level), at.log_size[0]
    shares = np.exp(model.level - log_centre)
    spread = max(float(np.sqrt(max(shares @ model.covariance.times(shares), 0))), 1e-12)
    probit = min((log_x - log_centre) / spread, 0.0)
    floor = np.exp(min(log_centre - log_x, 0) - 10 * spread) if model.is_monotone else 0.0  # in units of x
    # The rule adds exp(-damping) times the function at x + 2 (x - floor), and so on.
    log_size = max(special.log_ndtr(probit), -300)
    damping = 3.5 - np.log(rtol) - log_size
    nodes = (damping / 2 + 1j * np.pi * np.arange(_MOST_TERMS)) / (1 - floor)
    weights = (-1.0) ** np.arange(_MOST_TERMS) / (1 - floor) * np.array([1 / nodes, np.ones(_MOST_TERMS)])
    weights[:, 0] /= 2
    columns = slice(1 + (quantity is Quantity.DENSITY))
    scaled = model.scaled(-log_x)

    values: list[Value] = []
    terms, noise = np.zeros((2, _MOST_TERMS)), np.zeros(2)
    log_unit = -np.inf  # of the first term, which is the largest
    for k, node in enumerate(nodes):
        log_shift = damping / 2 + node * floor

        def aim(log_value: float, log_shift: complex = log_shift, log_unit: float = log_unit) -> float:
            room = min(log_size, log_unit) - log_shift.real - log_value if k else -np.inf  # noqa: B023
            return float(np.clip(rtol / 300 * np.exp(min(room, 100)), 1e-6 * rtol, 1e-2))

        transform = Transform(scaled, node if k else node.real)
        values.append(transform.tuned(aim, n_samples or _SAMPLES, np.random.default_rng(seed)))
        log_term = values[k].log_value + log_shift
        log_unit = log_unit if k else log_term.real
        term = weights[:, k] * np.exp(log_term - log_unit - max((log_term - log_unit).real - 100, 0))
        terms[:, k] = term.real
        noise += abs(term) * min(values[k].error, 1e3)
        if k > _AVERAGED + 3:
            sums = np.cumsum(terms[:, : k + 1], axis=1)
            *earlier, value = (sums[:, k - _AVERAGED - back : k + 1 - back] @ _BINOMIAL for back in (3, 2, 1, 0))
            change = 2 * abs(np.array(earlier) - value).max(axis=0)
            if (change <= np.maximum(rtol / 10 * abs(value), noise))[columns].all():
                break
    alias = np.exp(min(-damping - log_unit, 600)) * np.array([1, 1 / (1 - floor)])
    error = change + noise + alias
    log_value, log_error = np.where(value > 0, log_abs(value), -np.inf) + log_unit, log_abs(error) + log_unit
    if at.side[0] > 0:
        log_value[0] = log_abs(np.expm1(min(log_value[0], 0)))
    with np.errstate(over="ignore"):
        relative = np.exp(log_error - np.maximum(log_value, -1e300))
    log_value[1] -= log_x
    relative = np.where(relative < 0.5, relative, np.inf)
    return Integrals(log_value[None, columns], relative[None, columns], np.array([sum(v.evaluations for v in values)]))
