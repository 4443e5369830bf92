"""Which engine answers for a model, and to what tolerance: the first row of a table that applies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from .._model.limits import MAX_DENSE_TERMS
from .._model.model import Model
from .._model.structure import SharedFactor, Walk
from .._numerics import work
from .._numerics.sphere import PRODUCT_DIMENSION
from .base import Choice, Guide, Quantity, Rule
from .convolution.chain import Chain
from .convolution.tilts import Tilts
from .convolution.walk_derivatives import WalkDerivatives
from .cubature.body_rule import BODY_RANK, BodyRule
from .cubature.ray_rule import RayRule
from .cubature.sparse_rule import MAX_RANK, OneSparseGrid, SparseRule, is_smooth
from .cubature.trapezoid_rule import TRAPEZOID_RANK, TrapezoidRule
from .derivatives import Derivatives
from .fallback import PLAIN, Fallback, Only
from .lines.single_factor import SingleFactor
from .lines.tails import Tails
from .sampling import recombination
from .sampling.shared_sampler import SharedSampler
from .tolerance import CONVOLUTION_RTOL, EXACT, SAMPLED, TREE_TAIL, Tolerance, tree_tolerance
from .transform.tree_engine import TreeEngine

METHODS = ("auto", "convolution", "cmc")
# Below this tolerance sparse grids beat sampling, up to their largest rank.
_SPARSE_RTOL = 1e-5
# Up to this sigma, one sparse grid usually beats sampling at any tolerance.
_MILD_SIGMA = 0.6
# A smooth integrand on a trapezoid grid gains this factor for a third more points.
_GRID = replace(EXACT, spare=30.0)
# Sampling seldom reaches this error within its budget.
_BEYOND_SAMPLING = 1e-6
# Per term. Tables of many equal terms cost less, which spares planning a tree.
_LEAST_TREE_COST = 1e5
# Tables that take less than this are not worth sparing. The second is for a looser tolerance, which needs them less.
_WORTH_A_SECOND_ENGINE = work.BUDGET / 50, work.BUDGET / 250
# Like a tree, a small grid may hand a far tail over to sampling.
_IN_THE_BODY = tree_tolerance(CONVOLUTION_RTOL)
# Above this, a sum with such cheap tables has mostly equal terms, which a tree would visit one by one.
_FEW_TERMS = 200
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
    def tree(self) -> TreeEngine:
        return TreeEngine(self.model, self.exact_rtol)

    @cached_property
    def tails(self) -> Tails:
        return Tails(self.model, self.exact_rtol)


class Row(NamedTuple):
    name: str
    method: str  # what `d.method` says. A user who names the other skips the row.
    applies: Callable[[Request], bool]
    engine: Callable[[Request], Fallback]
    tolerance: Tolerance | Callable[[Request], Tolerance]  # the default


def _quick_grids(request: Request, *, lone_mode: bool) -> list[Rule]:
    if not request.model.is_monotone:
        return []
    body: list[Rule] = [BodyRule(request.tails)] if request.rank <= BODY_RANK else []
    # On one axis a sparse grid saves no time, and has so few null rules that all can vanish by chance.
    return [*body, SparseRule(request.tails, lone_mode=lone_mode)] if request.rank > 2 else body


def _rays(request: Request) -> list[Rule]:
    """They need a convex sum."""
    return [] if request.model.is_signed else [RayRule(request.tails, request.seed)]


def sampling_rules(request: Request) -> list[Rule | Only]:
    """The rules that take any sum, and so can end any row."""
    model, workers, seed = request.model, request.workers, request.seed
    sampler = SharedSampler(model, workers, seed, request.n_samples, insists=request.method == "cmc")
    if request.n_samples:
        return [sampler]
    if not model.is_signed and (request.rank <= PRODUCT_DIMENSION or not (model.is_monotone or model.cone)):
        return [*_rays(request), sampler]
    if len(model.sign) >= recombination.FEWEST_TERMS and isinstance(model.structure, SharedFactor):
        return [Only(recombination.Recombination(model.structure, workers, seed), recombination.QUANTITIES), sampler]
    return [sampler]


def _closed_form(request: Request) -> Fallback:
    return Fallback(SingleFactor(request.model))


def _is_short_chain(request: Request) -> bool:
    return request.rank <= TRAPEZOID_RANK and request.model.structure is not None


def _short_chain(request: Request) -> Fallback:
    chain = Chain(request.model, request.exact_rtol)
    quick = [Only(rule, _RISKS) for rule in _quick_grids(request, lone_mode=False)]
    # For a pair, the trapezoid rule is quicker than the tables as well.
    grid = Only(TrapezoidRule(request.tails), _RISKS if request.rank == 2 else [Derivatives])
    return Fallback(*quick, grid, Only(chain, PLAIN), guide=chain)


def _chain(request: Request) -> Fallback:
    model, chain = request.model, Chain(request.model, request.exact_rtol)
    tree, sampler = request.tree, SharedSampler(model, request.workers, request.seed)
    tilts = Tilts(model, chain, request.exact_rtol)
    sure = Only(chain, PLAIN), Only(tilts, [Derivatives]), Only(sampler, [Derivatives])
    walk = [Only(WalkDerivatives(model, model.structure), [Derivatives])] if isinstance(model.structure, Walk) else []
    # The tables must be built all the same where the tree's digits end, so it goes first only if it costs far less.
    is_dear = chain.cost > _WORTH_A_SECOND_ENGINE[request.exact_rtol > CONVOLUTION_RTOL]
    is_dear = is_dear and chain.cost > _LEAST_TREE_COST * len(model.sign)
    if is_dear and tree.applies and chain.cost > 4 * tree.cost:
        return Fallback(*walk, tree, *sure, guide=tree)
    if tilts.is_quick:
        return Fallback(*sure, guide=chain)
    is_few = len(model.sign) <= _FEW_TERMS
    return Fallback(*walk, Only(tree, _RISKS if is_few else [Derivatives]), *sure, guide=chain)


def _low_rank(request: Request) -> Fallback:
    return Fallback(*_quick_grids(request, lone_mode=True), *_rays(request), TrapezoidRule(request.tails))


def _is_low_and_singular(request: Request) -> bool:
    """If some term of a signed sum falls along every direction, a grid is slow, so it runs only when asked for."""
    model = request.model
    return request.rank <= TRAPEZOID_RANK and bool(request.method != "auto" or not model.is_signed or model.cone)


def _tree_first(request: Request, *rules: Rule | Only, guide: Guide | None = None) -> Fallback:
    tree = request.tree
    return Fallback(tree, *rules, guide=tree) if tree.applies else Fallback(*rules, guide=guide)


def _tree(request: Request) -> Fallback:
    rules = sampling_rules(request) if len(request.model.sign) <= MAX_DENSE_TERMS else []
    steps = [rule if isinstance(rule, Only) else Only(rule) for rule in rules]
    return _tree_first(request, *(step._replace(floor=_BEYOND_SAMPLING) for step in steps))


def _tree_tolerance(request: Request) -> Tolerance:
    """A matrix that is a tree only to a few digits gets the power of ten that covers the difference."""
    least = 4 * float(request.tree.mismatch(TREE_TAIL))
    return tree_tolerance(10.0 ** math.ceil(math.log10(max(least, CONVOLUTION_RTOL))))


def _is_middle_rank(request: Request) -> bool:
    return request.rank <= MAX_RANK and (request.method != "auto" or (request.rtol or 1) < _SPARSE_RTOL)


def _middle_rank(request: Request) -> Fallback:
    rule = SparseRule(request.tails)
    rules = [rule, *sampling_rules(request)] if request.method == "auto" else [*_rays(request), rule]
    return _tree_first(request, *rules, guide=rule)


def _is_mild(request: Request) -> bool:
    is_small = request.method == "auto" and request.rank <= MAX_RANK
    return is_small and request.model.is_monotone and request.model.covariance.sigma.max() <= _MILD_SIGMA


def _mild(request: Request) -> Fallback:
    """A density is harder than its integrals, and a curve needs it in both tails, where one grid seldom serves."""
    return Fallback(Only(OneSparseGrid(request.tails), {Quantity.TAIL, *_RISKS}), *sampling_rules(request))


def _sampling(request: Request) -> Fallback:
    return Fallback(*sampling_rules(request))


TABLE = (
    Row("rank one", "convolution", lambda r: r.rank == 1, _closed_form, EXACT),
    Row("short chain", "convolution", _is_short_chain, _short_chain, EXACT),
    Row("chain", "convolution", lambda r: r.model.structure is not None, _chain, EXACT),
    Row("low rank", "convolution", lambda r: r.rank <= TRAPEZOID_RANK and r.model.is_monotone, _low_rank, _GRID),
    Row("low rank, singular", "convolution", _is_low_and_singular, _low_rank, EXACT),
    Row("middle rank", "convolution", _is_middle_rank, _middle_rank, EXACT),
    Row("tree", "convolution", lambda r: r.tree.applies, _tree, _tree_tolerance),
    Row("smooth, of middle rank", "convolution", lambda r: is_smooth(r.model), _middle_rank, _IN_THE_BODY),
    Row("nothing to sample", "cmc", lambda r: r.rank == 1, _closed_form, EXACT),
    Row("mild, of middle rank", "cmc", _is_mild, _mild, SAMPLED),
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
            default = row.tolerance(request) if callable(row.tolerance) else row.tolerance
            return Choice(engine, default.overridden(rtol), row.method, row.name)
    raise ValueError(
        f"`method` = 'convolution' needs a tree (independent terms, one factor, blocks or a chain), or a covariance of "
        f"rank {MAX_RANK} or less, and this one has rank {request.rank}. Use 'auto' or 'cmc'."
    )
