"""A user's program, for mypy alone: results have real types, and wrong choices are rejected."""

import numpy as np
from numpy.typing import NDArray
from typing_extensions import assert_type

from lnsum_stats import Estimate, FrozenDecibels, FrozenSum, Gradient, Summary, lnsum, ltsum, sinr_db

Floats = NDArray[np.float64]
d = assert_type(lnsum([0, 0], sigma=1, method="cmc"), lnsum)
frozen = assert_type(d(loc=1), FrozenSum)

assert_type(lnsum.from_db([0, 0], 8, rtol=1e-3, repair=True), lnsum)
assert_type(1 - 2 * d, lnsum)
assert_type(d + frozen, lnsum)
assert_type(-ltsum(0, df=4, sigma=1), ltsum)
assert_type(d.stop_loss(1.0), float)
assert_type(frozen.expected_shortfall(0.99), float)
assert_type(d.layer([1, 2], 1), Floats)
assert_type(d.contributions(0.99), Floats)
assert_type(d.laplace(1.0), float)
assert_type(d.laplace(1j), complex)
assert_type(d.estimate(1.0, "sf", method="cmc-ris"), Estimate)
assert_type(d.estimate(1.0).value, float | Floats)
assert_type(d.gradient("ppf", 0.99), Gradient)
assert_type(d.describe(), Summary)
assert_type(sinr_db([0, -10], 6), FrozenDecibels)

# A result that is Any would pass for text.
text: str
text = d.cdf(1.0)  # type: ignore[assignment]
text = d.std()  # type: ignore[assignment]
text = d.interval(0.9)  # type: ignore[assignment]
text = d.expect(np.log)  # type: ignore[assignment]
text = d.rvs(size=3)  # type: ignore[assignment]
text = d.stats("mv")  # type: ignore[assignment]
text = d.fit([1.0, 2.0])  # type: ignore[assignment]
text = frozen.ppf(0.5)  # type: ignore[assignment]
text = d.approximate("hermite").cdf(1.0)  # type: ignore[assignment]

lnsum(0, sigma=1, method="cnc")  # type: ignore[arg-type]
ltsum(0, df=4, sigma=1, method="cnc")  # type: ignore[arg-type]
lnsum.from_gbm(100, 0.3, 0, 1, method="cnc")  # type: ignore[arg-type]
lnsum.from_moments(1, 1, rtoll=1e-3)  # type: ignore[call-arg]
d.estimate(1.0, method="cnc")  # type: ignore[arg-type]
d.stop_loss(1.0, tail="left")  # type: ignore[call-overload]
