"""`lnsum.gradient`: its arguments and its result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._curve.gradient import MEASURES, OF_LEVELS, sensitivity
from .._engines import accuracy
from .._kernels import Floats
from .._model.arrays import real_array
from .._model.format_version import FORMAT_VERSION, check_version
from .._numerics.user_warning import warn
from .arguments import read_choice, read_side, standardised
from .calls import quietly
from .signatures import Value

_FIELDS = "value", "mu", "sigma", "weights", "cov"
_WITH_TAIL = "stop_loss", "expected_shortfall"
_IN_UNIT_OF_SUM = "ppf", *_WITH_TAIL


class Gradient:
    """The result of `lnsum.gradient`: a value and its derivatives, each with the shape of `at` in front.

    Attributes
    ----------
    value : float or ndarray
        What the method itself returns.
    mu, weights : ndarray
        With a last axis of terms.
    sigma : ndarray
        The same, with `mu` and the correlations held fixed.
    cov : ndarray
        With two last axes of terms. It is symmetric, and a symmetric change ``D`` of the covariance changes the
        value by ``(cov * D).sum()``. It is computed when it is first read.
    """

    def __init__(
        self,
        value: Value,
        mu: Floats,
        sigma: Floats | Callable[[], Floats],
        weights: Floats,
        cov: Floats | Callable[[], Floats],
    ) -> None:
        self.value, self.mu, self.weights = value, mu, weights
        self._deferred = {"sigma": sigma, "cov": cov}

    @quietly
    def _read(self, name: str) -> Floats:
        part = self._deferred[name]
        if callable(part):
            part = self._deferred[name] = part()
        return part

    @property
    def sigma(self) -> Floats:
        return self._read("sigma")

    @property
    def cov(self) -> Floats:
        return self._read("cov")

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "fields": {name: getattr(self, name) for name in _FIELDS}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        Gradient.__init__(self, **state["fields"])

    def __repr__(self) -> str:
        parts = vars(self) | self._deferred | {"sigma": self.sigma}
        shown = (f"{name}={'...' if callable(parts[name]) else repr(parts[name])}" for name in _FIELDS)
        return f"Gradient({', '.join(shown)})"


def gradient(distribution: Any, of: str, at: Any, tail: str = "upper", loc: Any = 0, scale: Any = 1) -> Gradient:
    """Of ``loc + scale * S``, where `distribution` is the `lnsum` of S."""
    law, of, side = distribution._law, read_choice("of", of, MEASURES), read_side(tail)
    at = real_array("at", at, finite=False)
    with accuracy.one_warning(), law.progress.watching():
        value = getattr(distribution, of)(at, *[tail] * (of in _WITH_TAIL), loc=loc, scale=scale)
        standard, scale = standardised("at", at, loc, scale)
        zeros = np.zeros(standard.shape)
        at, log_factor = zeros + (at if of in OF_LEVELS else standard), zeros + np.log(scale) * (of in _IN_UNIT_OF_SUM)
        found = sensitivity(law, of, at.ravel(), side, log_factor.ravel())

        def shaped(part: Floats) -> Floats:
            return part.reshape(at.shape + part.shape[1:])

        def sigma() -> Floats:
            unknown = np.flatnonzero(found.is_constant & (law.parameters.weights != 0))
            if unknown.size and law.parameters.sigma is None:
                warn(
                    f"The gradient in `sigma` is undefined for term {unknown[0]}: `cov` gives it no variance, and so "
                    "no correlations to hold fixed. It is taken as uncorrelated, which gives 0. Pass `sigma` and "
                    "`corr` to say how it would move.",
                    accuracy.AccuracyWarning,
                )
            return shaped(found.sigma())

        return Gradient(value, shaped(found.mu), sigma, shaped(found.weights), lambda: shaped(found.cov()))
