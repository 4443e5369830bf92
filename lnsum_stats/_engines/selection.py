"""Which engine answers for a model, and to what tolerance."""

from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .chain import Chain
from .cmc import ConditionalMonteCarlo
from .engine import Engine, Integrals, Quantity, Thresholds
from .single_factor import SingleFactor
from .surface import LATTICE_RANK, MAX_RANK, Surface
from .tolerance import CONVOLUTION_RTOL, Tolerance, sampling_tolerance

METHODS = ("auto", "convolution", "cmc")
# Below this tolerance product rules beat sampling, up to their largest rank.
_PRODUCT_RULE_RTOL = 1e-5


@dataclass(frozen=True, eq=False)
class _Fallback:
    """Asks a second engine wherever the first misses the tolerance, and keeps the better answer."""

    first: Engine
    second: Engine

    @property
    def name(self) -> str:
        return self.first.name

    @property
    def advice(self) -> str:
        return self.second.advice

    @property
    def quantiles(self) -> Floats:
        return self.first.quantiles

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        result = self.first.integrate(thresholds, quantity, tolerance)
        for k in np.flatnonzero(result.error.max(axis=1) > tolerance.allowed(result.log_value[:, 0])).tolist():
            other = self.second.integrate(thresholds[[k]], quantity, tolerance)
            result.evaluations[k] += other.evaluations[0]
            if other.error.max() < result.error[k].max():
                result.log_value[k], result.error[k] = other.log_value[0], other.error[0]
        return result


def choose_engine(model: Model, method: str, rtol: float | None, workers: int) -> tuple[Engine, Tolerance]:
    """The cheapest engine that can reach `rtol`, or the default tolerance of the most accurate one."""
    rank, exact = model.covariance.rank, Tolerance(rtol or CONVOLUTION_RTOL)
    if rank == 1:
        return SingleFactor(model, "cmc" if method == "cmc" else "convolution"), exact
    sampler = ConditionalMonteCarlo(model, workers)
    if method == "cmc":
        return sampler, sampling_tolerance(rtol)
    if model.structure is not None:
        return Chain(model, exact.rtol), exact
    if method == "convolution" and rank > MAX_RANK:
        raise ValueError(
            f"`method` = 'convolution' needs independent terms, one shared factor, a random walk, or a covariance of "
            f"rank {MAX_RANK} or less, and this one has rank {rank}. Use 'auto' or 'cmc'."
        )
    if method == "convolution" or (rank <= LATTICE_RANK and model.is_monotone):
        return Surface(model), exact
    if rank <= MAX_RANK and rtol is not None and rtol < _PRODUCT_RULE_RTOL:
        return _Fallback(Surface(model), sampler), exact
    return sampler, sampling_tolerance(rtol)
