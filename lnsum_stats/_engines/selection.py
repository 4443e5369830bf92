"""Which engine answers for a model, and to what tolerance."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .chain import Chain
from .cmc import ConditionalMonteCarlo
from .engine import Engine, Integrals, Quantity, Thresholds
from .lattice_rule import LATTICE_RANK, LatticeRule
from .single_factor import SingleFactor
from .sparse_rule import MARGIN, MAX_RANK, SparseRule
from .survey import Survey
from .tolerance import CONVOLUTION_RTOL, Tolerance, sampling_tolerance

METHODS = ("auto", "convolution", "cmc")
# Below this tolerance sparse grids beat sampling, up to their largest rank.
_SPARSE_RTOL = 1e-5
# These are asked at a few points, where a chain's tables would not pay for themselves.
_RISKS = (Quantity.EXCESS, Quantity.PARTIALS, Quantity.SHARES)


@dataclass(frozen=True, eq=False)
class _SparseFirst:
    """Tries a sparse grid on these quantities. Where it misses the tolerance, keeps the better of two answers."""

    sparse: SparseRule
    sure: Engine
    quantities: Collection[Quantity] = tuple(Quantity)
    name: str = "convolution"

    @property
    def advice(self) -> str:
        return self.sure.advice

    @property
    def quantiles(self) -> Floats:
        return self.sure.quantiles

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        if quantity not in self.quantities:
            return self.sure.integrate(thresholds, quantity, tolerance)
        result = self.sparse.integrate(thresholds, quantity, tolerance)
        error = result.error[:, quantity.needed].max(axis=1)
        missed = np.flatnonzero(~(error <= MARGIN * tolerance.rtol))
        if missed.size:
            other = self.sure.integrate(thresholds[missed], quantity, tolerance)
            result.evaluations[missed] += other.evaluations
            better = ~(other.error[:, quantity.needed].max(axis=1) * MARGIN > error[missed])
            result.log_value[missed[better]], result.error[missed[better]] = (
                other.log_value[better],
                other.error[better],
            )
        return result


def choose_engine(model: Model, method: str, rtol: float | None, workers: int) -> tuple[Engine, Tolerance]:
    """The cheapest engine that can reach `rtol`, or the default tolerance of the most accurate one."""
    rank, exact = model.covariance.rank, Tolerance(rtol or CONVOLUTION_RTOL)
    if rank == 1:
        return SingleFactor(model, "cmc" if method == "cmc" else "convolution"), exact
    survey = Survey(model, exact.rtol)
    sampler, sparse = ConditionalMonteCarlo(model, workers), SparseRule(survey)
    if method == "cmc":
        return sampler, sampling_tolerance(rtol)
    if model.structure is not None:
        chain = Chain(model, exact.rtol)
        return _SparseFirst(sparse, chain, _RISKS) if len(model.sign) <= LATTICE_RANK else chain, exact
    if rank <= LATTICE_RANK and (model.is_monotone or method == "convolution"):
        return _SparseFirst(sparse, LatticeRule(survey)), exact
    if rank <= MAX_RANK and method == "convolution":
        return sparse, exact
    if rank <= MAX_RANK and rtol is not None and rtol < _SPARSE_RTOL:
        return _SparseFirst(sparse, sampler), exact
    if method == "convolution":
        raise ValueError(
            f"`method` = 'convolution' needs independent terms, one shared factor, a random walk, or a covariance of "
            f"rank {MAX_RANK} or less, and this one has rank {rank}. Use 'auto' or 'cmc'."
        )
    return sampler, sampling_tolerance(rtol)
