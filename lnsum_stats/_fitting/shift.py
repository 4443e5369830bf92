"""Analytic scores for any number of observations, from the gradient of the cdf at a few nodes.

A parameter shifts the probit u of the cdf at the rate a(u). That is a gentle function, and linear for a lognormal, so
a spline holds it. Whatever the error of the spline, the score a' - u a has a mean of zero (Stein's identity). So that
error moves the estimate by a like share of a standard error, however many observations there are.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from .._curve.gradient import at_threshold
from .._curve.kind import Kind
from .._curve.law import Law
from .._curve.sensitivity import Sensitivity
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._numerics.log_space import LOG_SQRT_2PI
from .observations import Marks
from .rates import Rates


class _Plan(NamedTuple):
    """Whatever the law's own tolerance."""

    tolerance: Tolerance  # of the nodes. Few observations lie in the tails.
    spacing: float  # of the first nodes, in the body


# By whether the engine samples.
_PLANS = {
    False: _Plan(Tolerance(1e-5, ((1e-3, 1.0), (1e-5, 10.0), (1e-7, 3e3))), 0.25),
    True: _Plan(Tolerance(5e-3, ((2e-2, 1.0), (1e-3, 6.0))), 0.5),
}
# The nodes spread out beyond the first probit. No quantile lies past the second.
_KNEE, _FARTHEST = 3.0, 37.0
_DEGREE, _CHECK_DEGREE, _MOST_ROUNDS = 5, 3, 6
# An interval is halved if the two splines' scores differ in it by this share of all scores, or by the nodes' error.
_AGREEMENT = 1e-3
# Scores with a larger error than this are worse than differences.
_USELESS = 0.05


class Scores(NamedTuple):
    values: Floats  # per parameter and observation
    error: float  # relative, in the root mean square


def analytic_scores(law: Law, rates: Rates, marks: Marks, count: int) -> Scores | None:
    """For `count` observations, or None where the shifts are out of reach or not smooth."""
    ends = marks.probit.min(initial=-1), marks.probit.max(initial=1)
    if max(-ends[0], ends[1]) > _FARTHEST:
        return None
    lo, hi = _KNEE * np.arcsinh(np.array(ends) / _KNEE)
    intervals = max(round((hi - lo) / _PLANS[law.engine.is_random].spacing), _DEGREE + 1)
    nodes = _KNEE * np.sinh(np.linspace(lo, hi, intervals + 1) / _KNEE)
    table = _shifts(law, rates, nodes)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(table).all():
            return None
        shifts, gross, errors = table.transpose(1, 0, 2)
        terms, check = (_terms(nodes, shifts, degree, marks) for degree in (_DEGREE, _CHECK_DEGREE))
        interval = np.clip(np.searchsorted(nodes, marks.probit) - 1, 0, len(nodes) - 2)
        weight = np.bincount(interval, marks.of_shift**2 + marks.of_slope**2, len(nodes) - 1)
        noise = np.sqrt(weight @ (errors[1:] ** 2 + errors[:-1] ** 2) / 2)
        scores = np.array([np.bincount(marks.owner, column, count) for column in terms.T])
        size = np.linalg.norm(scores, axis=1)
        # Where the parts of a score cancel to within their errors, the parameter has no effect.
        matters = size > noise + 1e-8 * np.sqrt(weight @ gross[1:] ** 2)
        gaps = np.array([np.bincount(interval, column**2, len(nodes) - 1) for column in (terms - check).T])
        rough = (gaps > ((_AGREEMENT * size + noise) ** 2)[:, None])[matters].any(axis=0)
        if not rough.any():
            error = float((noise[matters] / size[matters]).max(initial=0))
            is_useless = (noise > _USELESS * np.sqrt(weight @ gross[1:] ** 2)).any()
            return None if is_useless else Scores(scores * matters[:, None], error)
        middles = (nodes[1:] + nodes[:-1])[rough] / 2
        order = np.argsort(np.append(nodes, middles))
        nodes, table = np.append(nodes, middles)[order], np.concatenate([table, _shifts(law, rates, middles)])[order]
    return None


def _terms(nodes: Floats, shifts: Floats, degree: int, marks: Marks) -> Floats:
    """What each mark adds to each score."""
    spline = interpolate.make_interp_spline(nodes, shifts, degree)
    return marks.of_shift[:, None] * spline(marks.probit) + marks.of_slope[:, None] * spline(marks.probit, 1)


def _shifts(law: Law, rates: Rates, probits: Floats) -> Floats:
    """Per node: each parameter's a(u), the sum of the sizes of its parts, and its error."""
    x, log_factor = law.curve.evaluate(Kind.QUANTILE, probits), probits**2 / 2 + LOG_SQRT_2PI
    slope = np.exp(law.curve.evaluate(Kind.LOGPDF, x) + log_factor)
    parts = [(-slope[:, None], rates.loc), (-(x * slope)[:, None], rates.log_scale)]
    error = np.zeros(len(x))
    if rates.corr is not None or np.any([rates.mu, rates.sigma, rates.weights]):
        found = Sensitivity(law, at_threshold(law, 1, x, -1.0, log_factor), _PLANS[law.engine.is_random].tolerance)
        parts += [(found.mu, rates.mu), (found.weights, rates.weights), (found.sigma(), rates.sigma)]
        if rates.corr is not None:
            sigma = law.parameters.covariance.sigma
            parts.append(((found.cov() * np.outer(sigma, sigma)).reshape(len(x), -1), rates.corr))
        error = found.error
    shift, gross = (sum(size(gradient) @ size(rate).T for gradient, rate in parts) for size in (np.asarray, abs))
    return np.stack([shift, gross, gross * error[:, None]], axis=1)
