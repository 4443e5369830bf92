"""When the sampler has done enough for one threshold. Work is counted in about a nanosecond on one core."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels import Floats
from ..base import Quantity, Question
from ..tolerance import Tolerance

_BUDGET = 3e9
# Values below this probability get a share of it: they serve as log-likelihoods of outliers.
_REMOTE_LOG_TAIL, _REMOTE_SHARE = -200.0, 0.1
# A tolerance that relaxes in the tails does so only after this much work.
_CHEAP = 2.5e6
# An error between these multiples of the aim would bring a warning, and is worth a second budget.
_NEAR_MISS = 1.5, 3
# An error this many times too large after a ninth of the budget is not worth the rest.
_HOPELESS = 25
# The same for a density, after this much work, where lines graze the surface and its variance is infinite.
_GRAZING_HOPELESS, _GRAZING_BUDGET = 5, 5e7


@dataclass(frozen=True, eq=False)
class Total:
    """What the samples so far say, per column."""

    log_value: Floats
    sign: Floats
    error: Floats  # 99% bounds
    variance: Floats  # relative, per component
    irreducible: float  # the part of the bound that more points would not reduce


class Outlook(NamedTuple):
    """The error to reach, and the work left to reach it with. No room means stop."""

    aim: float
    room: float


def outlook(total: Total, work: float, tolerance: Tolerance, quantity: Question, *, may_graze: bool) -> Outlook:
    is_remote = total.log_value[0] < _REMOTE_LOG_TAIL
    aim = float(tolerance.aim(total.log_value[0], sampled=True))
    if work < _CHEAP and not is_remote:
        aim = min(aim, tolerance.rtol)
    aim = max(aim, 1.2 * total.irreducible)
    excess = total.error[quantity.needed] / aim

    room = _BUDGET * (_REMOTE_SHARE if is_remote else 1) - work
    if not is_remote and work > room and _NEAR_MISS[0] < excess.max() < _NEAR_MISS[1]:
        room += _BUDGET
    hopeless = _HOPELESS if work > room / 8 else np.inf
    if may_graze and quantity is Quantity.DENSITY and work > _GRAZING_BUDGET and total.error[0] <= aim:
        hopeless = _GRAZING_HOPELESS
    return Outlook(aim, 0.0 if ((excess <= 1) | (excess > hopeless)).all() else room)
