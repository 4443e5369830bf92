"""From an engine's derivative columns to the gradient of E g(S), in the terms as the user gave them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._engines import accuracy
from .._engines.base import Integrals, Rows
from .._engines.cubature.trapezoid_rule import TRAPEZOID_RANK
from .._engines.derivatives import SMALLEST_PART, Derivatives, pair_columns
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.covariance import check_dense_size
from .._model.limits import MAX_MU, NEGLIGIBLE_SIGMA
from .._model.model import Model
from .._model.parameters import read_parameters
from .._numerics.log_space import log_abs
from .._numerics.reductions import every, largest, some
from .column_interpolation import derivatives_at
from .law import Law


class _Shares(NamedTuple):
    """What an engine is asked for, in tolerances. It judges the columns, and we judge the parts that they end in."""

    singles: float
    pairs: float
    again: float  # of what its last answer has shown to be needed
    repeats: int  # how often at most


# A spare digit is cheap, unless it must be sampled. A sampler aims at 0.6 of what it is asked for, and only a short run
# shows how large the pairs are beside the rest of `cov`.
_EXACT_SHARES, _SAMPLED_SHARES = _Shares(0.4, 0.4, 1.0, 2), _Shares(1.4, 10.0, 1.4, 4)
# No engine is asked for less than this.
_LOOSEST = 0.1
# Rows are kept within this many powers of e of the largest, so that none underflows.
_FAINTEST = 30.0
# Lines that follow a term above this sigma barely raise those so many times narrower. The density's second derivative
# then hangs on lines too rare for a run to see, and has been off by about the third number, whatever its bound said.
_WIDE, _NARROWER, _LOPSIDED_ERROR = 1.5, 3.0, 0.2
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


class _Parts(NamedTuple):
    """Fields of a gradient, a row each. Every entry is mainly a multiple of one column."""

    of: Callable[[Floats], Floats]  # from the columns to the entries, both with a first axis of thresholds
    factor: Floats
    column: NDArray[np.intp]

    def error(self, entries: Floats, unit: Floats, errors: Floats) -> Floats:
        """By threshold and field, relative to its largest entry. The columns' `errors` are in this `unit`."""
        factor = abs(self.factor)
        size = np.maximum(abs(entries) / unit[:, None, None], SMALLEST_PART * factor).max(axis=2)
        error = np.minimum(errors, 1e100).take(self.column, axis=1) * factor
        worst = np.where(error == 0, 0, error / size[..., None]).max(axis=2)
        if every(unit) and every(errors < np.inf):
            return worst
        return np.where(np.isinf(errors).all(axis=1, keepdims=True), np.inf, np.where(unit[:, None] == 0, 0, worst))


