"""The exact law of a weighted sum of correlated lognormals, as a `scipy.stats` distribution."""

import copyreg as _copyreg
import typing as _typing

from . import correlation
from ._distribution.decibels import Decibels, FrozenDecibels
from ._distribution.equicorr import lnsum_equicorr, lnsum_equicorr_gen
from ._distribution.estimate import Estimate
from ._distribution.expansions import LogHermite, LogSkewNormal
from ._distribution.fit import FitResult, fit
from ._distribution.frozen import FrozenSum
from ._distribution.gradient import Gradient
from ._distribution.lnsum import lnsum
from ._distribution.ltsum import ltsum
from ._distribution.sinr import sinr_db
from ._distribution.summary import Summary
from ._distribution.transform import LaplaceEstimate
from ._engines.accuracy import AccuracyWarning
from ._kernels import simd_path
from ._model.declared import Correlation
from ._numerics import fork as _fork

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Estimate",
    "FitResult",
    "FrozenDecibels",
    "FrozenSum",
    "Gradient",
    "LaplaceEstimate",
    "Summary",
    "correlation",
    "fit",
    "lnsum",
    "lnsum_equicorr",
    "ltsum",
    "simd_path",
    "sinr_db",
]


def _new(name: str, *args: _typing.Any) -> _typing.Any:
    """Pickles name this function and a class of this module, which leaves the package free to rearrange its folders."""
    cls = globals()[name]
    return cls.__new__(cls, *args)


def _reduce(instance: _typing.Any) -> tuple[_typing.Any, ...]:
    maker, args, *state = instance.__reduce_ex__(2)
    return _new, (type(instance).__name__, *(args if maker is type(instance) else args[1:])), *state


for _pickled in (
    AccuracyWarning,
    Correlation,
    Decibels,
    Estimate,
    FitResult,
    FrozenDecibels,
    FrozenSum,
    Gradient,
    LaplaceEstimate,
    LogHermite,
    LogSkewNormal,
    Summary,
    lnsum,
    lnsum_equicorr_gen,
    ltsum,
):
    _copyreg.pickle(_pickled, _reduce)
_fork.renew_locks_after_fork()
