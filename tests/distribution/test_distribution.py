"""`lnsum` as a scipy distribution, and as a mathematical function."""

import copy
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sums import named, simulated_terms

from lnsum_stats import lnsum

ENGINES = [("nagy-4-signed", "convolution"), ("asian-12", "convolution"), ("nagy-4-signed", "cmc"), ("dense-12", "cmc")]


@pytest.fixture(scope="module", params=ENGINES, ids="-".join)
def make(request):
    return lambda: named(request.param[0], method=request.param[1])


@pytest.fixture(scope="module")
def d(make):
    return make()


def test_nagys_example():
    corr = [[1, 0.4, 0.3, 0.5], [0.4, 1, -0.2, 0.2], [0.3, -0.2, 1, -0.1], [0.5, 0.2, -0.1, 1]]
    d = lnsum(mu=[0.10, 0.08, 0.22, 0.07], sigma=[0.1, 0.2, 0.08, 0.1], weights=[-1.2, -0.8, 1.8, 0.3], corr=corr)
    assert isinstance(d, stats.rv_continuous)
    assert 0.1212110 <= d.cdf(0) < 0.1212111
    assert d.stats("mvsk") == d.stats(moments="mvsk") == d().stats("mvsk")


def test_cdf_is_monotone_and_pdf_is_its_derivative(d):
    x = np.linspace(*d.interval(1 - 2e-6), 20001)
    assert (np.diff(d.cdf(x)) > 0).all()
    step = 1e-5 * d.std()
    slope = np.where(x < d.median(), d.cdf(x + step) - d.cdf(x - step), d.sf(x - step) - d.sf(x + step)) / (2 * step)
    assert_allclose(slope, d.pdf(x), rtol=1e-7)


def test_quantiles_invert_the_tails(d):
    q = np.geomspace(1e-12, 0.999, 500)
    assert_allclose(d.cdf(d.ppf(q)), q, rtol=1e-10)
    assert_allclose(d.sf(d.isf(q)), q, rtol=1e-10)


def test_values_depend_on_nothing_else(make, d):
    x = d.ppf([1e-5, 0.2, 0.7, 0.999])
    np.random.seed(1)  # noqa: NPY002
    fresh = make()
    assert_array_equal([fresh.pdf(one) for one in x[::-1]], d.pdf(x)[::-1])
    assert fresh.estimate(x[1]).value == d.estimate(x).value[1]
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002


def test_broadcasts_over_x_loc_and_scale(d):
    x, loc, scale = d.ppf([0.1, 0.5, 0.8]), np.array([[0.0], [2.0]]), np.array([[[1.0]], [[3.0]]])
    assert_allclose(d.pdf(loc + scale * x, loc, scale), np.broadcast_to(d.pdf(x) / scale, (2, 2, 3)), rtol=1e-9)
    assert_allclose(d(2, 3).ppf(0.1), 2 + 3 * x[0])
    assert d.rvs(loc=loc, scale=scale).shape == (2, 2, 1)
    assert_allclose(d.std(loc, scale), np.broadcast_to(scale * np.sqrt(d.var()), (2, 2, 1)))
    assert np.isnan(d.cdf(1, scale=-1))


def test_special_arguments_follow_scipy(d):
    assert_array_equal(d.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    assert_array_equal(d.pdf([-np.inf, np.nan, np.inf]), [0, np.nan, 0])
    assert_array_equal(d.ppf([-1, 0, np.nan, 1, 2]), [np.nan, d.a, np.nan, d.b, np.nan])
    for method in d.pdf, d.logsf, d.ppf, d.stop_loss, d.expected_shortfall, lambda x: d.estimate(x).value:
        assert method(np.empty((0, 2))).shape == (0, 2)
    assert type(d.cdf(0.9)) is type(stats.lognorm.cdf(0.9, 1))


def test_draws_follow_the_law(d):
    assert stats.kstest(d.rvs(size=50_000, random_state=1), d.cdf).pvalue > 1e-3
    assert stats.kstest(simulated_terms(d, 50_000).sum(axis=1), d.cdf).pvalue > 1e-3


def test_seed_drives_draws_and_nothing_else():
    first, second, other = (named("dense-12", seed=seed) for seed in (3, 3, 4))
    assert_array_equal(first.rvs(size=5), second.rvs(size=5))
    assert first.rvs() != other.rvs()
    assert first.estimate(first.mean()) == other.estimate(first.mean())


def test_memory_of_draws_follows_the_output():
    d = lnsum(np.zeros(200), sigma=0.5, corr=0.2)
    tracemalloc.start()
    draws = d.rvs(size=50_000, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * draws.nbytes  # all terms at once would take 200 times


def test_entropy_and_expect(d):
    lo, hi = d.interval(1 - 1e-12)
    x = np.linspace(lo, hi, 40001)
    assert_allclose(d.entropy(), -integrate.simpson(d.pdf(x) * d.logpdf(x), x=x), atol=10 * d.rtol)
    assert_allclose(d.expect(), d.mean(), rtol=d.rtol)
    k = d.ppf(0.9)
    assert_allclose(d.expect(lb=k, conditional=True), d.expected_shortfall(0.9), rtol=2 * d.rtol)


@pytest.mark.parametrize(
    ("weights", "support"), [([1, 2], (0, np.inf)), ([-1, -2], (-np.inf, 0)), ([1, -2], (-np.inf, np.inf))]
)
def test_support(weights, support):
    assert lnsum(0, sigma=1, corr=0.3, weights=weights).support() == support


def test_parameters_are_read_only(d):
    for name in "mu", "cov", "weights":
        with pytest.raises(ValueError, match="read-only"):
            getattr(d, name)[0] = 1
        with pytest.raises(AttributeError):
            setattr(d, name, 1)


def test_copies(d):
    assert copy.deepcopy(d).cdf(d.mean()) == copy.copy(d).cdf(d.mean()) == d.cdf(d.mean())


def test_repr():
    d = lnsum([0, 1], sigma=0.5, corr=0.3, weights=[1, -2], rtol=1e-6)
    assert repr(d) == "lnsum(mu=[0, 1], sigma=[0.5, 0.5], corr=0.3, weights=[1, -2], rtol=1e-06)"
    assert len(repr(named("asian-250"))) < 600
