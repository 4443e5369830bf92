"""The functions of a law."""

from enum import IntEnum


class Kind(IntEnum):
    """Numbered as in the kernel. A quantile is asked for by its probit, which has digits in both tails."""

    PDF = 0
    LOGPDF = 1
    CDF = 2
    LOGCDF = 3
    SF = 4
    LOGSF = 5
    QUANTILE = 6