class _Found(NamedTuple):
    """By threshold, and the first two by field."""

    entries: Floats
    errors: Floats
    allowed: Floats | float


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
        self._outside = ((law.model.owner < 0) & ~self.is_constant).nonzero()[0]
        self._row, n = law.model.owner + 1, len(law.model.sign)
        self._own_variance, others, self._residual = np.zeros(len(self._row)), np.empty((0, n)), np.empty((0, 0))
        if self._outside.size:
            self._row[self._outside] = 1 + n + np.arange(len(self._outside))
            others, self._residual = self._regression()
            self._own_variance[self._outside] = self._residual.diagonal()
        level = self._levels()
        sigma = np.concatenate([[1.0], law.model.covariance.sigma, self._sigma[self._outside]])
        self._question = partial(Derivatives, level=level, others=others, sigma=sigma, term_level=law.model.level)
        self._n_rows = len(level)
        self._log_multiple = law.parameters.mu + self._own_variance / 2 - level[self._row]
        self._first = self._singles(payoff, tolerance)
        self.mu, self.weights, self._random_sigma = self._checked(self._first).swapaxes(0, 1).copy()

    def sigma(self) -> Floats:
        """A constant that gains a sigma moves with the other terms, as far as the user's `corr` says so."""
        parameters, sigma = self._law.parameters, self._random_sigma.copy()
        constants = np.flatnonzero(self.is_constant & (self._weights != 0))
        if constants.size and parameters.sigma is not None:
            covariance = read_parameters(0.0, np.where(self.is_constant, 1.0, self._sigma), parameters.corr).covariance
            # No sum of its covariances with these weights vanishes by chance.
            if covariance.times(np.cos(np.arange(len(self._row)) ** 2) * ~self.is_constant)[constants].any():
                found = self._singles(self._payoff.derivative(), self._tolerance, fields=1)
                bends = self._checked(found)[:, 0] * ~self.is_constant
                pulls = np.reshape([covariance.times(row) for row in bends], sigma.shape)
                sigma[:, constants] = (pulls * self._weights * np.exp(parameters.mu))[:, constants]
        return sigma

    def cov(self) -> Floats:
        """By Price's theorem."""
        n = len(self._row)
        check_dense_size(n)
        column = pair_columns(self._row).ravel()
        half = self._weights * np.exp(self._log_multiple)
        factor = np.outer(half, half) / 2
        factor[np.ix_(self._outside, self._outside)] *= np.exp(self._residual)
        diagonal = (self.mu[:, :, None] * np.eye(n) / 2).reshape(-1, n * n)

        parts = _Parts(
            lambda columns: (columns[:, column] * factor.ravel() + diagonal)[:, None],
            factor.reshape(1, -1),
            column[None],
        )
        payoff = self._payoff.derivative()
        found = self._solve(payoff, self._question(payoff.order, pairs=True), parts, self._tolerance)
        # Where the two parts of the diagonal cancel, they magnify the error of `mu`.
        with np.errstate(all="ignore"):
            gain = np.fmin(abs(self.mu).max(axis=1) / 2 / abs(found.entries).max(axis=(1, 2)), 1 / SMALLEST_PART)
        before, allowed = self._first.errors[:, 0].copy(), self._first.allowed
        if some(is_short := (gain * before > allowed) & (before <= allowed)):
            finer = self._singles(self._payoff, self._tolerance.times(1 / largest(gain[is_short])), fields=1)
            better = finer.errors[:, 0] < before
            found.entries[better, 0, :: n + 1] += (finer.entries[better, 0] - self.mu[better]) / 2
            before[better] = finer.errors[better, 0]
        errors = np.fmax(found.errors, (gain * before)[:, None])
        if payoff.order == 3 and self._law.engine.is_random and _is_lopsided(self._law.model):
            errors = np.maximum(errors, _LOPSIDED_ERROR)
        return self._checked(found._replace(errors=errors)).reshape(-1, n, n)

    def _checked(self, found: _Found) -> Floats:
        error = found.errors.max(axis=1)
        accuracy.check(error, found.allowed, "This is a gradient, whose tolerance is 100 times that of its value.")
        self.error = np.maximum(self.error, error)
        return found.entries

    def _regression(self) -> tuple[Floats, Floats]:
        """Of the X outside the sum on the model's: the coefficients, and the covariance that is left."""
        model, outside = self._law.model, self._outside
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
        top = largest(weighted[random])
        wanted = np.maximum(weighted - top, mu - largest(mu[random]))
        level = np.full(1 + len(self._law.model.sign) + len(self._outside), -_FAINTEST)
        np.maximum.at(level, self._row, np.minimum(wanted, 0))
        return level + top

    def _singles(self, payoff: Payoff, tolerance: Tolerance, fields: int = 3) -> _Found:
        """The first so many of the gradients in `mu`, `weights` and `sigma`, along a second axis."""
        row, sigma, weights, multiple = self._row, self._sigma, self._weights, np.exp(self._log_multiple)
        factor = np.array([weights * multiple, multiple, weights * multiple])
        column = np.array([row, row, row + self._n_rows])
        means = np.exp(self._law.parameters.mu + sigma * sigma / 2)
        linear = payoff.linear[:, None, None] * np.array([weights * means, means, weights * means * sigma])

        def entries(columns: Floats) -> Floats:
            found = columns.take(column, axis=1) * factor
            if self._outside.size:
                found[:, 2] += found[:, 0] * (self._own_variance / np.maximum(sigma, NEGLIGIBLE_SIGMA))
            return (found + linear)[:, :fields]

        parts = _Parts(entries, factor[:fields], column[:fields])
        return self._solve(payoff, self._question(payoff.order), parts, tolerance)

    def _solve(self, payoff: Payoff, question: Derivatives, parts: _Parts, tolerance: Tolerance) -> _Found:
        """Asks again where the engine was content, and yet a part misses the tolerance."""
        shares = _SAMPLED_SHARES if self._law.engine.is_random else _EXACT_SHARES

        def ask(rows: Rows, share: float) -> Integrals:
            return derivatives_at(self._law, payoff.x[rows], payoff.side[rows], question, tolerance.times(share))

        def assemble() -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                sizes = np.exp(answer.log_value[:, 1:] + payoff.log_factor[:, None])
                found = parts.of(payoff.sign[:, None] * answer.sign[:, 1:] * sizes)
                return found, parts.error(found, sizes.max(axis=1), answer.error[:, 1:])

        share = min(shares.pairs if question.pairs else shares.singles, _LOOSEST / tolerance.rtol)
        answer = ask(slice(None), share)
        found, errors = assemble()
        is_ample = every(errors <= tolerance.rtol * SMALLEST_PART)
        allowed = tolerance.rtol if is_ample else tolerance.allowed(np.fmax(answer.log_value[:, 0], -1e300))
        for _ in range(0 if is_ample else shares.repeats):
            error = errors.max(axis=1)
            if not (rows := np.flatnonzero((error > allowed) & answer.converged)).size:
                break
            before = answer.error[rows, 1:].max(axis=1)
            share = min(0.7 * share, shares.again * max((before / error[rows]).min(), SMALLEST_PART**2))
            finer = ask(rows, share)
            answer.converged[rows] = False
            better = finer.error[:, 1:].max(axis=1) < before
            answer[rows[better]] = finer[better]
            found, errors = assemble()
        question.runs.clear()
        return _Found(found, errors, allowed)


def _is_lopsided(model: Model) -> bool:
    """Whether there is a wide term, and yet much narrower ones make most of the sum."""
    sigma, sizes = model.covariance.sigma, np.exp(model.level - model.level.max())
    return bool(sigma.max() > _WIDE and sizes @ (sigma < sigma.max() / _NARROWER) > sizes.sum() / 2)


def _with_idle_terms(law: Law) -> Law:
    """A tree pays a sweep for each term outside it. So where they keep it exact, terms without weight join it.

    Lines take such terms almost for nothing, and would pay dearly for the higher rank.
    """
    parameters, model = law.parameters, law.model
    if model.covariance.rank <= TRAPEZOID_RANK or law.engine.is_random:
        return law
    if not some(is_idle := (parameters.weights == 0) & (parameters.covariance.sigma > NEGLIGIBLE_SIGMA)):
        return law
    faint = model.sign[0] * np.exp(np.minimum(model.level.max() - _IDLE_DEPTH - parameters.mu, MAX_MU))
    padded = replace(parameters, weights=np.where(is_idle, faint, parameters.weights))
    joined = Law(padded, "auto", law.rtol, law.workers, law.progress.show, choose=law.choose)
    is_exact = joined.model.tree is not None and not joined.engine.is_random
    return joined if is_exact and joined.tolerance.rtol <= law.tolerance.rtol else law
