"""A model with its engine and its curve: all that copies of a distribution share."""

import numpy as np

from .._engines.selection import choose_engine
from .._model.model import reduce_terms
from .._model.moments import summary
from .._model.parameters import Parameters
from .curve import Curve
from .direct import Direct
from .kind import Kind


class Law:
    """Cheap to make: engines and curves do their work on first use."""

    def __init__(self, parameters: Parameters, method: str, rtol: float | None, workers: int) -> None:
        self.parameters, self.method, self.rtol, self.workers = parameters, method, rtol, workers
        self.model = reduce_terms(parameters)
        self.engine, self.tolerance = choose_engine(self.model, method, rtol, workers)
        is_smooth = self.model.covariance.rank > 1 or self.model.is_monotone
        self.curve = (Curve if is_smooth else Direct)(self.model, self.engine, self.tolerance)
        self._summary: list[float] = []

    def at(self, kind: Kind, x: float) -> float:
        return float(self.curve.evaluate(kind, np.array([x], float))[0])

    def summary(self, order: int) -> list[float]:
        """At least the first `order` of: mean, variance, skewness and excess kurtosis."""
        known = self._summary
        if len(known) < order:
            known = self._summary = summary(self.model, order)
        return known
