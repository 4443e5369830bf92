"""The curve of a sampled sum of both signs that seldom has one of them, such as a portfolio with a few short positions.

Its halves begin with the chance of the rare sign, which is a far tail and costs far more than the body. So the body
has a plain curve, up to a cut short of 0, and the halves are built only for values beyond that.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._kernels import Floats
from .curve import Curve
from .halves import Halves
from .kind import Kind

# A sign is rare below this chance. The tail at the cut is so many times as large.
_RARE, _MARGIN = 2e-3, 4


class Spliced:
    """Has the methods of a `Curve`. The parts agree at the cut within the tolerance, and the whole is monotone."""

    def __init__(
        self, halves: Halves, body: Callable[[float], Curve], draws: Callable[[], Floats], offset: float
    ) -> None:
        """`body` makes the curve of S - offset for its usual sign, and `draws` gives some of those values, in order."""
        self._halves, self._make_body, self._draws, self._offset = halves, body, draws, offset

    @cached_property
    def _cut(self) -> tuple[float, float, float] | None:
        """The usual sign, the cut, and a guess of the probit there. None if neither sign is rare."""
        draws = self._draws()
        sign = 1.0 if draws[len(draws) // 2] > 0 else -1.0
        if (rare := np.count_nonzero(sign * draws <= 0)) > _RARE * len(draws):
            return None
        rank = _MARGIN * rare
        return sign, float(draws[:: int(sign)][rank]), sign * float(special.ndtri((rank + 1) / len(draws)))

    @cached_property
    def _body(self) -> Curve:
        assert self._cut
        return self._make_body(self._cut[0])

    def evaluate(self, kind: Kind, x: Floats) -> Floats:
        if not self._cut:
            return self._halves.evaluate(kind, x)
        sign, cut, guess = self._cut
        if kind is Kind.QUANTILE:
            # The probit at the cut costs the panels up to there, which a quantile well inside need not wait for.
            found = self._body.evaluate(kind, x) if (sign * x >= sign * guess).all() else None
            if found is not None and (sign * found >= sign * cut).all():
                return self._offset + found
            log_tail = self._body.evaluate(Kind.LOGCDF if sign > 0 else Kind.LOGSF, np.array([cut]))
            inner, edge, shift = x, sign * special.ndtri_exp(log_tail[0]), self._offset
        else:
            with np.errstate(over="ignore"):
                inner, edge, shift = x - self._offset, cut, 0.0
        is_far = sign * inner < sign * edge
        values = shift + self._body.evaluate(kind, np.where(is_far, edge, inner))
        if is_far.any():
            far = self._halves.evaluate(kind, x[is_far])
            if kind not in (Kind.PDF, Kind.LOGPDF):
                rises = (kind not in (Kind.SF, Kind.LOGSF)) == (sign > 0)
                far = (np.minimum if rises else np.maximum)(far, values[is_far])
            values[is_far] = far
        return values

    def save(self) -> dict[str, Any] | None:
        body = self._body.save() if "_body" in vars(self) else None
        return (self._halves.save() or {}) | ({"body": body} if body else {}) or None

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved and "halves" in saved:
            self._halves.restore(saved)
        if saved and "body" in saved and self._cut:
            self._body.restore(saved["body"])
