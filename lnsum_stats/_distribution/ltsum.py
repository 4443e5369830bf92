"""`ltsum`: the sum with Student t logarithms. What differs from `lnsum` is that it has no moments."""

import math
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .._curve import risk
from .._curve.kind import Kind
from .._curve.law import Law
from .._engines import accuracy, selection
from .._kernels import Floats
from .._model import sampling, student_returns
from .._model.arrays import real_array
from .._model.parameters import Parameters, read_parameters
from .._model.prices import read_prices
from .._model.radial import Student
from .calls import guarded
from .estimate import METHODS, Estimate
from .heavy_law import HeavyLaw
from .signatures import Estimated, Estimator, Method, Options, Seed
from .weighted_sum import WeightedSum

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _read_df(df: Any) -> float:
    value = real_array("df", df, finite=False)
    if value.ndim or isinstance(df, bool | np.bool_) or not value > 0:
        raise ValueError(f"`df` must be one positive number, shared by all the terms, but it is {df!r:.60}.")
    if np.isinf(value):
        raise ValueError("`df` must be finite. With infinitely many degrees of freedom the law is that of `lnsum`.")
    return float(value)


def _refusal(name: str, reason: str) -> Any:
    def refuse(self: "ltsum", *args: Any, **kwds: Any) -> NoReturn:
        raise NotImplementedError(f"`{name}` is for `lnsum` only: {reason}.")

    refuse.__doc__ = f"Not available: {reason}."
    return refuse


_NO_TRANSFORM = "its formulas and saddle points need normal logarithms"


