"""Which engine answers when the scale is random."""

from functools import partial

from ..._model.radial import RadialLaw
from ..base import Chooser
from ..fallback import Fallback, Only
from ..selection import Request, Row, choose_engine
from ..tolerance import EXACT, SAMPLED
from .mixture import ScaleMixture
from .nested_rule import MAX_RANK, MAX_TERMS, NestedRule
from .sampler import ScaledSampler

# Up to this many terms, the search for folds finds them all, so that quadrature takes any shape.
_ANY_SHAPE = 4


def _is_closed(request: Request) -> bool:
    """Whether a sum of more terms has one sign, and grows in every direction."""
    model = request.model
    is_open = model.is_signed or model.is_monotone or model.cone
    return len(model.sign) > _ANY_SHAPE and 1 < request.rank <= MAX_RANK and not is_open


def _suits_quadrature(request: Request) -> bool:
    """More terms need lines along which all rise, since the density is infinite on those that graze the surface."""
    rank, n = request.rank, len(request.model.sign)
    suits = rank == 1 or n <= _ANY_SHAPE or (rank <= MAX_RANK and n <= MAX_TERMS and request.model.is_monotone)
    if request.method == "convolution" and not suits:
        raise ValueError(
            f"With Student t logarithms, `method` = 'convolution' needs at most {_ANY_SHAPE} terms, or a shape of rank "
            f"1, or else at most {MAX_TERMS} terms, a rank of at most {MAX_RANK}, and a direction in which all "
            f"weighted terms rise. This sum has {n} terms and rank {rank}. Use 'auto' or 'cmc'."
        )
    return suits


def radial_chooser(radial: RadialLaw, *, stops_at_zero: bool = False) -> Chooser:
    """With `stops_at_zero`, a tail that holds S = 0 ends there, in questions about tails and densities."""

    def nested(request: Request) -> Fallback:
        rule = NestedRule(request.tails, radial, stops_at_zero=stops_at_zero)
        if request.rank == 1 or request.model.is_monotone:
            return Fallback(rule)
        # Where the surface crosses itself, its folds are not isolated.
        return Fallback(rule, Only(sampler(request), floor=SAMPLED.rtol), guide=rule)

    def sampler(request: Request) -> ScaledSampler:
        options = request.workers, request.seed, request.n_samples
        return ScaledSampler(request.model, radial, *options, stops_at_zero=stops_at_zero)

    def mixture(request: Request) -> Fallback:
        return Fallback(ScaleMixture(request.model, radial), sampler(request), guide=NestedRule(request.tails, radial))

    table = (
        Row("few terms, closed surfaces", "convolution", _is_closed, mixture, EXACT),
        Row("few terms", "convolution", _suits_quadrature, nested, EXACT),
        Row("nothing to sample", "cmc", lambda request: request.rank == 1, nested, EXACT),
        Row("any sum", "cmc", lambda _: True, lambda request: Fallback(sampler(request)), SAMPLED),
    )
    return partial(choose_engine, table=table)
