"""Which engine answers for a model, and to what tolerance."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._kernels import Floats
from .._model.model import Model
from .._model.structure import SharedFactor
from .._numerics.sphere import PRODUCT_DIMENSION
from .base import Engine, Integrals, Quantity, Rule, Thresholds
from .convolution.chain import Chain
from .cubature.ray_rule import RayRule
from .cubature.sparse_rule import MAX_RANK, LoneModeRule, SparseRule
from .cubature.trapezoid_rule import TRAPEZOID_RANK, TrapezoidRule
from .lines.single_factor import SingleFactor
from .lines.tails import Tails
from .sampling import recombination
from .sampling.cmc import ConditionalMonteCarlo
from .tolerance import CONVOLUTION_RTOL, Tolerance, sampling_tolerance

METHODS = ("auto", "convolution", "cmc")
# Below this tolerance sparse grids beat sampling, up to their largest rank.
_SPARSE_RTOL = 1e-5
# A specialist's answer stands if its error is within this share of the tolerance.
_TRUSTED = 0.6
# A smooth integrand on a lattice gains this factor for a third more points.
_LATTICE_SPARE = 30.0
# These are asked at a few points, where a chain's tables would not pay for themselves.
_RISKS = (Quantity.EXCESS, Quantity.PARTIALS, Quantity.SHARES)


@dataclass(frozen=True, eq=False)
class _Cascade:
    """Tries a specialist rule on these quantities. Where it misses the tolerance, keeps the better of two answers."""

    specialist: Rule
    sure: Engine
    name: str = "convolution"
    quantities: Collection[Quantity] = tuple(Quantity)

    @property
    def advice(self) -> str:
        return self.sure.advice

    @property
    def quantiles(self) -> Floats:
        return self.sure.quantiles

    def integrate(self, thresholds: Thresholds, quantity: Quantity, tolerance: Tolerance) -> Integrals:
        if quantity not in self.quantities:
            return self.sure.integrate(thresholds, quantity, tolerance)
        result = self.specialist.integrate(thresholds, quantity, tolerance)
        error = np.fmin(result.error[:, quantity.needed].max(axis=1), np.inf)  # nan counts as inf
        missed = (error > _TRUSTED * tolerance.allowed(np.fmax(result.log_value[:, 0], -700))).nonzero()[0]
        if missed.size:
            other = self.sure.integrate(thresholds[missed], quantity, tolerance)
            result.evaluations[missed] += other.evaluations
            better = np.minimum(other.error[:, quantity.needed].max(axis=1), 0.1) < error[missed]
            result.log_value[missed[better]] = other.log_value[better]
            result.error[missed[better]] = other.error[better]
        return result


def _sampler(tails: Tails, workers: int, seed: int) -> Engine:
    model = tails.model
    sampler = ConditionalMonteCarlo(model, workers, seed)
    if not model.is_signed and (model.covariance.rank <= PRODUCT_DIMENSION or not (model.is_monotone or model.cone)):
        return _Cascade(RayRule(tails, seed), sampler, "cmc")
    if len(model.sign) >= recombination.FEWEST_TERMS and isinstance(model.structure, SharedFactor):
        specialist = recombination.Recombination(model.structure, workers, seed)
        return _Cascade(specialist, sampler, "cmc", recombination.QUANTITIES)
    return sampler


def choose_engine(
    model: Model, method: str, rtol: float | None, workers: int, seed: int = 0
) -> tuple[Engine, Tolerance]:
    """The cheapest engine that can reach `rtol`, or the default tolerance of the most accurate one."""
    rank, exact = model.covariance.rank, Tolerance(rtol or CONVOLUTION_RTOL)
    if rank == 1:
        return SingleFactor(model, "cmc" if method == "cmc" else "convolution"), exact
    tails = Tails(model, exact.rtol)
    sampler = partial(_sampler, tails, workers, seed)
    if method == "cmc":
        return sampler(), sampling_tolerance(rtol)
    if model.structure is not None:
        chain = Chain(model, exact.rtol)
        is_small = len(model.sign) <= TRAPEZOID_RANK
        return _Cascade(SparseRule(tails), chain, quantities=_RISKS) if is_small else chain, exact
    if rank <= TRAPEZOID_RANK and (model.is_monotone or not model.is_signed or model.cone or method == "convolution"):
        rule: Engine = TrapezoidRule(tails)
        rule = rule if model.is_signed else _Cascade(RayRule(tails), rule)
        if not model.is_monotone:
            return rule, exact
        # On one axis a sparse grid saves no time, and has so few null rules that all can vanish by chance.
        return _Cascade(LoneModeRule(tails), rule) if rank > 2 else rule, replace(exact, spare=_LATTICE_SPARE)
    if rank <= MAX_RANK and method == "convolution":
        return SparseRule(tails) if model.is_signed else _Cascade(RayRule(tails), SparseRule(tails)), exact
    if rank <= MAX_RANK and rtol is not None and rtol < _SPARSE_RTOL:
        return _Cascade(SparseRule(tails), sampler()), exact
    if method == "convolution":
        raise ValueError(
            f"`method` = 'convolution' needs independent terms, one shared factor, a random walk, or a covariance of "
            f"rank {MAX_RANK} or less, and this one has rank {rank}. Use 'auto' or 'cmc'."
        )
    return sampler(), sampling_tolerance(rtol)
