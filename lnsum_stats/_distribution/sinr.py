"""`sinr_db`: the ratio of a signal to its interference and noise."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._model import fields
from .decibels import FrozenDecibels
from .lnsum import lnsum
from .signatures import Options

if TYPE_CHECKING:
    from typing_extensions import Unpack


def sinr_db(
    mean_db: Any,
    sigma_db: Any,
    corr: Any = None,
    *,
    noise_db: float = -np.inf,
    weights: Any = None,
    **options: "Unpack[Options]",
) -> FrozenDecibels:
    """The signal to interference and noise ratio, in dB, under correlated lognormal shadowing.

    Parameters
    ----------
    mean_db, sigma_db : array_like
        Mean and standard deviation of each received level. The first is the wanted signal, and the rest interfere.
    corr : float, array_like or Correlation, optional
        Correlations of the levels in dB, the signal's included.
    noise_db : float, optional
        The noise power, in the unit of `mean_db`. None by default.
    weights : array_like, optional
        Linear factors on the powers, such as the interferers' loads.
    **options
        As for `lnsum`.

    Returns
    -------
    FrozenDecibels
        Its `cdf` at a threshold is the outage probability.

    Notes
    -----
    The inverse ratio, (I + N) / S, is itself a sum of correlated lognormals, so all thresholds share one law.

    Examples
    --------
    >>> sinr = sinr_db([-70, -85, -88, -90], sigma_db=6, corr=0.5, noise_db=-100)
    >>> print(f"{sinr.cdf(0):.4f} {sinr.median():.2f}")
    0.0145 11.22
    """
    statement = fields.inverse_sinr(mean_db, sigma_db, corr, noise_db, weights, options.get("repair", False))
    return FrozenDecibels(lnsum._from(statement, **options), sign=-1)
