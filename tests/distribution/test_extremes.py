"""Inside the limits nothing crashes, returns nan, or leaks a NumPy warning."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lnsum_stats import lnsum

pytestmark = pytest.mark.filterwarnings("ignore::lnsum_stats.AccuracyWarning")
QUICK = settings(max_examples=15, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
EXTREMES = [5e-324, 1e-300, 1e-30, 1.0, 1e30, 1e308]


@st.composite
def sums(draw, signs=(1.0, -1.0)):
    n = draw(st.integers(1, 3))

    def per_term(values):
        return np.array(draw(st.lists(values, min_size=n, max_size=n)))

    mu = draw(st.sampled_from([-200, 0, 200])) + per_term(st.floats(-2, 2)) + 1e-3 * np.arange(n)
    sigma = per_term(st.sampled_from([1e-6, 0.05, 0.4, 1.0, 3.0]))
    corr = draw(st.sampled_from([0.0, 0.5, -0.4, 1.0]))
    weights = per_term(st.sampled_from(signs)) * (1 + np.arange(n) / np.pi)
    return lnsum(mu, sigma=sigma, corr=corr, weights=weights, method=draw(st.sampled_from(["auto", "cmc"])), rtol=1e-2)


@pytest.mark.slow
@QUICK
@given(sums(), st.floats(allow_nan=False))
def test_functions_of_x(d, drawn):
    x = np.sort([drawn, 0, *EXTREMES, *np.negative(EXTREMES)])
    cdf, sf = d.cdf(x), d.sf(x)
    assert (np.diff(cdf) >= 0).all()
    assert (abs(cdf + sf - 1) < 1e-9).all()
    assert (d.pdf(x) >= 0).all()
    assert (d.logcdf(x) <= 0).all()
    assert (d.logsf(x) <= 0).all()
    assert not np.isnan(d.logpdf(x)).any()


@QUICK
@given(sums(), st.floats(0, 1))
def test_functions_of_q(d, drawn):
    q = np.sort([drawn, 0, 5e-324, 1e-100, 0.5, 1 - 1e-16, 1])
    lower, upper = d.ppf(q), d.isf(q)
    assert (lower[1:] >= lower[:-1]).all()
    assert (upper[1:] <= upper[:-1]).all()
    assert not np.isnan([*d.stats("mvsk"), *d.rvs(size=3, random_state=0)]).any()


@QUICK
@given(sums(), st.sampled_from(EXTREMES))
def test_direct_evaluation(d, x):
    assert 0 <= d.estimate(x).value <= 1
    assert d.stop_loss(x) >= 0
    assert d.stop_loss(-x, "lower") >= 0


@QUICK
@given(sums(signs=(1.0,)), st.sampled_from(EXTREMES))
def test_laplace_transform(d, theta):
    assert 0 <= d.laplace(theta) <= 1 + d.rtol
