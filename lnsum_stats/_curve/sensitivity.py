"""From an engine's derivative columns to the gradient of E g(S), in the terms as the user gave them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engines import accuracy
from .._engines.base import Integrals, Rows
from .._engines.cubature.trapezoid_rule import TRAPEZOID_RANK
from .._engines.derivatives import Derivatives
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.covariance import check_dense_size
from .._model.limits import MAX_MU, NEGLIGIBLE_SIGMA
from .._model.parameters import read_parameters
from .._numerics.log_space import log_abs
from .column_interpolation import derivatives_at
from .law import Law

# The share of its tolerance that an engine is first given, by whether it samples. It judges all columns by the largest,
# and we judge by parts. A spare digit is cheap, unless it must be sampled.
_FIRST_SHARES = {False: 0.4, True: 1.0}
# No engine is asked for less than this.
_LOOSEST = 0.03
# A part can vanish, as that of `sigma` does at a median. It is then judged as if it were this share of the largest.
_SMALLEST_PART = 0.1
# Rows are kept within this many powers of e of the largest, so that none underflows.
_FAINTEST = 30.0
# A term this many powers of e below the largest changes no digit of the sum.
_IDLE_DEPTH = 250.0


class Payoff(NamedTuple):
    """A function g per threshold, by its derivative.

    E[W g'(S)] = sign exp(log_factor) (the column of W at this `order`) + linear E[W].
    """

    order: int
    x: Floats  # of S - offset
    side: Floats
    sign: Floats
    log_factor: Floats
    linear: Floats

    def derivative(self) -> "Payoff":
        """The payoff g'. The derivative of a tail's indicator is side times delta, and d/dS is -d/dx after that."""
        sign = self.sign * (-1 if self.order else self.side)
        return self._replace(order=self.order + 1, sign=sign, linear=0 * self.linear)


# From columns to the parts of a gradient, each as (the part, the factors of its columns, their positions).
_Parts = Callable[[Floats], list[tuple[Floats, Floats, NDArray[np.intp]]]]


class Sensitivity:
    """Each part has a row per threshold. `mu` and `weights` are computed at once.

    Term i is weights[i] exp(mu[i] + X[i]), and its mean given the model's terms is a multiple of one row of the
    question. That row is the constant, or the model's term that it went into, or else one of the `others`.
    """

    def __init__(self, law: Law, payoff: Payoff, tolerance: Tolerance) -> None:
        self._weights, self._sigma = law.parameters.weights, law.parameters.covariance.sigma
        self._law = law = _with_idle_terms(law)
        self._payoff, self._tolerance = payoff, tolerance
        self.is_constant = self._sigma <= NEGLIGIBLE_SIGMA
        self.error = np.zeros(len(payoff.x))  # relative, of the worst part so far
        self._outside = np.flatnonzero((law.model.owner < 0) & ~self.is_constant)
        self._row = law.model.owner + 1
        self._row[self._outside] = 1 + len(law.model.sign) + np.arange(len(self._outside))
        others, self._residual = self._regression()
        level = self._levels()
        sigma = np.concatenate([[1.0], law.model.covariance.sigma, self._sigma[self._outside]])
        self._question = Derivatives(payoff.order, level, others, sigma, law.model.level)
        self._own_variance = np.zeros(len(self._row))
        self._own_variance[self._outside] = self._residual.diagonal()
        self._log_multiple = law.parameters.mu + self._own_variance / 2 - level[self._row]
        self.mu, self.weights, self._random_sigma = self._singles(payoff)

    def sigma(self) -> Floats:
        """A constant that gains a sigma moves with the other terms, as far as the user's `corr` says so."""
        parameters, sigma = self._law.parameters, self._random_sigma.copy()
        constants = np.flatnonzero(self.is_constant & (self._weights != 0))
        if constants.size and parameters.sigma is not None:
            covariance = read_parameters(0.0, np.where(self.is_constant, 1.0, self._sigma), parameters.corr).covariance
            # No sum of its covariances with these weights vanishes by chance.
            if covariance.times(np.cos(np.arange(len(self._row)) ** 2) * ~self.is_constant)[constants].any():
                bends = self._singles(self._payoff.derivative())[0] * ~self.is_constant
                pulls = np.reshape([covariance.times(row) for row in bends], sigma.shape)
                sigma[:, constants] = (pulls * self._weights * np.exp(parameters.mu))[:, constants]
        return sigma

    def cov(self) -> Floats:
        """By Price's theorem."""
        n = len(self._row)
        check_dense_size(n)
        high, low = np.maximum.outer(self._row, self._row), np.minimum.outer(self._row, self._row)
        column = (high * (high + 1) // 2 + low).ravel()
        half = self._weights * np.exp(self._log_multiple)
        factor = np.outer(half, half) / 2
        factor[np.ix_(self._outside, self._outside)] *= np.exp(self._residual)
        diagonal = (self.mu[:, :, None] * np.eye(n) / 2).reshape(-1, n * n)

        def parts(columns: Floats) -> list[tuple[Floats, Floats, NDArray[np.intp]]]:
            return [(columns[:, column] * factor.ravel() + diagonal, factor.ravel(), column)]

        return self._solve(self._payoff.derivative(), parts, pairs=True)[0].reshape(-1, n, n)

    def _regression(self) -> tuple[Floats, Floats]:
        """Of the X outside the sum on the model's: the coefficients, and the covariance that is left."""
        model, outside = self._law.model, self._outside
        if not outside.size:
            return np.empty((0, len(model.sign))), np.empty((0, 0))
        owners, first = np.unique(model.owner, return_index=True)
        covariances = np.array([self._law.parameters.covariance.column(i) for i in outside.tolist()])
        sigma = model.covariance.sigma
        inverse = np.linalg.pinv(model.covariance.factor / sigma[:, None]) / sigma
        loadings = covariances[:, first[owners >= 0]] @ inverse.T
        return loadings @ inverse, covariances[:, outside] - loadings @ loadings.T

    def _levels(self) -> Floats:
        """Of the rows. Each is as large, beside the largest, as it is in the gradient in `mu` or in `weights`."""
        mu, random = self._law.parameters.mu, ~self.is_constant
        weighted = mu + log_abs(self._weights)
        top = weighted[random].max()
        wanted = np.maximum(weighted - top, mu - mu[random].max())
        level = np.full(1 + len(self._law.model.sign) + len(self._outside), -_FAINTEST)
        np.maximum.at(level, self._row, np.minimum(wanted, 0))
        return level + top

    def _singles(self, payoff: Payoff) -> list[Floats]:
        """The gradients in `mu`, `weights` and `sigma`."""
        row, scored_row, sigma = self._row, self._row + len(self._question.level), self._sigma
        multiple = np.exp(self._log_multiple)
        weighted = self._weights * multiple
        linear = np.outer(payoff.linear, np.exp(self._law.parameters.mu + sigma**2 / 2))
        own = self._own_variance / np.maximum(sigma, NEGLIGIBLE_SIGMA)

        def parts(columns: Floats) -> list[tuple[Floats, Floats, NDArray[np.intp]]]:
            plain = columns[:, row] * multiple + linear
            scored = (columns[:, scored_row] + own * columns[:, row]) * multiple + sigma * linear
            return [
                (self._weights * plain, weighted, row),
                (plain, multiple, row),
                (self._weights * scored, weighted, scored_row),
            ]

        return self._solve(payoff, parts, pairs=False)

    def _solve(self, payoff: Payoff, parts: _Parts, *, pairs: bool) -> list[Floats]:
        """Asks again, once, where the engine was content and yet a part misses the tolerance."""
        question = replace(self._question, order=payoff.order, pairs=pairs)
        rtol = min(_FIRST_SHARES[self._law.engine.is_random] * self._tolerance.rtol, _LOOSEST)

        def ask(rows: Rows, rtol: float) -> Integrals:
            tolerance = Tolerance(rtol, self._tolerance.grading)
            return derivatives_at(self._law, payoff.x[rows], payoff.side[rows], question, tolerance)

        def assemble() -> tuple[list[Floats], Floats]:
            with np.errstate(all="ignore"):
                sizes = np.exp(answer.log_value[:, 1:] + payoff.log_factor[:, None])
                found = parts(payoff.sign[:, None] * answer.sign[:, 1:] * sizes)
                errors = [_error(*part, sizes.max(axis=1), answer.error[:, 1:]) for part in found]
            return [part for part, *_ in found], np.max(errors, axis=0)

        answer = ask(slice(None), rtol)
        (found, error), allowed = assemble(), self._tolerance.allowed(np.fmax(answer.log_value[:, 0], -1e300))
        if (rows := np.flatnonzero((error > allowed) & answer.converged)).size:
            share = (answer.error[rows, 1:].max(axis=1) / error[rows]).min()  # the columns' error, in the part's
            answer[rows] = ask(rows, min(rtol / 2, self._tolerance.rtol * max(share, _SMALLEST_PART**2)))
            found, error = assemble()
        accuracy.check(error, allowed, "This is a gradient, whose tolerance is 100 times that of its value.")
        self.error = np.maximum(self.error, error)
        return found


def _with_idle_terms(law: Law) -> Law:
    """A tree pays a sweep for each term outside it. So where they keep it exact, terms without weight join it.

    Lines take such terms almost for nothing, and would pay dearly for the higher rank.
    """
    parameters, model = law.parameters, law.model
    is_idle = (parameters.weights == 0) & (parameters.covariance.sigma > NEGLIGIBLE_SIGMA)
    if not is_idle.any() or law.engine.is_random or model.covariance.rank <= TRAPEZOID_RANK:
        return law
    faint = model.sign[0] * np.exp(np.minimum(model.level.max() - _IDLE_DEPTH - parameters.mu, MAX_MU))
    padded = replace(parameters, weights=np.where(is_idle, faint, parameters.weights))
    joined = Law(padded, "auto", law.rtol, law.workers, law.progress.show, choose=law.choose)
    is_exact = joined.model.tree is not None and not joined.engine.is_random
    return joined if is_exact and joined.tolerance.rtol <= law.tolerance.rtol else law


def _error(part: Floats, factor: Floats, column: NDArray[np.intp], largest: Floats, errors: Floats) -> Floats:
    """Of a part, relative to its largest entry. `errors` are relative to the largest column."""
    size = np.maximum(abs(part).max(axis=1) / largest, _SMALLEST_PART * abs(factor).max())
    error = (np.minimum(errors[:, column], 1e100) * abs(factor)).max(axis=1)
    return np.where(np.isinf(errors).all(axis=1), np.inf, np.where((largest == 0) | (error == 0), 0, error / size))
