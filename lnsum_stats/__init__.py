"""The exact law of a weighted sum of correlated lognormals, as a `scipy.stats` distribution."""

from ._distribution.equicorr import lnsum_equicorr, lnsum_equicorr_gen
from ._distribution.estimate import Estimate
from ._distribution.expansions import LogHermite, LogSkewNormal
from ._distribution.lnsum import lnsum
from ._distribution.transform import LaplaceEstimate
from ._engines.accuracy import AccuracyWarning
from ._fitting.likelihood import FitResult, fit
from ._kernels import simd_path

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Estimate",
    "FitResult",
    "LaplaceEstimate",
    "fit",
    "lnsum",
    "lnsum_equicorr",
    "simd_path",
]

# Pickles name a class by its module. Naming this one leaves the package free to rearrange its folders.
for _pickled in (
    AccuracyWarning,
    Estimate,
    FitResult,
    LaplaceEstimate,
    LogHermite,
    LogSkewNormal,
    lnsum,
    lnsum_equicorr_gen,
):
    _pickled.__module__ = __name__
