"""`lnsum`: the public class. Its methods check their arguments and hand over."""

from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from .._curve.law import Law
from .._kernels import Floats
from .._model import fields, paths
from .._model.covariance import NotSemidefinite
from .._model.limits import MAX_TERMS
from .._model.parameters import Parameters, independent_sum, read_parameters
from .._model.prices import read_prices
from . import approximations, transform
from .arguments import options_of
from .calls import guarded
from .gradient import Gradient, gradient
from .normal_law import normal_law
from .scipy_private import ScipyFrozen
from .signatures import Approximation, Differentiated, LaplaceMethod, Method, Options, Seed, Tail
from .transform import LaplaceEstimate
from .weighted_sum import WeightedSum

if TYPE_CHECKING:
    from typing_extensions import Unpack


@guarded
class lnsum(WeightedSum):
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
    corr : float, array_like or Correlation, optional
        Correlations of the logarithms, with `sigma`: one for every pair, a dense or sparse matrix, or a
        structure from `lnsum_stats.correlation`. By default the terms are independent.
    cov : array_like or scipy.stats.Covariance, optional
        Covariance matrix of the logarithms. It may be singular.
    weights : array_like, optional
        Ones by default. A term whose weight is zero may have gaps.
    method : {"auto", "convolution", "cmc"}, optional
        The engine: ``"convolution"`` for the deterministic ones, or conditional Monte Carlo. ``"auto"`` takes
        the first where the covariance has a structure or a low rank.
    rtol : float, optional
        Relative tolerance of the density and of both tails. The default depends on the engine, and may relax
        in the far tails: see the manual's page on methods.
    workers : int, optional
        Threads for conditional Monte Carlo, or -1 for one per core. Results do not depend on it.
    seed : int, Generator or RandomState, optional
        Drives `rvs`, and nothing else.
    progress : bool, optional
        Whether to show a bar on stderr. By default long work gets one, in a terminal or a notebook.
    repair : bool, optional
        Whether to replace correlations that are not valid by the nearest that are, in the Frobenius norm and on
        the scale of the logarithms. Each term keeps its own law, and `repaired_by` is the largest change.

    Warns
    -----
    AccuracyWarning
        From any method whose value may miss the tolerance.

    Notes
    -----
    The first calls build a piecewise polynomial for the probit of the cdf, where they need it.
    Later calls only evaluate it. No value depends on what was asked before.

    ``a * d + b`` is again an `lnsum`, on the same curve, with `b` as one more term. ``d1 + d2`` and ``d1 - d2``
    treat the two as independent, and have the terms of both.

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

    _family, _matrix_name, _example = "lnsum", "cov", "lnsum(mu, sigma=sigma)"

    def __init__(
        self,
        mu: Any,
        *,
        sigma: Any = None,
        corr: Any = None,
        cov: Any = None,
        weights: Any = None,
        method: Method = "auto",
        rtol: float | None = None,
        workers: int = 1,
        seed: Seed = None,
        progress: bool | None = None,
        repair: bool = False,
    ) -> None:
        parameters = read_parameters(mu, sigma, corr, cov, weights, repair=repair)
        self._set_up(parameters, method, rtol, workers, progress, seed)

    def _make_law(self, parameters: Parameters, **options: Any) -> Law:
        return normal_law(parameters, **options)

    @classmethod
    def from_moments(
        cls, mean: Any, std: Any, corr: Any = None, *, weights: Any = None, **options: "Unpack[Options]"
    ) -> "lnsum":
        """From the moments of the lognormal terms themselves.

        Parameters
        ----------
        mean, std : array_like
            Of each term, before weighting.
        corr : float, array_like or Correlation, optional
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
        statement = fields.from_moments(mean, std, corr, weights, bool(options.get("repair")))
        try:
            return cls._from(statement, **options)
        except NotSemidefinite as error:
            raise NotSemidefinite(
                "No lognormal terms have all the correlations in `corr` at once. "
                f"On the scale of the logarithms, {error}"
            ) from None

    @classmethod
    def from_db(
        cls, mean_db: Any, sigma_db: Any, corr: Any = None, *, weights: Any = None, **options: "Unpack[Options]"
    ) -> "lnsum":
        """From power levels and shadowing in decibels. The sum is of the linear powers, ``10**(level / 10)``.

        Parameters
        ----------
        mean_db, sigma_db : array_like
            Mean and standard deviation of each level, in dB.
        corr : float, array_like or Correlation, optional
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
        return cls._from(fields.from_db(mean_db, sigma_db, corr, weights), **options)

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
        **options: "Unpack[Options]",
    ) -> "lnsum":
        """From geometric Brownian motions: a basket, a spread or an Asian average.

        Parameters
        ----------
        spot, volatility, drift : array_like
            Per asset. The mean price at time t is ``spot * exp(drift * t)``, so for
            pricing, `drift` is the interest rate less the dividend yield.
        times : float or array_like
            One or many observation times, in the unit of `volatility` and `drift`.
        corr : float, array_like or Correlation, optional
            Correlations of the assets' Brownian motions, which are those of their log-returns.
        weights : array_like, optional
            One per asset, applied to its average over `times`; the default is ones. Or one
            per asset and time, applied as it is: a matrix, or for a single asset a vector.
            Labels on the axis of time are matched to `times`.
        **options
            As for `lnsum`.

        Returns
        -------
        lnsum
            With one term per asset and time, the times running fastest.

        Warns
        -----
        UserWarning
            If `volatility` or `drift` could be one asset's curve over `times`. That is `from_forwards`.

        Examples
        --------
        >>> asian = lnsum.from_gbm(100, 0.3, drift=0.0, times=np.arange(1, 13) / 12)
        >>> print(f"{asian.mean():.4f} {asian.stop_loss(100):.4f}")
        100.0000 7.3242
        """
        repair = bool(options.get("repair"))
        return cls._from(paths.from_gbm(spot, volatility, drift, times, corr, weights, repair), **options)

    @classmethod
    def from_forwards(
        cls,
        forward: Any,
        volatility: Any,
        times: Any,
        *,
        corr: Any = None,
        weights: Any = None,
        **options: "Unpack[Options]",
    ) -> "lnsum":
        """From forward prices and Black volatilities: `from_gbm` with term structures.

        Parameters
        ----------
        forward, volatility : array_like
            A scalar, a value per time, or a matrix with a row per asset and a column per time. A single column
            holds one value per asset, and so does a vector if there is only one time. A volatility is the one quoted
            for an option that expires at its time, so ``volatility**2 * times`` must not fall.
        times : float or array_like
            One or many observation times, in the unit of `volatility`.
        corr : float, array_like or Correlation, optional
            Correlations of the assets' Brownian motions. Instantaneous volatilities are constant between `times`.
        weights, **options
            As for `from_gbm`. By default each asset is averaged over `times`.

        Returns
        -------
        lnsum
            With one term per asset and time, the times running fastest.

        Examples
        --------
        >>> d = lnsum.from_forwards([80, 82, 84], [0.40, 0.36, 0.33], times=[0.25, 0.5, 0.75])
        >>> print(f"{d.mean():.4f}")
        82.0000
        """
        repair = bool(options.get("repair"))
        return cls._from(paths.from_forwards(forward, volatility, times, corr, weights, repair), **options)

    @classmethod
    def from_quantiles(
        cls,
        low: Any,
        high: Any,
        corr: Any = None,
        *,
        q: ArrayLike = (0.1, 0.9),
        weights: Any = None,
        **options: "Unpack[Options]",
    ) -> "lnsum":
        """From a range for each term, such as the P10 and P90 of a cost.

        Parameters
        ----------
        low, high : array_like
            Two quantiles of each term, before weighting. Where they are equal, the term is a constant.
        corr : float, array_like or Correlation, optional
            Correlations of the logarithms. Rank correlations differ from those by less than 0.02.
        q : pair of floats, optional
            The probabilities of falling below `low` and below `high`.
        weights, **options
            As for `lnsum`.

        Returns
        -------
        lnsum

        Examples
        --------
        >>> lnsum.from_quantiles(80, 150).ppf([0.1, 0.9]).round(5)
        array([ 80., 150.])
        """
        return cls._from(fields.from_quantiles(low, high, corr, q, weights), **options)

    @classmethod
    def from_prices(cls, prices: Any, horizon: float, *, weights: Any = None, **options: "Unpack[Options]") -> "lnsum":
        """From a history of prices: the value, `horizon` rows ahead, of `weights` invested today.

        Parameters
        ----------
        prices : DataFrame or array_like
            A row per date and a column per asset. Dates, in a column or the index, may come in any order.
            Without them the oldest row comes first. Empty cells are gaps, and empty rows are dropped.
        horizon : float
            In rows, such as 10 for ten trading days.
        weights : array_like, optional
            The amount held in each asset today, negative if short. One of each by default.
        **options
            As for `lnsum`, but `repair` is True by default.

        Returns
        -------
        lnsum

        Warns
        -----
        UserWarning
            If gaps leave a held asset, or a pair of them, under 30 returns and under half of all.

        Notes
        -----
        `mu` and `cov` are `horizon` times the mean and the unbiased covariance of the log-returns between
        consecutive rows. With gaps, each mean, variance and correlation uses all the returns that exist for it.
        Such correlations can contradict each other. They are then repaired, and `repaired_by` says by how much.
        """
        return cls._from(fields.from_prices(read_prices(prices, horizon), weights), **{"repair": True} | options)

    @classmethod
    def from_samples(cls, samples: Any, *, weights: Any = None, **options: "Unpack[Options]") -> "lnsum":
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
        return cls._from(fields.from_samples(samples, weights), **options)

    @property
    def cov(self) -> Floats:
        """Covariance matrix of the logarithms. Read-only."""
        matrix = self._law.parameters.covariance.matrix
        matrix.flags.writeable = False
        return matrix.view()

    def gradient(
        self, of: Differentiated, at: ArrayLike, tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1
    ) -> Gradient:
        """A method's value, with its derivatives in `mu`, `sigma`, `weights` and `cov`.

        They are analytic, and within 100 times the value's tolerance, relative to the largest entry of each.

        Parameters
        ----------
        of : {"cdf", "sf", "logpdf", "ppf", "stop_loss", "expected_shortfall"}
            The method.
        at : array_like
            Its argument.
        tail : {"upper", "lower"}, optional
            For `stop_loss` and `expected_shortfall`.
        loc, scale : array_like, optional
            For ``loc + scale * S``.

        Returns
        -------
        Gradient

        Examples
        --------
        >>> exchange = lnsum([0, 0], sigma=[0.3, 0.2], corr=0.5, weights=[1, -1])
        >>> print(exchange.gradient("stop_loss", 0.0).weights.round(4))
        [0.6168 0.4947]
        """
        return gradient(self, of, at, tail, loc, scale)

    @overload
    def laplace(
        self, theta: float, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> float: ...
    @overload
    def laplace(
        self, theta: complex, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> complex: ...
    @overload
    def laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> NDArray[Any]: ...
    def laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> Any:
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

    @overload
    def log_laplace(
        self, theta: float, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> float: ...
    @overload
    def log_laplace(
        self, theta: complex, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> complex: ...
    @overload
    def log_laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> NDArray[Any]: ...
    def log_laplace(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> Any:
        """The logarithm of `laplace`, which does not underflow. A complex one is on no particular branch."""
        return transform.laplace_estimate(self._law, theta, method, n_samples, rng, with_factor=False).log_value

    def laplace_estimate(
        self, theta: ArrayLike, method: LaplaceMethod = "auto", *, n_samples: int | None = None, rng: Seed = None
    ) -> LaplaceEstimate:
        """`laplace`, as a `LaplaceEstimate` with its error bound and the error factor I(theta)."""
        return transform.laplace_estimate(self._law, theta, method, n_samples, rng, with_factor=True)

    def laplace_minimiser(self, theta: ArrayLike) -> NDArray[Any]:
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

    def approximate(self, name: Approximation) -> ScipyFrozen:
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

    def _plus(self, other: WeightedSum) -> Any:
        """Options on which the two differ go back to their defaults."""
        if not isinstance(other, lnsum):
            return super()._plus(other)
        if self._variables & other._variables:
            raise ValueError(
                "Both sides hold the same distribution, which is ambiguous. For one random variable twice, write "
                "`2 * d`. For an independent one with the same law, write `d + copy.copy(d)`."
            )
        if (count := len(self.mu) + len(other.mu)) > MAX_TERMS:
            raise ValueError(f"The sum would have {count:,} terms, above the limit of {MAX_TERMS:,}.")
        theirs = options_of(other._law).items()
        options = dict(option for option in options_of(self._law).items() if option in theirs)
        made = self._with_law(self._make_law(independent_sum(self._law.parameters, other._law.parameters), **options))
        made._variables, made._repaired_by = (
            self._variables | other._variables,
            max(self.repaired_by, other.repaired_by),
        )
        return made

    def _standalone(self, q: float, measure: str, side: float) -> Floats:
        """In closed form. A short position is high where its logarithm is low."""
        sigma, probit = np.sign(self.weights) * self._law.parameters.covariance.sigma, special.ndtri(q)
        beyond = sigma**2 / 2 + special.log_ndtr(side * (sigma - probit)) - special.log_ndtr(-side * probit)
        return self.weights * np.exp(self.mu + (beyond if measure == "es" else sigma * probit))
