"""What `lnsum` and `ltsum` share: an instance that carries its law, and the methods that scipy lacks."""

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._curve import risk
from .._curve.kind import Kind
from .._curve.law import Law
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.parameters import Parameters, Statement
from .._numerics.user_warning import warn
from . import storage
from .arguments import read_choice, read_options, read_place, read_side
from .estimate import Estimate, estimate
from .fit_hooks import FittableDistribution
from .frozen import FrozenSum

Sum = TypeVar("Sum", bound="WeightedSum")
_DEFAULT_OPTIONS = {"method": "auto", "rtol": None, "workers": 1}


class WeightedSum(FittableDistribution):
    """A family supplies `_make_law`, the three names below, and a constructor that calls `_set_up`.

    It is decorated with `calls.guarded`. Attributes that it sets are copied and pickled along.
    """

    _family: ClassVar[str]
    _matrix_name: ClassVar[str]  # the constructor's argument that takes the place of `sigma` and `corr`
    _example: ClassVar[str]  # a call of the constructor, for messages
    _law: Law
    _repaired_by = 0.0

    def _make_law(self, parameters: Parameters, **options: Any) -> Law:
        """`options` are `method`, `rtol`, `workers` and `progress`, already checked."""
        raise NotImplementedError

    def _set_up(self, parameters: Parameters, method: Any, rtol: Any, workers: Any, progress: Any, seed: Any) -> None:
        self._adopt(self._make_law(parameters, **read_options(method, rtol, workers, progress)), seed)
        self._repaired_by = parameters.repaired_by

    def _adopt(self, law: Law, seed: Any) -> None:
        self._law = law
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

    def _with_law(self: Sum, law: Law) -> Sum:
        """A copy whose draws start again from the seed."""
        made = type(self).__new__(type(self))
        made._adopt(law, self._seed)
        vars(made).update(self._attributes())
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
    def method(self) -> str:
        """The engine in use: ``"convolution"`` or ``"cmc"``."""
        return self._law.choice.method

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
        kind: str = "cdf",
        *,
        method: str = "auto",
        n_samples: int | None = None,
        rng: Any = None,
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
        x, scale = _standardised("x", x, loc, scale)
        found = estimate(self._law, x, kind, method, n_samples, rng)
        if kind != "pdf":
            return found
        return found._replace(value=found.value / scale, log_value=found.log_value - np.log(scale))

    def stop_loss(self, k: ArrayLike, tail: str = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Any:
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
        k, scale = _standardised("k", k, loc, scale)
        return scale * self._stop_loss(k.ravel(), read_side(tail)).reshape(k.shape)[()]

    def expected_shortfall(self, q: ArrayLike, tail: str = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Any:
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

    def contributions(
        self, q: ArrayLike, measure: str = "es", tail: str = "upper", *, loc: ArrayLike = 0, scale: ArrayLike = 1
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
        q, measure = real_array("q", q, finite=False), read_choice("measure", measure, risk.MEASURES)
        parts = self._contributions(q.ravel(), measure, read_side(tail)).reshape(*q.shape, len(self.mu))
        return read_place(loc, scale)[1][..., None] * parts

    def stats(self, *args: Any, **kwds: Any) -> Any:
        """Mean, variance, skewness and excess kurtosis, all exact. See `scipy.stats.rv_continuous.stats`.

        The letters may come first, as for a frozen distribution: ``d.stats("mvsk")``.
        """
        if args and isinstance(args[0], str):
            args, kwds = args[1:], kwds | {"moments": args[0]}
        return super().stats(*args, **kwds)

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
        return FrozenSum(self, *args, **kwds)

    def _stop_loss(self, k: Floats, side: float) -> Floats:
        return risk.stop_loss(self._law, k, side)

    def _expected_shortfall(self, q: Floats, side: float) -> Floats:
        return risk.expected_shortfall(self._law, q, side)

    def _contributions(self, q: Floats, measure: str, side: float) -> Floats:
        return risk.contributions(self._law, q, measure, side)

    def _law_for(self, *shapes: float) -> Law:
        return self._law

    def _pdf(self, x: Any) -> Any:
        return self._evaluate(Kind.PDF, x)

    def _cdf(self, x: Any) -> Any:
        return self._evaluate(Kind.CDF, x)

    def _shape_info(self) -> list[Any]:
        return []

    def _updated_ctor_param(self) -> dict[str, Any]:
        return self._arguments() | {"seed": self._seed}

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in super()._attributes().items() if name != "_law"}

    def __copy__(self: Sum) -> Sum:
        made = self._with_law(self._law)
        made.random_state = self.random_state
        return made

    def __getstate__(self) -> dict[str, Any]:
        habits = {"random_state": self.random_state, "seed": self._seed, "attributes": self._attributes()}
        return storage.save(self._law) | habits

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = state.get("attributes", {})
        vars(self).update(attributes)  # `_make_law` may need them
        self._adopt(storage.load(state, self._make_law), state.get("seed", state["random_state"]))
        vars(self).update(attributes)
        self.random_state = state["random_state"]

    def __repr__(self) -> str:
        parts = (f"{name}={_short(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(parts)})"


def _standardised(name: str, x: Any, loc: Any, scale: Any) -> tuple[Floats, Floats]:
    """(x - loc) / scale, and the scale."""
    x, (loc, scale) = real_array(name, x, finite=False), read_place(loc, scale)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray((x - loc) / scale), scale


def _may_be_size(value: Any) -> bool:
    return all(isinstance(n, numbers.Integral) and int(n) > 0 for n in (value if type(value) is tuple else [value]))


def _short(values: Any) -> str:
    if not isinstance(values, np.ndarray | np.floating):
        return repr(values)
    text = np.array2string(
        np.asarray(values), separator=", ", threshold=16, edgeitems=2, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())
