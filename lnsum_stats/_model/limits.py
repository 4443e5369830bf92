"""What the package accepts, and what it regards as rounding."""

import numpy as np

from .._numerics.log_space import EPS

MAX_TERMS = 1_000_000
# For anything that needs an n x n matrix: 200 MB at this size.
MAX_DENSE_TERMS = 5_000
# 43 dB. The fourth moment, exp(6 sigma^2) in units of the mean, overflows soon after.
MAX_SIGMA = 10.0
# Leaves the body of the law, ten sigmas wide, within the range of a double.
MAX_MU = 600.0
# Below this, exp(sigma Z) rounds to 1 for every Z that matters, and sigma^6 nears underflow.
NEGLIGIBLE_SIGMA = 1e-40

# Flaws in a correlation matrix up to this size are rounding, in single precision if need be.
INPUT_ROUNDING = 8 * float(np.finfo(np.float32).eps)
# Entries that differ by no more than this, relatively, are equal when looking for structure.
EXACT_ROUNDING = 32 * EPS
# Estimates of a correlation can stray beyond 1. One beyond this is something else, such as a percentage.
MAX_REPAIRABLE = 2.0
