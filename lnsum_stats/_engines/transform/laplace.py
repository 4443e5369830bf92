"""The transform of S - offset at one theta, by the rule that suits the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._model.model import Model
from ..._model.structure import SharedFactor
from ..cubature.trapezoid_rule import TRAPEZOID_RANK
from . import rules
from .contour import Contour
from .rules import Aim, Value
from .saddle import Exponent, find_saddle, log_approximation

METHODS = ("auto", "approx", "crude", "is", "qmc")


def is_independent(model: Model) -> bool:
    return isinstance(model.structure, SharedFactor) and model.structure.shared == 0


def has_exact_rule(model: Model) -> bool:
    return model.covariance.rank <= TRAPEZOID_RANK or is_independent(model)


@dataclass(frozen=True, eq=False)
class Transform:
    """For a theta that is not zero, and a real number unless it has an imaginary part."""

    model: Model
    theta: complex

    @cached_property
    def _log_c(self) -> NDArray:
        log_size = self.model.level + np.log(abs(self.theta))
        return log_size + 1j * np.angle(self.theta * self.model.sign) if self.theta.imag else log_size

    @cached_property
    def _factors(self) -> tuple[list[tuple[Exponent, NDArray]], NDArray[np.intp], NDArray[np.intp]]:
        """The distinct independent parts with their saddles, how often each occurs, and which one each part is."""
        model = self.model
        if is_independent(model):
            first, which, counts = model.kinds
            parts = [Exponent(self._log_c[[i]], model.covariance.sigma[[i], None]) for i in first]
        else:
            parts = [Exponent(self._log_c, model.covariance.factor)]
            counts, which = np.ones(1, np.intp), np.zeros(1, np.intp)
        return [(h, find_saddle(h)) for h in parts], counts, which

    @property
    def minimiser(self) -> NDArray:
        """The poster's x*, for the model's terms."""
        parts, _, which = self._factors
        return np.array([h.factor @ z for h, z in parts])[which].ravel()

    @property
    def terms(self) -> NDArray:
        return np.exp(self._log_c + self.minimiser)

    @property
    def log_approximation(self) -> complex:
        parts, counts, _ = self._factors
        return counts @ np.array([log_approximation(h, z) for h, z in parts])

    def tuned(self, aim: Aim, n_samples: int | None, rng: np.random.Generator) -> Value:
        """Grids for a low rank and for independent terms, and otherwise Sobol points matched to the saddle."""
        parts, counts, _ = self._factors
        if not has_exact_rule(self.model):
            return rules.on_sobol_points(Contour.through(*parts[0], damped=False), aim, n_samples, rng, matched=True)
        each: Aim = aim if counts.sum() == 1 else lambda _: 1e-15
        logs, errors, evaluations = np.array(
            [rules.on_grid(Contour.through(h, z, damped=True), each) for h, z in parts]
        ).T
        return Value(counts @ logs, counts @ errors.real, int(evaluations.real.sum()))

    def by_name(self, method: str, aim: Aim, n_samples: int | None, rng: np.random.Generator) -> Value:
        """One of the poster's three estimators."""
        if method == "crude":
            return rules.crude(self.model, self.theta, aim, n_samples, rng)
        h = Exponent(self._log_c, self.model.covariance.factor)
        contour = Contour.through(h, find_saddle(h), damped=False)
        if method == "is":
            return rules.shifted(contour, aim, n_samples, rng)
        return rules.on_sobol_points(contour, aim, n_samples, rng, matched=False)
