"""A model with its engine and its curve: all that copies of a distribution share."""

from functools import cached_property, partial

import numpy as np

from .._engines.base import Choice, Chooser, Engine
from .._engines.tolerance import Tolerance
from .._kernels import Floats
from .._model.model import Model, reduce_terms
from .._model.moments import mean_of_terms, summary
from .._model.parameters import Parameters
from .._numerics.progress import Progress
from .coordinate import Coordinate
from .curve import Curve
from .direct import Direct
from .kind import Kind


class Law:
    """Cheap to make: the engine is chosen, and does its work, on first use.

    Another radial law passes its own `choose`, and overrides `summary` and what else differs.
    """

    has_moments = True

    def __init__(
        self,
        parameters: Parameters,
        method: str,
        rtol: float | None,
        workers: int,
        progress: bool | None = None,
        *,
        choose: Chooser,
    ) -> None:
        self.parameters, self.choose = parameters, choose
        self.method, self.rtol, self.workers, self.progress = method, rtol, workers, Progress(progress)
        self.model = self._make_model()
        if method != "auto":  # it may be refused, which must not wait
            self.choice = choose(self.model, method, rtol, workers)
        self._summary: list[float] = []

    def _make_model(self) -> Model:
        return reduce_terms(self.parameters)

    @cached_property
    def choice(self) -> Choice:
        """Looking for a tree can take longer than all the rest of a constructor. Draws and moments need none."""
        return self.choose(self.model, self.method, self.rtol, self.workers)

    @cached_property
    def engine(self) -> Engine:
        return self.choice.engine

    @cached_property
    def tolerance(self) -> Tolerance:
        return self.choice.tolerance

    @cached_property
    def curve(self) -> Curve | Direct:
        is_smooth = self.model.covariance.rank > 1 or self.model.is_monotone
        parts = self.model, self.engine, self.tolerance
        coordinate = partial(Coordinate.of, is_fine=not self.engine.is_random and self.tolerance.rtol < 1e-5)
        return Curve(*parts, self.progress, coordinate=coordinate) if is_smooth else Direct(*parts)

    @cached_property
    def mean(self) -> float:
        """Of S - offset."""
        return mean_of_terms(self.model)

    @property
    def log_means(self) -> Floats:
        """Of the sizes of the model's terms."""
        return self.model.log_means

    def at(self, kind: Kind, x: float) -> float:
        return float(self.curve.evaluate(kind, np.array([x], float))[0])

    def summary(self, order: int) -> list[float]:
        """At least the first `order` of: mean, variance, skewness and excess kurtosis."""
        known = self._summary
        if len(known) < order:
            known = self._summary = summary(self.model, order)
        return known
