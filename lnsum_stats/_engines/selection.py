"""Which engine answers for a model, and to what tolerance: the first row of a table that applies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from .._model.model import Model
from .._model.structure import SharedFactor
from .._numerics.sphere import PRODUCT_DIMENSION
from .base import Choice, Quantity, Rule
from .convolution.chain import Chain
from .cubature.body_rule import BODY_RANK, BodyRule
from .cubature.ray_rule import RayRule
from .cubature.sparse_rule import MAX_RANK, SparseRule
from .cubature.trapezoid_rule import TRAPEZOID_RANK, TrapezoidRule
from .derivatives import Derivatives
from .fallback import PLAIN, Fallback, Only
from .lines.single_factor import SingleFactor
from .lines.tails import Tails
from .sampling import recombination
from .sampling.cmc import ConditionalMonteCarlo
from .tolerance import CONVOLUTION_RTOL, EXACT, SAMPLED, Tolerance

METHODS = ("auto", "convolution", "cmc")
# Below this tolerance sparse grids beat sampling, up to their largest rank.
_SPARSE_RTOL = 1e-5
# A smooth integrand on a trapezoid grid gains this factor for a third more points.
_GRID = replace(EXACT, spare=30.0)
# These are asked at a few points, where a chain's tables would not pay for themselves.
_RISKS = {Quantity.EXCESS, Quantity.PARTIALS, Quantity.SHARES, Derivatives}


@dataclass(frozen=True, eq=False)
class Request:
    """A model and the user's options: all that a row may go by."""

    model: Model
    method: str
    rtol: float | None
    workers: int
    seed: int
    n_samples: int | None

    @property
    def rank(self) -> int:
        return self.model.covariance.rank

    @property
    def exact_rtol(self) -> float:
        return self.rtol or CONVOLUTION_RTOL

    @cached_property
    def tails(self) -> Tails:
        return Tails(self.model, self.exact_rtol)


class Row(NamedTuple):
    name: str
    method: str  # what `d.method` says. A user who names the other skips the row.
    applies: Callable[[Request], bool]
    engine: Callable[[Request], Fallback]
    tolerance: Tolerance  # the default


def _body(request: Request) -> list[Rule]:
    return [BodyRule(request.tails)] if request.rank <= BODY_RANK and request.model.is_monotone else []


def _rays(request: Request) -> list[Rule]:
    """They need a convex sum."""
    return [] if request.model.is_signed else [RayRule(request.tails, request.seed)]


def sampling_rules(request: Request) -> list[Rule | Only]:
    """The rules that take any sum, and so can end any row."""
    model, workers, seed = request.model, request.workers, request.seed
    sampler = ConditionalMonteCarlo(model, workers, seed, request.n_samples)
    if request.n_samples:
        return [sampler]
    if not model.is_signed and (request.rank <= PRODUCT_DIMENSION or not (model.is_monotone or model.cone)):
        return [*_rays(request), sampler]
    if len(model.sign) >= recombination.FEWEST_TERMS and isinstance(model.structure, SharedFactor):
        return [Only(recombination.Recombination(model.structure, workers, seed), recombination.QUANTITIES), sampler]
    return [sampler]


def _closed_form(request: Request) -> Fallback:
    return Fallback(SingleFactor(request.model))


def _chain(request: Request) -> Fallback:
    model, chain = request.model, Chain(request.model, request.exact_rtol)
    if request.rank > TRAPEZOID_RANK:
        sampler = ConditionalMonteCarlo(model, request.workers, request.seed)
        return Fallback(Only(chain, PLAIN), Only(sampler, [Derivatives]), guide=chain)
    quick = [Only(rule, _RISKS) for rule in (*_body(request), SparseRule(request.tails))]
    sure = TrapezoidRule(request.tails)
    return Fallback(*quick, Only(chain, PLAIN), Only(sure, [Derivatives]), guide=chain)


def _low_rank(request: Request) -> Fallback:
    # On one axis a sparse grid saves no time, and has so few null rules that all can vanish by chance.
    quick = [SparseRule(request.tails, lone_mode=True)] if request.rank > 2 and request.model.is_monotone else []
    return Fallback(*_body(request), *quick, *_rays(request), TrapezoidRule(request.tails))


def _is_low_and_singular(request: Request) -> bool:
    """If some term of a signed sum falls along every direction, a grid is slow, so it runs only when asked for."""
    model = request.model
    return request.rank <= TRAPEZOID_RANK and bool(request.method != "auto" or not model.is_signed or model.cone)


def _sparse_alone(request: Request) -> Fallback:
    return Fallback(*_rays(request), SparseRule(request.tails))


def _sparse_first(request: Request) -> Fallback:
    rule = SparseRule(request.tails)
    return Fallback(rule, *sampling_rules(request), guide=rule)


def _sampling(request: Request) -> Fallback:
    return Fallback(*sampling_rules(request))


TABLE = (
    Row("rank one", "convolution", lambda r: r.rank == 1, _closed_form, EXACT),
    Row("chain", "convolution", lambda r: r.model.structure is not None, _chain, EXACT),
    Row("low rank", "convolution", lambda r: r.rank <= TRAPEZOID_RANK and r.model.is_monotone, _low_rank, _GRID),
    Row("low rank, singular", "convolution", _is_low_and_singular, _low_rank, EXACT),
    Row(
        "middle rank, as asked",
        "convolution",
        lambda r: r.rank <= MAX_RANK and r.method != "auto",
        _sparse_alone,
        EXACT,
    ),
    Row(
        "middle rank",
        "convolution",
        lambda r: r.rank <= MAX_RANK and (r.rtol or 1) < _SPARSE_RTOL,
        _sparse_first,
        EXACT,
    ),
    Row("nothing to sample", "cmc", lambda r: r.rank == 1, _closed_form, EXACT),
    Row("any sum", "cmc", lambda _: True, _sampling, SAMPLED),
)


def choose_engine(
    model: Model,
    method: str,
    rtol: float | None,
    workers: int,
    seed: int = 0,
    n_samples: int | None = None,
    *,
    table: Sequence[Row] = TABLE,
) -> Choice:
    """A `Chooser`. Another radial law brings its own table."""
    request = Request(model, method, rtol, workers, seed, n_samples)
    for row in table:
        if method in ("auto", row.method) and row.applies(request):
            engine = row.engine(request)
            engine.name = row.method  # type: ignore[attr-defined]
            return Choice(engine, row.tolerance.overridden(rtol), row.method, row.name)
    raise ValueError(
        f"`method` = 'convolution' needs independent terms, one shared factor, a random walk, or a covariance of "
        f"rank {MAX_RANK} or less, and this one has rank {request.rank}. Use 'auto' or 'cmc'."
    )
