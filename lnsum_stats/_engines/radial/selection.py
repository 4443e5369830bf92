"""Which engine answers when the scale is random."""

from functools import partial

from ..._model.radial import RadialLaw
from ..base import Chooser
from ..fallback import Fallback
from ..sampling.cmc import ConditionalMonteCarlo
from ..selection import Request, Row, choose_engine
from ..tolerance import EXACT, SAMPLED
from .nested_rule import MAX_RANK, MAX_TERMS, NestedRule
from .plan import Planner


def radial_chooser(radial: RadialLaw, *, stops_at_zero: bool = False) -> Chooser:
    """With `stops_at_zero`, a tail that holds S = 0 ends there, in questions about tails and densities."""

    def nested(request: Request) -> Fallback:
        return Fallback(NestedRule(request.tails, radial, stops_at_zero=stops_at_zero))

    def sampling(request: Request) -> Fallback:
        model, planner = request.model, Planner(request.model, radial, stops_at_zero)
        return Fallback(ConditionalMonteCarlo(model, request.workers, request.seed, request.n_samples, planner=planner))

    def is_small(request: Request) -> bool:
        rank, n = request.rank, len(request.model.sign)
        if rank == 1 or (rank <= MAX_RANK and n <= MAX_TERMS):
            return True
        if request.method == "convolution":
            raise ValueError(
                f"With Student t logarithms, `method` = 'convolution' needs a shape of rank 1, or at most {MAX_TERMS} "
                f"terms with rank {MAX_RANK} or less, and this sum has {n} with rank {rank}. Use 'auto' or 'cmc'."
            )
        return False

    table = (
        Row("few terms", "convolution", is_small, nested, EXACT),
        Row("nothing to sample", "cmc", lambda request: request.rank == 1, nested, EXACT),
        Row("any sum", "cmc", lambda _: True, sampling, SAMPLED),
    )
    return partial(choose_engine, table=table)
