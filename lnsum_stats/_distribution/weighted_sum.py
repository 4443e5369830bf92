"""What `lnsum` and `ltsum` share: an instance that carries its law, and the methods that scipy lacks."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from .._curve import risk
from .._curve.direct import Direct
from .._curve.expectation import layer
from .._curve.kind import Kind
from .._curve.law import Law
from .._curve.mapped import Affine
from .._engines import accuracy
from .._kernels import Floats
from .._model.arrays import describe_entry, real_array
from .._model.limits import NEGLIGIBLE_SIGMA
from .._model.parameters import Parameters, Statement, affine, read_parameters
from .._numerics.user_warning import warn
from . import storage
from .arguments import options_of, read_choice, read_options, read_place, read_side, standardised
from .arithmetic import Arithmetic
from .decibels import FrozenDecibels
from .estimate import Estimate, estimate
from .extras import import_extra
from .fit_hooks import FittableDistribution
from .frozen import FrozenSum
from .signatures import Approximation, Estimated, Estimator, Measure, Method, Plotted, Seed, Tail, Value, typed_like
from .summary import Summary, describe

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Sum = TypeVar("Sum", bound="WeightedSum")
_NOT_ATTRIBUTES = "_law", "_source", "_variables"
_DEFAULT_OPTIONS = {"method": "auto", "rtol": None, "workers": 1}


class WeightedSum(FittableDistribution, Arithmetic):
    """A family supplies `_make_law`, the three names below, and a constructor that calls `_set_up`.

    It is decorated with `calls.guarded`. Attributes that it sets are copied and pickled along.
    """

    _family: ClassVar[str]
    _matrix_name: ClassVar[str]  # the constructor's argument that takes the place of `sigma` and `corr`
    _example: ClassVar[str]  # a call of the constructor, for messages
    _law: Law
    _source: Affine  # the law that has the curve, and the map from it to this one
    _variables: frozenset[object]  # a token for each distribution that arithmetic has put into this one
    _repaired_by = 0.0

    def _make_law(self, parameters: Parameters, **options: Any) -> Law:
        """`options` are `method`, `rtol`, `workers` and `progress`, already checked."""
        raise NotImplementedError

    def _set_up(self, parameters: Parameters, method: Any, rtol: Any, workers: Any, progress: Any, seed: Any) -> None:
        self._adopt(self._make_law(parameters, **read_options(method, rtol, workers, progress)), seed)
        self._repaired_by = parameters.repaired_by

    def _adopt(self, law: Law, seed: Any, source: Affine | None = None) -> None:
        self._law, self._source, self._variables = law, source or Affine(law, 1.0), frozenset([object()])
        lo, hi = law.model.support
        FittableDistribution.__init__(self, a=lo, b=hi, name=self._family, seed=seed)

    @classmethod
    def _from(cls: type[Sum], statement: Statement, **options: Any) -> Sum:
        """For the named constructors."""
        made = cls(**statement.arguments, **options)
        made._law.parameters = replace(made._law.parameters, labels=statement.labels)
        made._repaired_by = max(made._repaired_by, statement.repaired_by)
        return made

    def _arguments(self) -> dict[str, Any]:
        """Of a call of the constructor that gives this law, without those that have their defaults."""
        parameters = self._law.parameters
        arguments: dict[str, Any] = {"mu": parameters.mu}
        if parameters.sigma is None:
            arguments[self._matrix_name] = parameters.covariance.matrix
        else:
            arguments["sigma"] = parameters.sigma
            if not isinstance(parameters.corr, np.ndarray) or parameters.corr.any():
                arguments["corr"] = parameters.corr
        if (parameters.weights != 1).any():
            arguments["weights"] = parameters.weights
        options = {name: getattr(self._law, name) for name in _DEFAULT_OPTIONS}
        return arguments | {name: value for name, value in options.items() if value != _DEFAULT_OPTIONS[name]}

    def _with_law(self: Sum, law: Law, source: Affine | None = None) -> Sum:
        """A copy whose draws start again from the seed."""
        made = type(self).__new__(type(self))
        made._adopt(law, self._seed, source)
        vars(made).update(self._attributes())
        return made

    def _relative(self: Sum, law: Law, source: Affine) -> Sum:
        """A copy that stands for a function of the same random variable."""
        made = self._with_law(law, source)
        made._variables = self._variables
        return made

    @property
    def mu(self) -> Floats:
        """Means of the logarithms. Read-only."""
        return self._law.parameters.mu.view()

    @property
    def weights(self) -> Floats:
        """Weights of the terms. Read-only."""
        return self._law.parameters.weights.view()

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """Labels of the terms, in the order of `mu` and of `contributions`, if any input had them."""
        return self._law.parameters.labels

    @property
    def method(self) -> Method:
        """The engine in use: ``"convolution"`` or ``"cmc"``."""
        return cast(Method, self._law.choice.method)

    @property
    def rtol(self) -> float:
        """The relative tolerance in use, in the body of the law."""
        return self._law.tolerance.rtol

    @property
    def repaired_by(self) -> float:
        """The largest change that repair made to a correlation of the logarithms, or 0.0."""
        return self._repaired_by

    def estimate(
        self,
        x: ArrayLike,
        kind: Estimated = "cdf",
        *,
        method: Estimator = "auto",
        n_samples: int | None = None,
        rng: Seed = None,
        loc: ArrayLike = 0,
        scale: ArrayLike = 1,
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
        loc, scale : array_like, optional
            For ``loc + scale * S``.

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
        x, scale = standardised("x", x, loc, scale)
        found = estimate(self._law, x, kind, method, n_samples, rng)
        if kind != "pdf":
            return found
        return found._replace(value=found.value / scale, log_value=found.log_value - np.log(scale))

    @overload
    def stop_loss(self, k: float, tail: Tail = "upper", *, loc: float = 0, scale: float = 1) -> float: ...
    @overload
    def stop_loss(self, k: ArrayLike, tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Floats: ...
    def stop_loss(self, k: ArrayLike, tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Any:
        """The expected excess over `k`: an undiscounted call, or put.

        Parameters
        ----------
        k : array_like
            Retention or strike.
        tail : {"upper", "lower"}, optional
            ``E max(S - k, 0)``, or ``E max(k - S, 0)``.
        loc, scale : array_like, optional
            For ``loc + scale * S``.

        Returns
        -------
        float or ndarray
        """
        k, scale = standardised("k", k, loc, scale)
        return scale * self._stop_loss(k.ravel(), read_side(tail)).reshape(k.shape)[()]

    @overload
    def expected_shortfall(self, q: float, tail: Tail = "upper", *, loc: float = 0, scale: float = 1) -> float: ...
    @overload
    def expected_shortfall(
        self, q: ArrayLike, tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1
    ) -> Floats: ...
    def expected_shortfall(
        self, q: ArrayLike, tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1
    ) -> Any:
        """The mean of the sum beyond its quantile ``ppf(q)``.

        Parameters
        ----------
        q : array_like
            Level of the quantile, for either tail. Outside [0, 1] the result is nan.
        tail : {"upper", "lower"}, optional
            ``E[S | S > ppf(q)]``, or ``E[S | S < ppf(q)]``.
        loc, scale : array_like, optional
            For ``loc + scale * S``.

        Returns
        -------
        float or ndarray
        """
        q, (loc, scale) = real_array("q", q, finite=False), read_place(loc, scale)
        return loc + scale * self._expected_shortfall(q.ravel(), read_side(tail)).reshape(q.shape)

    @overload
    def layer(self, attachment: float, limit: float, *, loc: float = 0, scale: float = 1) -> float: ...
    @overload
    def layer(self, attachment: ArrayLike, limit: ArrayLike, *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Floats: ...
    def layer(self, attachment: ArrayLike, limit: ArrayLike, *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Any:
        """The expected loss to a layer, ``E min(max(S - attachment, 0), limit)``: an undiscounted call spread.

        Parameters
        ----------
        attachment : array_like
            Where the layer starts.
        limit : array_like
            Its width, which may be inf. "10 excess of 50" is ``layer(50, 10)``.
        loc, scale : array_like, optional
            For ``loc + scale * S``.

        Returns
        -------
        float or ndarray
        """
        (start, scale), width = (
            standardised("attachment", attachment, loc, scale),
            real_array("limit", limit, finite=False),
        )
        if (width < 0).any():
            raise ValueError(f"`limit` is the layer's width, but {describe_entry('limit', width, width < 0)}.")
        start, width = np.broadcast_arrays(start, width / scale)
        values = np.where(np.isnan(start), np.nan, np.where(start < np.inf, width, 0 * np.sign(width)))
        is_open, is_closed = (np.isfinite(start) & part for part in (width == np.inf, width < np.inf))
        with accuracy.one_warning():
            values[is_open] = self._stop_loss(start[is_open], 1.0)
            values[is_closed] = [
                layer(self._law, *ends) for ends in zip(start[is_closed], width[is_closed], strict=True)
            ]
        return scale * values

    def contributions(
        self, q: ArrayLike, measure: Measure = "es", tail: Tail = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1
    ) -> Floats:
        """Each weighted term's Euler share of a risk measure.

        Parameters
        ----------
        q : array_like
            Level of the quantile.
        measure : {"es", "var"}, optional
            The term's mean beyond the quantile, or its mean given that the sum equals the quantile.
        tail : {"upper", "lower"}, optional
            As for `expected_shortfall`. It makes no difference to ``"var"``.
        loc, scale : array_like, optional
            For ``loc + scale * S``.

        Returns
        -------
        ndarray
            With a last axis of terms, which adds up to ``expected_shortfall(q, tail)`` or to ``ppf(q)``,
            less `loc`, which belongs to no term.
        """
        q, chosen = real_array("q", q, finite=False), read_choice("measure", measure, risk.MEASURES)
        parts = self._contributions(q.ravel(), chosen, read_side(tail)).reshape(*q.shape, len(self.mu))
        return read_place(loc, scale)[1][..., None] * parts

    def allocation(self, q: float, measure: Measure = "es", tail: Tail = "upper") -> "DataFrame":
        """`contributions` as a table by label, beside each term's risk on its own. It needs pandas.

        Parameters
        ----------
        q : float
            Level of the quantile.
        measure, tail : optional
            As for `contributions`.

        Returns
        -------
        pandas.DataFrame
            ``standalone`` is the same measure of the weighted term alone. ``contribution`` adds up to the measure
            of the sum, and ``share`` to 1.
        """
        pandas, level = import_extra("pandas", "allocation", "tables"), real_array("q", q)
        if level.ndim or not 0 < level < 1:
            raise ValueError(f"`q` must be one probability between 0 and 1, such as 0.99, but it is {q!r:.60}.")
        with accuracy.one_warning():
            parts = self.contributions(level, measure, tail)
            alone = self._standalone(float(level), measure, read_side(tail))
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {"standalone": alone, "contribution": parts, "share": parts / parts.sum()}
        return pandas.DataFrame(columns, index=self.labels and list(self.labels))

    def describe(self) -> Summary:
        """Moments, quantiles, the engine and its tolerance, as a table that also renders in a notebook.

        Returns
        -------
        Summary
        """
        return describe(self, self._law, self.repaired_by)

    def plot(
        self,
        kind: Plotted = "pdf",
        *,
        ax: "Axes | None" = None,
        data: ArrayLike | None = None,
        approximation: Approximation | Sequence[Approximation] = (),
        **style: Any,
    ) -> "Axes":
        """Draw the law. It needs matplotlib.

        Parameters
        ----------
        kind : {"pdf", "cdf", "sf", "tails"}, optional
            ``"tails"`` is the smaller of `cdf` and `sf`, on a logarithmic scale down to 1e-6.
        ax : matplotlib.axes.Axes, optional
            The current axes by default.
        data : array_like, optional
            Observed sums, to draw behind the law.
        approximation : str or list of str, optional
            Names for `approximate`, to draw beside it.
        **style
            For the law's line, such as `color` or `label`. The legend shows labels as plain text.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self.freeze().plot(kind, ax=ax, data=data, approximation=approximation, **style)

    def to_db(self) -> FrozenDecibels:
        """The distribution of ``10 log10(S)``, for a positive sum. It shares this one's curve.

        Returns
        -------
        FrozenDecibels

        Examples
        --------
        >>> level = lnsum.from_db(20, 8).to_db()
        >>> print(f"{level.mean():.4f} {level.std():.4f}")
        20.0000 8.0000
        """
        return FrozenDecibels(self)

    @overload
    def stats(self, moments: Literal["m", "v", "s", "k"], /, *args: Any, **kwds: Any) -> Value: ...
    @overload
    def stats(self, *args: Any, moments: Literal["m", "v", "s", "k"], **kwds: Any) -> Value: ...
    @overload
    def stats(self, *args: Any, **kwds: Any) -> tuple[Value, ...]: ...
    def stats(self, /, *args: Any, **kwds: Any) -> Any:  # type: ignore[misc]
        """Mean, variance, skewness and excess kurtosis, all exact. See `scipy.stats.rv_continuous.stats`.

        The letters may come first, as for a frozen distribution: ``d.stats("mvsk")``.
        """
        if args and isinstance(args[0], str):
            args, kwds = args[1:], kwds | {"moments": args[0]}
        # NumPy 1 would round a scalar moment to the precision of a float32 `loc` or `scale`.
        place = [np.asarray(part, float) for part in args[:2]]
        kwds |= {name: np.asarray(kwds[name], float) for name in ("loc", "scale") if name in kwds}
        return super().stats(*place, *args[2:], **kwds)

    @typed_like(FittableDistribution.rvs)
    def rvs(self, *args: Any, **kwds: Any) -> Any:
        """Random draws. See `scipy.stats.rv_continuous.rvs`. The first positional argument is `loc`, not `size`."""
        if len(args) == 1 and "size" not in kwds and _may_be_size(args[0]):
            warn(
                f"`rvs({args[0]})` is read as `loc={args[0]}`, as on any scipy distribution that is not frozen. "
                f"Write `rvs(size={args[0]})` for that many draws, or `rvs(loc={args[0]})` for a shift."
            )
        return super().rvs(*args, **kwds)

    def freeze(self, *args: Any, **kwds: Any) -> FrozenSum:
        """Fix `loc` and `scale`. The result is scipy's frozen distribution, and keeps the methods of a sum."""
        return FrozenSum(self._relative(self._law, self._source), *args, **kwds)

    def __call__(self, *args: Any, **kwds: Any) -> FrozenSum:
        """See `freeze`."""
        return self.freeze(*args, **kwds)

    def _operand(self: Sum) -> Sum:
        return self

    def _mapped(self: Sum, factor: float, shift: float) -> Sum:
        """factor S + shift, on the curve of the law that this one came from."""
        source = self._source
        source = Affine(source.source, factor * source.factor, factor * source.shift + shift)
        return self._relative(self._law_of(source), source)

    def _law_of(self, source: Affine) -> Law:
        if (source.factor, source.shift) == (1, 0):
            return source.source
        parameters = affine(source.source.parameters, source.factor, source.shift)
        law = self._make_law(parameters, **options_of(source.source))
        if not isinstance(law.curve, Direct):
            law.curve = source  # type: ignore[assignment]
        return law

    def _plus(self, other: "WeightedSum") -> Any:
        raise TypeError(f"A sum of independent `{self._family}` and `{other._family}` laws is in neither family.")

    def _standalone(self, q: float, measure: str, side: float) -> Floats:
        """Each weighted term's own measure, from the law of one term per sigma and sign."""
        parameters = self._law.parameters
        kinds, which = np.unique(np.sign(parameters.weights) * parameters.covariance.sigma, return_inverse=True)
        units = np.ones(len(kinds))
        for k in np.flatnonzero(abs(kinds) > NEGLIGIBLE_SIGMA):
            term = read_parameters(0.0, abs(kinds[k]), weights=np.sign(kinds[k]))
            alone = self._with_law(self._make_law(term, **read_options("auto", None, 1, False)))
            units[k] = abs(alone.ppf(q) if measure == "var" else alone._expected_shortfall(np.array([q]), side)[0])
        return parameters.weights * np.exp(parameters.mu) * units[which]

    def _stop_loss(self, k: Floats, side: float) -> Floats:
        return risk.stop_loss(self._law, k, side)

    def _expected_shortfall(self, q: Floats, side: float) -> Floats:
        return risk.expected_shortfall(self._law, q, side)

    def _contributions(self, q: Floats, measure: str, side: float) -> Floats:
        return risk.contributions(self._law, q, measure, side)

    def _law_for(self, *shapes: float) -> Law:
        return self._law

    def _draw(self, law: Law, count: int, rng: Any) -> Floats:
        """With one seed, the draws of a d + b are those of d, mapped."""
        draws = super()._draw(self._source.source, count, rng)
        return draws if law is self._source.source else self._source.of(draws)

    def _pdf(self, x: Any) -> Any:
        return self._evaluate(Kind.PDF, x)

    def _cdf(self, x: Any) -> Any:
        return self._evaluate(Kind.CDF, x)

    def _shape_info(self) -> list[Any]:
        return []

    def _updated_ctor_param(self) -> dict[str, Any]:
        return self._arguments() | {"seed": self._seed}

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in super()._attributes().items() if name not in _NOT_ATTRIBUTES}

    def __copy__(self: Sum) -> Sum:
        made = self._with_law(self._law, self._source)
        made.random_state = self.random_state
        return made

    def __getstate__(self) -> dict[str, Any]:
        habits = {"random_state": self.random_state, "seed": self._seed, "attributes": self._attributes()}
        source = self._source
        return storage.save(source.source) | {"affine": (float(source.factor), float(source.shift))} | habits

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = state.get("attributes", {})
        vars(self).update(attributes)  # `_make_law` may need them
        source = Affine(storage.load(state, self._make_law), *state.get("affine", (1.0, 0.0)))
        self._adopt(self._law_of(source), state.get("seed", state["random_state"]), source)
        vars(self).update(attributes)
        self.random_state = state["random_state"]

    def __repr__(self) -> str:
        parts = (f"{name}={_short(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(parts)})"


def _may_be_size(value: Any) -> bool:
    return all(isinstance(n, numbers.Integral) and int(n) > 0 for n in (value if type(value) is tuple else [value]))


def _short(values: Any) -> str:
    if not isinstance(values, np.ndarray | np.floating):
        return repr(values)
    text = np.array2string(
        np.asarray(values), separator=", ", threshold=16, edgeitems=2, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())