@guarded
class ltsum(WeightedSum):
    r"""A weighted sum of exponentials of multivariate Student t variables.

    This is the law of

    .. math:: S = \sum_i w_i e^{X_i}, \qquad X \sim t_\nu(\mu, \Sigma),

    with weights of any sign, and X as in `scipy.stats.multivariate_t`. All the terms share one random scale, so
    large moves are far likelier than under `lnsum`, and come together even where the correlation is zero.

    Parameters
    ----------
    mu : array_like
        Locations of the logarithms.
    df : float
        Degrees of freedom: any positive number. As it grows, the law tends to that of `lnsum`.
    sigma : array_like, optional
        Scales of the logarithms. For ``df > 2`` their standard deviations are ``sigma * sqrt(df / (df - 2))``.
        Give either `sigma` or `shape`.
    corr : float, array_like or correlation structure, optional
        With `sigma`, as for `lnsum`. The default is zero, which does not make the terms independent.
    shape : array_like, optional
        The shape matrix of the logarithms. It may be singular.
    method : {"auto", "convolution", "cmc"}, optional
        The engine. ``"auto"`` takes deterministic quadrature for a few terms, and conditional Monte Carlo otherwise.
    weights, rtol, workers, seed, progress, repair
        As for `lnsum`.

    Warns
    -----
    AccuracyWarning
        From any method whose value may miss the tolerance.

    Notes
    -----
    No term has a mean. So `mean` is infinite, or nan if the sum has no bound on either side, and `stop_loss`,
    `expected_shortfall` and its `contributions` are finite only on a side where the sum is bounded: the lower side,
    if all weights are positive. `layer` and the contributions to a quantile are always finite.

    Quantiles beyond the range of a double are 0 or infinite.

    Examples
    --------
    >>> from lnsum_stats import ltsum
    >>> d = ltsum([0.0, 0.0], df=4, sigma=0.1, corr=0.5, weights=0.5)
    >>> print(f"{d.ppf(0.01):.6f} {d.expected_shortfall(0.01, 'lower'):.6f} {d.mean()}")
    0.727890 0.651233 inf
    """

    _family, _matrix_name, _example = "ltsum", "shape", "ltsum(mu, df=df, sigma=sigma)"
    _law: HeavyLaw

    def __init__(
        self,
        mu: Any,
        *,
        df: float,
        sigma: Any = None,
        corr: Any = None,
        shape: Any = None,
        weights: Any = None,
        method: Method = "auto",
        rtol: float | None = None,
        workers: int = 1,
        seed: Seed = None,
        progress: bool | None = None,
        repair: bool = False,
    ) -> None:
        self._df = _read_df(df)
        parameters = read_parameters(mu, sigma, corr, shape, weights, repair=repair, matrix_name="shape")
        self._set_up(parameters, method, rtol, workers, progress, seed)

    def _make_law(self, parameters: Parameters, **options: Any) -> HeavyLaw:
        return HeavyLaw(parameters, Student(self._df), **options)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        return {"mu": arguments["mu"], "df": self._df} | arguments

    @classmethod
    def from_prices(
        cls, prices: Any, horizon: int, *, weights: Any = None, df: float | None = None, **options: "Unpack[Options]"
    ) -> "ltsum":
        """From a history of prices: the value, `horizon` rows ahead, of `weights` invested today.

        Parameters
        ----------
        prices, weights
            As for `lnsum.from_prices`.
        horizon : int
            In rows, such as 10 for ten trading days.
        df : float, optional
            To fix the degrees of freedom. By default they are estimated, between 0.5 and a million.
        **options
            As for `ltsum`.

        Returns
        -------
        ltsum

        Warns
        -----
        UserWarning
            If a held asset has returns over fewer than 20 separate horizons, or gaps leave it few.

        Notes
        -----
        A sum of t variables is not t, so nothing is scaled up from single rows. `mu`, `shape` and `df` maximise the
        likelihood of all the overlapping log-returns over `horizon` rows. A row with gaps counts for the assets
        that it has.
        """
        fixed = None if df is None else _read_df(df)
        statement, found = student_returns.from_prices(read_prices(prices, horizon), weights, fixed)
        return cls._from(statement, df=found, **options)

    @property
    def df(self) -> float:
        """Degrees of freedom."""
        return self._df

    @property
    def shape(self) -> Floats:
        """The shape matrix of the logarithms. Read-only."""
        matrix = self._law.parameters.covariance.matrix.view()
        matrix.flags.writeable = False
        return matrix

    def estimate(self, x: Any, kind: Estimated = "cdf", *, method: Estimator = "auto", **options: Any) -> Estimate:  # type: ignore[override]
        """Evaluate the law directly, without its cached curve, and bound the error. See `lnsum.estimate`.

        `method` is ``"auto"``, ``"convolution"`` or ``"cmc"``.
        """
        if isinstance(method, str) and method in METHODS and method not in selection.METHODS:
            raise ValueError(f"`method` = {method!r} needs normal logarithms. Use one of {selection.METHODS}.")
        return super().estimate(x, kind, method=method, **options)

    gradient = _refusal("gradient", "its closed forms need normal logarithms. Take differences of values instead")
    approximate = _refusal("approximate", "the approximations match moments, and this law has none")
    laplace = _refusal("laplace", _NO_TRANSFORM)
    log_laplace = _refusal("log_laplace", _NO_TRANSFORM)
    laplace_estimate = _refusal("laplace_estimate", _NO_TRANSFORM)
    laplace_minimiser = _refusal("laplace_minimiser", _NO_TRANSFORM)
    laplace_asymptote = _refusal("laplace_asymptote", _NO_TRANSFORM)

    def _draw(self, law: Law, count: int, rng: Any) -> Floats:
        source = self._source
        return source.of(sampling.draw(source.source.model, count, rng, self._law.radial.draw(count, rng)))

    def _deviation(self, law: Law) -> float:
        return abs(law.mean)

    def _munp(self, order: Any) -> Any:
        return np.where(order == 0, 1.0, np.where(order % 2, self._law.mean, np.inf))

    def _entropy(self) -> Any:
        """It is that of log S plus the mean of log S, which exists for df > 1, and has a part beyond the doubles."""
        if self._df <= 1:
            return np.nan
        law, largest = self._law, float(np.finfo(float).max)
        with accuracy.one_warning():
            beyond = law.at(Kind.SF, largest) + law.at(Kind.CDF, -largest)
            accuracy.check(2 * beyond * math.log(largest) / (self._df - 1), law.tolerance.rtol)
            return super()._entropy()

    def _stop_loss(self, k: Floats, side: float) -> Floats:
        if self._law.is_bounded(side):
            return super()._stop_loss(k, side)
        return np.where(np.isnan(k), np.nan, np.where(k == side * np.inf, 0.0, np.inf))

    def _expected_shortfall(self, q: Floats, side: float) -> Floats:
        if self._law.is_bounded(side):
            return super()._expected_shortfall(q, side)
        return np.where(q == (side < 0), self._law.mean, np.where((q >= 0) & (q <= 1), side * np.inf, np.nan))

    def _contributions(self, q: Floats, measure: str, side: float) -> Floats:
        if measure == "var" or self._law.is_bounded(side):
            return super()._contributions(q, measure, side)
        parts = np.where((q >= 0) & (q <= 1), np.inf, np.nan)[:, None] * self._law.model.sign
        return risk.in_users_terms(self._law, parts)
