"""The Laplace transform in the user's terms: arrays of theta, constants, and the choice of a rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._curve.kind import Kind
from .._curve.law import Law
from .._engines import accuracy
from .._engines.tolerance import SAMPLED, Tolerance
from .._engines.transform import rules
from .._engines.transform.asymptote import expansion
from .._engines.transform.laplace import METHODS, Transform, has_exact_rule
from .._engines.transform.rules import Aim, Value
from .._engines.transform.tree_laplace import on_tree
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.limits import MAX_DENSE_TERMS
from .arguments import read_choice, read_sampling

_GRID_RTOL = 1e-9


class LaplaceEstimate(NamedTuple):
    """The result of `lnsum.laplace_estimate`. Every field but `method` has the shape of ``theta``.

    Attributes
    ----------
    value : float, complex or ndarray
        The transform.
    log_value : float, complex or ndarray
        Its logarithm, which stays finite where `value` underflows.
    rel_error : float or ndarray
        A 99% bound on the relative error, or inf if the method has none.
    method : str
        The method asked for.
    n_evaluations : int or ndarray
        Evaluations of the integrand.
    error_factor : float, complex or ndarray
        `value` over the closed-form approximation: Laub's I(theta).
    """

    value: complex | NDArray[Any]
    log_value: complex | NDArray[Any]
    rel_error: float | Floats
    method: str
    n_evaluations: int | NDArray[np.int64]
    error_factor: complex | NDArray[Any]


def _read_theta(law: Law, theta: Any) -> NDArray:
    if np.iscomplexobj(theta):
        values = real_array("theta", np.real(theta), finite=False).astype(complex)
        values.imag = real_array("theta", np.imag(theta))
    else:
        values = real_array("theta", theta, finite=False)
    model = law.model
    for sign, end, name in zip((1, -1), (0, 1), ("negative", "positive"), strict=True):
        if (sign * values.real > 0).any() and (model.sign == -sign).any():
            problem = f"`theta` has a real part {'above' if sign > 0 else 'below'} 0, and a term has a {name} weight."
            if np.isfinite(model.ends[end]):
                raise ValueError(
                    f"{problem} These methods need every term to be damped. "
                    "This singular sum is bounded, so use `expect`."
                )
            raise ValueError(
                f"{problem} The transform then diverges, because exp(-theta S) outgrows that term's lognormal tail. "
                "An imaginary `theta`, which gives the characteristic function, works for every sum."
            )
    return values


def _number(theta: complex) -> complex:
    return complex(theta) if theta.imag else float(theta.real)


def _over_curve(law: Law, theta: complex, aim: Aim) -> Value:
    """E exp(-theta quantile(Z)), which has the accuracy of the curve unless it oscillates."""

    def log_integrand(probits: Floats) -> NDArray:
        x = law.curve.evaluate(Kind.QUANTILE, np.ascontiguousarray(probits[0])) - law.model.offset
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(-theta * x, nan=-1e300, neginf=-1e300)

    def height(probit: float) -> float:
        return float(log_integrand(np.array([[probit]]))[0].real) - probit**2 / 2

    with accuracy.one_warning() as held:
        # Climb to the peak in strides that double while they gain and halve when they do not.
        peak, stride = 0.0, -1.0 * np.sign(theta.real)
        while abs(stride) > 1e-3 and abs(peak) < 1e5:
            gains = height(peak + stride) > height(peak) or height(peak) <= -1e300
            peak, stride = (peak + stride, 2 * stride) if gains else (peak, -stride / 2)
        curvature = max((2 * height(peak) - height(peak - 0.01) - height(peak + 0.01)) / 1e-4, 1.0)
        step = np.array([0.1 / np.sqrt(min(curvature, 1e8))])
        value, condition = rules.trapezoid(log_integrand, np.array([peak]), step, law.tolerance.rtol / 1000, aim)
        log_tail = -(peak**2) / 2
        curve_error = max([float(law.tolerance.aim(log_tail, sampled=law.engine.is_random))] + [s.error for s in held])
        held.clear()
    return value._replace(error=value.error + curve_error * condition)


def _tuned(law: Law, transform: Transform, tolerance: Tolerance, count: int | None, seed: int) -> Value:
    """The best of the rules that apply, tried until one meets the tolerance."""

    def aim(log_value: float) -> float:
        depth = log_value if log_value < -745 else 0.0  # a transform is no tail, so it is not graded
        return float(tolerance.aim(depth, sampled=law.engine.is_random))

    model, theta = law.model, transform.theta

    def sampled_aim(log_value: float) -> float:
        """A tolerance that relaxes does so for Sobol points, down to their own default."""
        return max(aim(log_value), float(min(tolerance.aim(log_value, sampled=True), SAMPLED.aim(0.0, sampled=True))))

    attempts = [
        lambda: transform.tuned(aim if has_exact_rule(model) else sampled_aim, count, np.random.default_rng(seed))
    ]
    if not has_exact_rule(model) and count is None:
        attempts = attempts if len(model.sign) <= MAX_DENSE_TERMS else []
        if not law.engine.is_random and (tree := model.tree) is not None:
            attempts.insert(0, lambda: on_tree(model, tree, theta, aim))
        # Tables cost less than a tree for many equal terms, but a curve cannot follow an oscillation.
        is_first = model.structure is not None and abs(theta.imag) <= abs(theta.real)
        attempts.insert(0 if is_first else len(attempts), lambda: _over_curve(law, theta, aim))
    values = []
    for attempt in attempts:
        values.append(attempt())
        if values[-1].error <= tolerance.allowed(values[-1].log_value.real):
            break
    return min(values, key=lambda value: value.error)


def laplace_estimate(
    law: Law, theta: Any, method: str, n_samples: Any, rng: Any, *, with_factor: bool
) -> LaplaceEstimate:
    """See `lnsum.laplace_estimate`."""
    method, thetas, (count, seed) = (
        read_choice("method", method, METHODS),
        _read_theta(law, theta),
        read_sampling(n_samples, rng),
    )
    model, is_exact = law.model, method == "auto" and has_exact_rule(law.model)
    tolerance = law.tolerance if method == "auto" else SAMPLED.overridden(law.rtol)
    tolerance = Tolerance(law.rtol or _GRID_RTOL) if is_exact else tolerance
    logs, log_factors = np.zeros((2, thetas.size), complex)
    errors, evaluations = np.zeros(thetas.size), np.zeros(thetas.size, np.int64)
    for k, one in enumerate(thetas.flat):
        if one == 0 or not np.isfinite(one):
            end = model.support[int(one.real < 0)] * np.sign(one.real)
            logs[k] = 0 if one == 0 else np.nan if np.isnan(one) else -np.inf if end >= 0 else np.inf
            continue
        transform = Transform(model, _number(one))
        if method == "approx":
            value = Value(transform.log_approximation, np.inf, 1)
        elif method == "auto":
            value = _tuned(law, transform, tolerance, count, seed)
        else:
            value = transform.by_name(
                method, lambda log: float(tolerance.aim(log, sampled=True)), count, np.random.default_rng(seed)
            )
        log_factors[k] = value.log_value - transform.log_approximation if with_factor else 0
        logs[k], errors[k], evaluations[k] = (
            value.log_value - transform.theta * model.offset,
            value.error,
            value.evaluations,
        )
    if method != "approx" and (count is None or is_exact):
        accuracy.check(
            errors, tolerance.allowed(np.nan_to_num(logs.real)), "" if is_exact else "Or pass a large `n_samples`."
        )
    if not np.iscomplexobj(thetas):
        logs, log_factors = logs.real, log_factors.real
    with np.errstate(over="ignore", invalid="ignore"):
        fields: list[Any] = [
            part.reshape(thetas.shape)[()] for part in (np.exp(logs), logs, errors, evaluations, np.exp(log_factors))
        ]
    return LaplaceEstimate(fields[0], fields[1], fields[2], method, fields[3], fields[4])


def _in_users_terms(law: Law, v: NDArray) -> NDArray:
    """-cov v, for v given on the model's terms, by column."""
    owner = law.model.owner
    kept, first = np.unique(owner, return_index=True)
    spread = np.zeros((len(owner), v.shape[1]), v.dtype)
    spread[first[kept >= 0]] = v
    return -np.column_stack([law.parameters.covariance.times(column) for column in spread.T])


def laplace_minimiser(law: Law, theta: Any) -> NDArray:
    """See `lnsum.laplace_minimiser`."""
    thetas, owner = _read_theta(law, theta), law.model.owner
    if not np.isfinite(thetas).all():
        raise ValueError("`theta` must be finite. For the limit of the minimiser, use `laplace_asymptote`.")
    x = np.zeros((thetas.size, len(owner)), thetas.dtype)
    for k in np.flatnonzero(thetas):
        transform = Transform(law.model, _number(thetas.flat[k]))
        x[k] = np.where(owner < 0, _in_users_terms(law, transform.terms[:, None])[:, 0], transform.minimiser[owner])
    return x.reshape(*thetas.shape, len(owner))


def laplace_asymptote(law: Law) -> tuple[Floats, Floats]:
    """See `lnsum.laplace_asymptote`."""
    model = law.model
    _read_theta(law, 1.0)
    if model.covariance.rank < len(model.sign):
        raise ValueError("The asymptote of the minimiser needs a `cov` that is not singular. Use `laplace_minimiser`.")
    orders, constant = expansion(model.level, model.covariance.matrix)
    return _in_users_terms(law, orders), _in_users_terms(law, constant[:, None])[:, 0] + law.parameters.mu
