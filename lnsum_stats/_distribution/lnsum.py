"""`lnsum`: the public class. Its methods check their arguments and hand over."""

from typing import Any

from numpy.typing import ArrayLike

from .._curve.law import Law
from .._kernels import Floats
from .._model import fields
from .._model.parameters import Parameters, read_parameters
from . import approximations, transform
from .calls import guarded
from .normal_law import normal_law
from .transform import LaplaceEstimate
from .weighted_sum import WeightedSum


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
    progress : bool, optional
        Whether to show a bar on stderr. By default long work gets one, in a terminal or a notebook.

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

    _family, _matrix_name, _example = "lnsum", "cov", "lnsum(mu, sigma=sigma)"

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
        progress: bool | None = None,
    ) -> None:
        self._set_up(read_parameters(mu, sigma, corr, cov, weights), method, rtol, workers, progress, seed)

    def _make_law(self, parameters: Parameters, **options: Any) -> Law:
        return normal_law(parameters, **options)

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
        return cls._from(fields.from_moments(mean, std, corr, weights), **options)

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
        return cls._from(fields.from_gbm(spot, volatility, drift, times, corr, weights), **options)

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
        return cls._from(fields.from_samples(samples, weights), **options)

    @property
    def cov(self) -> Floats:
        """Covariance matrix of the logarithms. Read-only."""
        matrix = self._law.parameters.covariance.matrix
        matrix.flags.writeable = False
        return matrix.view()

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
