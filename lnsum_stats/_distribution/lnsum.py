"""`lnsum`: the public class. Its methods check their arguments and hand over."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._curve import risk
from .._curve.kind import Kind
from .._curve.law import Law
from .._engines.selection import METHODS
from .._kernels import Floats
from .._model import fields
from .._model.arrays import real_array
from .._model.parameters import Parameters, read_parameters
from . import approximations, storage, transform
from .arguments import read_choice, read_rtol, read_workers
from .estimate import Estimate, estimate
from .fit_hooks import FittableDistribution
from .transform import LaplaceEstimate


class lnsum(FittableDistribution):
    r"""A weighted sum of correlated lognormals.

    This is the law of

    .. math:: S = \sum_i w_i e^{X_i}, \qquad X \sim \mathrm{Normal}(\mu, \Sigma),

    with weights of any sign. An instance carries its parameters, as
    `scipy.stats.rv_histogram` does, and has every method of `scipy.stats.rv_continuous`.

    Parameters
    ----------
    mu : array_like
        Means of the logarithms. `mu`, `sigma` and `weights` broadcast, and labelled
        inputs are aligned by label.
    sigma : array_like, optional
        Standard deviations of the logarithms. Give either `sigma` or `cov`.
    corr : float or array_like, optional
        Correlations of the logarithms, with `sigma`: one for every pair, or a matrix.
        By default the terms are independent.
    cov : array_like or scipy.stats.Covariance, optional
        Covariance matrix of the logarithms. It may be singular.
    weights : array_like, optional
        Ones by default.
    method : {"auto", "convolution", "cmc"}, optional
        The engine. ``"auto"`` takes deterministic convolution where the covariance has a
        structure or a low rank, and conditional Monte Carlo otherwise.
    rtol : float, optional
        Relative tolerance of the density and of both tails. The default is 1e-8 for
        convolution. For conditional Monte Carlo it is 1e-4, relaxing to 1e-3 and then
        to 1e-2 in the far tails.
    workers : int, optional
        Threads for conditional Monte Carlo, or -1 for one per core. Results do not depend on it.
    seed : int, Generator or RandomState, optional
        Drives `rvs`, and nothing else.

    Warns
    -----
    AccuracyWarning
        From any method whose value may miss the tolerance.

    Notes
    -----
    The first calls build a piecewise polynomial for the probit of the cdf, where they need it.
    Later calls only evaluate it. No value depends on what was asked before.

    Convolution follows [1]_, conditional Monte Carlo [2]_, and the Laplace transform [3]_.

    References
    ----------
    .. [1] Nagy, T. (2011), "(Weighted) Sum of n Correlated Lognormals: convolution integral solution".
    .. [2] Dingec, K. D. and Hormann, W. (2018), slides on the sum of lognormals.
    .. [3] Laub, P. J., "Sums of lognormal random variables", a poster.

    Examples
    --------
    >>> from lnsum_stats import lnsum
    >>> d = lnsum(mu=[0.0, 0.0], sigma=1.0)
    >>> print(f"{d.cdf(0.5):.6f} {d.sf(1000):.4e} {d.ppf(0.99):.4f}")
    0.015413 4.9821e-12 15.0207
    """

    def __init__(
        self,
        mu: Any,
        *,
        sigma: Any = None,
        corr: Any = None,
        cov: Any = None,
        weights: Any = None,
        method: str = "auto",
        rtol: float | None = None,
        workers: int = 1,
        seed: Any = None,
    ) -> None:
        # Freezing and the other constructors come through here with their work already done.
        if not isinstance(mu, Law):
            options = read_choice("method", method, METHODS), read_rtol(rtol), read_workers(workers)
            mu = Law(mu if isinstance(mu, Parameters) else read_parameters(mu, sigma, corr, cov, weights), *options)
        self._law = mu
        lo, hi = self._law.model.support
        super().__init__(a=lo, b=hi, name="lnsum", seed=seed)

    @classmethod
    def from_moments(cls, mean: Any, std: Any, corr: Any = None, *, weights: Any = None, **options: Any) -> "lnsum":
        """From the moments of the lognormal terms themselves.

        Parameters
        ----------
        mean, std : array_like
            Of each term, before weighting.
        corr : float or array_like, optional
            Correlations of the terms themselves, not of their logarithms. One that no
            lognormal pair can reach is refused, with the reachable range.
        weights, **options
            As for `lnsum`.

        Returns
        -------
        lnsum

        Examples
        --------
        >>> d = lnsum.from_moments(mean=[1, 2], std=[0.3, 0.4], corr=0.0)
        >>> print(f"{d.mean():.6f} {d.std():.6f}")
        3.000000 0.500000
        """
        return cls(fields.from_moments(mean, std, corr, weights), **options)

    @classmethod
    def from_db(cls, mean_db: Any, sigma_db: Any, corr: Any = None, *, weights: Any = None, **options: Any) -> "lnsum":
        """From power levels and shadowing in decibels. The sum is of the linear powers, ``10**(level / 10)``.

        Parameters
        ----------
        mean_db, sigma_db : array_like
            Mean and standard deviation of each level, in dB.
        corr : float or array_like, optional
            Correlations of the levels in dB, which are those of the logarithms.
        weights, **options
            As for `lnsum`. Weights are linear factors.

        Returns
        -------
        lnsum

        Examples
        --------
        >>> print(f"{lnsum.from_db(20, 8).median():.6f}")
        100.000000
        """
        return cls(fields.from_db(mean_db, sigma_db, corr, weights), **options)

    @classmethod
    def from_gbm(
        cls,
        spot: Any,
        volatility: Any,
        drift: Any,
        times: Any,
        *,
        corr: Any = None,
        weights: Any = None,
        **options: Any,
    ) -> "lnsum":
        """From geometric Brownian motions: a basket, a spread or an Asian average.

        Parameters
        ----------
        spot, volatility, drift : array_like
            Per asset. The mean price at time t is ``spot * exp(drift * t)``, so for
            pricing, `drift` is the interest rate less the dividend yield.
        times : float or array_like
            One or many observation times, in the unit of `volatility` and `drift`.
        corr : float or array_like, optional
            Correlations of the assets' Brownian motions, which are those of their log-returns.
        weights : array_like, optional
            One per asset, applied to its average over `times`; the default is ones. Or one
            per asset and time, applied as it is: a matrix, or for a single asset a vector.
        **options
            As for `lnsum`.

        Returns
        -------
        lnsum
            With one term per asset and time, the times running fastest.

        Examples
        --------
        >>> asian = lnsum.from_gbm(100, 0.3, drift=0.0, times=np.arange(1, 13) / 12)
        >>> print(f"{asian.mean():.4f} {asian.stop_loss(100):.4f}")
        100.0000 7.3242
        """
        return cls(fields.from_gbm(spot, volatility, drift, times, corr, weights), **options)

    @classmethod
    def from_samples(cls, samples: Any, *, weights: Any = None, **options: Any) -> "lnsum":
        """From observations of the individual terms.

        The parameters are the sample mean and the unbiased sample covariance of the
        logarithms, so the correlations are those of the logarithms.

        Parameters
        ----------
        samples : array_like or DataFrame
            Positive values, with a row per observation and a column per term.
        weights, **options
            As for `lnsum`. Labelled weights are aligned to the columns.

        Returns
        -------
        lnsum
        """
        return cls(fields.from_samples(samples, weights), **options)

    @property
    def mu(self) -> Floats:
        """Means of the logarithms. Read-only."""
        return self._law.parameters.mu.view()

    @property
    def cov(self) -> Floats:
        """Covariance matrix of the logarithms. Read-only."""
        matrix = self._law.parameters.covariance.matrix
        matrix.flags.writeable = False
        return matrix.view()

    @property
    def weights(self) -> Floats:
        """Weights of the terms. Read-only."""
        return self._law.parameters.weights.view()

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """Labels of the terms, in the order of `mu` and of `contributions`, if any input had them."""
        return self._law.parameters.labels

    @property
    def method(self) -> str:
        """The engine in use: ``"convolution"`` or ``"cmc"``."""
        return self._law.engine.name

    @property
    def rtol(self) -> float:
        """The relative tolerance in use, in the body of the law."""
        return self._law.tolerance.rtol

    def estimate(
        self, x: ArrayLike, kind: str = "cdf", *, method: str = "auto", n_samples: int | None = None, rng: Any = None
    ) -> Estimate:
        """Evaluate the law directly, without its cached curve, and bound the error.

        Parameters
        ----------
        x : array_like
            Where to evaluate.
        kind : {"cdf", "sf", "pdf"}, optional
            What to evaluate.
        method : str, optional
            ``"auto"`` for this distribution's engine, ``"convolution"`` or ``"cmc"``;
            ``"laplace"`` to invert the Laplace transform; or one of Dingec and Hormann's
            estimators: ``"naive"``, ``"is"``, ``"cmc-opt"``, and for iid or exchangeable
            sums ``"cmc-is"``, ``"cmc-is-av"`` and ``"cmc-ris"``.
        n_samples : int, optional
            For methods that sample: the samples per point, in place of a tolerance, so that
            there is no warning. ``"cmc"`` spends it in rounds of 1,024 evaluations, and at
            least one round on each mode of the tail.
        rng : int or Generator, optional
            For methods that sample. The default is a fixed stream.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> d = lnsum(np.zeros(10), sigma=1.0)
        >>> found = d.estimate(1.0, method="cmc")
        >>> print(abs(found.value / d.cdf(1.0) - 1) < found.rel_error < 1e-2)
        True
        """
        return estimate(self._law, x, kind, method, n_samples, rng)

    def stop_loss(self, k: ArrayLike, tail: str = "upper") -> Any:
        """The expected excess over `k`: an undiscounted call, or put.

        Parameters
        ----------
        k : array_like
            Retention or strike.
        tail : {"upper", "lower"}, optional
            ``E max(S - k, 0)``, or ``E max(k - S, 0)``.

        Returns
        -------
        float or ndarray
        """
        k = real_array("k", k, finite=False)
        return risk.stop_loss(self._law, k.ravel(), _side(tail)).reshape(k.shape)[()]

    def expected_shortfall(self, q: ArrayLike, tail: str = "upper") -> Any:
        """The mean of the sum beyond its quantile ``ppf(q)``.

        Parameters
        ----------
        q : array_like
            Level of the quantile, for either tail. Outside [0, 1] the result is nan.
        tail : {"upper", "lower"}, optional
            ``E[S | S > ppf(q)]``, or ``E[S | S < ppf(q)]``.

        Returns
        -------
        float or ndarray
        """
        q = real_array("q", q, finite=False)
        return risk.expected_shortfall(self._law, q.ravel(), _side(tail)).reshape(q.shape)[()]

    def contributions(self, q: ArrayLike, measure: str = "es", tail: str = "upper") -> Floats:
        """Each weighted term's Euler share of a risk measure.

        Parameters
        ----------
        q : array_like
            Level of the quantile.
        measure : {"es", "var"}, optional
            The term's mean beyond the quantile, or its mean given that the sum equals the quantile.
        tail : {"upper", "lower"}, optional
            As for `expected_shortfall`. It makes no difference to ``"var"``.

        Returns
        -------
        ndarray
            With a last axis of terms, which adds up to ``expected_shortfall(q, tail)`` or to ``ppf(q)``.
        """
        q, measure = real_array("q", q, finite=False), read_choice("measure", measure, risk.MEASURES)
        return risk.contributions(self._law, q.ravel(), measure, _side(tail)).reshape(*q.shape, len(self.mu))

    def laplace(self, theta: ArrayLike, method: str = "auto", *, n_samples: int | None = None, rng: Any = None) -> Any:
        """The Laplace transform, ``E exp(-theta S)``.

        Parameters
        ----------
        theta : array_like
            Real or complex, with a real part that is not negative. ``laplace(-1j * t)`` is the
            characteristic function. With a negative weight the transform diverges unless
            `theta` is imaginary, and is refused.
        method : {"auto", "approx", "crude", "is", "qmc"}, optional
            ``"auto"`` reaches 1e-9 for up to four terms and for independent ones, and the
            distribution's tolerance otherwise. The rest are from Laub et al.: the closed
            form, plain Monte Carlo, and importance sampling on random or on Sobol points.
        n_samples, rng : optional
            As for `estimate`.

        Returns
        -------
        float, complex or ndarray

        Examples
        --------
        >>> print(f"{lnsum([0, 0], sigma=1, corr=0.5).laplace(100):.8e}")
        2.41286951e-07
        """
        return transform.laplace_estimate(self._law, theta, method, n_samples, rng, with_factor=False).value

    def log_laplace(
        self, theta: ArrayLike, method: str = "auto", *, n_samples: int | None = None, rng: Any = None
    ) -> Any:
        """The logarithm of `laplace`, which does not underflow. A complex one is on no particular branch."""
        return transform.laplace_estimate(self._law, theta, method, n_samples, rng, with_factor=False).log_value

    def laplace_estimate(
        self, theta: ArrayLike, method: str = "auto", *, n_samples: int | None = None, rng: Any = None
    ) -> LaplaceEstimate:
        """`laplace`, as a `LaplaceEstimate` with its error bound and the error factor I(theta)."""
        return transform.laplace_estimate(self._law, theta, method, n_samples, rng, with_factor=True)

    def laplace_minimiser(self, theta: ArrayLike) -> Any:
        """The point x* of the transform's integrand at which the closed form expands it.

        It solves ``x = -cov @ (theta * weights * exp(mu + x))``.

        Parameters
        ----------
        theta : array_like
            As for `laplace`.

        Returns
        -------
        ndarray
            With a last axis of terms.
        """
        return transform.laplace_minimiser(self._law, theta)

    def laplace_asymptote(self) -> tuple[Floats, Floats]:
        """The constants of the minimiser as theta grows: Theorem 1 of Laub's poster.

        ``x* = beta @ [log(theta), log(log(theta)), ...] - mu + c + o(1)``.

        Returns
        -------
        beta : ndarray
            With a row per term and two columns, or more where ties bring in deeper logarithms.
        c : ndarray
            With an entry per term.
        """
        return transform.laplace_asymptote(self._law)

    def approximate(self, name: str) -> Any:
        """A classical approximation to a sum with positive weights.

        Parameters
        ----------
        name : str
            ``"fenton-wilkinson"``
                The lognormal with the mean and variance of S.
            ``"schwartz-yeh"``
                The lognormal with the exact mean and variance of log S.
            ``"reciprocal-gamma"``
                The inverse gamma with the mean and variance of S.
            ``"log-skew-normal"``
                With the mean and variance of S, and the limiting slope of its left tail.
            ``"hermite"``
                The expansion of the density of log S in Hermite polynomials up to degree four.
                Where that is negative it is set to zero, and the rest is rescaled.

        Returns
        -------
        frozen scipy.stats distribution
        """
        return approximations.approximate(self._law, name)

    def stats(self, *args: Any, **kwds: Any) -> Any:
        """Mean, variance, skewness and excess kurtosis, all exact. See `scipy.stats.rv_continuous.stats`.

        The letters may come first, as for a frozen distribution: ``d.stats("mvsk")``.
        """
        if args and isinstance(args[0], str):
            args, kwds = args[1:], kwds | {"moments": args[0]}
        return super().stats(*args, **kwds)

    def _law_for(self, *shapes: float) -> Law:
        return self._law

    def _pdf(self, x: Any) -> Any:
        return self._evaluate(Kind.PDF, x)

    def _cdf(self, x: Any) -> Any:
        return self._evaluate(Kind.CDF, x)

    def _shape_info(self) -> list[Any]:
        return []

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"mu": self._law, "seed": self._ctor_param["seed"]}  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return storage.save(self._law) | {"random_state": self.random_state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        lnsum.__init__(self, storage.load(state), seed=state["random_state"])

    def __repr__(self) -> str:
        law, parameters = self._law, self._law.parameters
        shown: dict[str, Any] = {"mu": parameters.mu}
        if parameters.sigma is None:
            shown["cov"] = parameters.covariance.matrix
        else:
            shown |= {"sigma": parameters.sigma} | ({"corr": parameters.corr} if np.any(parameters.corr) else {})
        if (parameters.weights != 1).any():
            shown["weights"] = parameters.weights
        parts = [f"{name}={_short(values)}" for name, values in shown.items()]
        defaults = {"method": "auto", "rtol": None, "workers": 1}
        parts += [
            f"{name}={getattr(law, name)!r}" for name, default in defaults.items() if getattr(law, name) != default
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


def _side(tail: str) -> float:
    return risk.SIDES[read_choice("tail", tail, risk.SIDES)]


def _short(values: Floats) -> str:
    text = np.array2string(
        np.asarray(values), separator=", ", threshold=16, edgeitems=2, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())
