"""The curve of a monotone function of a sum, read off the sum's own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import Floats
from .._model.fields import NEPERS_PER_DECIBEL
from .kind import Kind
from .law import Law

_MIRRORED = {Kind.CDF: Kind.SF, Kind.SF: Kind.CDF, Kind.LOGCDF: Kind.LOGSF, Kind.LOGSF: Kind.LOGCDF}


@dataclass(frozen=True, eq=False)
class Affine:
    """Of y = factor * S + shift."""

    source: Law
    factor: float
    shift: float = 0.0

    def of(self, s: Any) -> Any:
        return self.factor * s + self.shift

    def _inverse(self, y: Floats) -> tuple[Floats, Any]:
        """S, and log |dS / dy|."""
        return (y - self.shift) / self.factor, -math.log(abs(self.factor))

    def evaluate(self, kind: Kind, y: Floats) -> Floats:
        """As `Curve.evaluate`."""
        curve = self.source.curve
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            if kind is Kind.QUANTILE:
                return self.of(curve.evaluate(kind, y * np.sign(self.factor)))
            s, log_slope = self._inverse(y)
            s = np.clip(s, *self.source.model.support)  # which rounding can leave
            if kind in _MIRRORED:
                return curve.evaluate(kind if self.factor > 0 else _MIRRORED[kind], s)
            log_density = curve.evaluate(Kind.LOGPDF, s)
            log_density = np.where(log_density == -np.inf, -np.inf, log_density + log_slope)
            return log_density if kind is Kind.LOGPDF else np.exp(log_density)


class Logarithmic(Affine):
    """Of y = factor * 10 log10 S + shift."""

    def of(self, s: Any) -> Any:
        with np.errstate(divide="ignore"):
            return super().of(np.log(s) / NEPERS_PER_DECIBEL)

    def _inverse(self, y: Floats) -> tuple[Floats, Any]:
        level, log_slope = super()._inverse(y)
        log_s = NEPERS_PER_DECIBEL * level
        return np.exp(log_s), log_s + log_slope + math.log(NEPERS_PER_DECIBEL)
