"""Each way of fitting recovers known parameters from simulated data."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sums import named, parameters

from lnsum_stats import fit, lnsum, lnsum_equicorr, ltsum

TRUE = 4, 0.8, 0.3


@pytest.fixture(scope="module")
def data():
    return lnsum_equicorr.rvs(*TRUE, size=4000, random_state=0)


def censored(values, limit):
    return stats.CensoredData.right_censored(np.minimum(values, limit), values > limit)


@pytest.mark.parametrize(("loc", "scale"), [(5, 2), (-3e9, 1e6), (0, 1e-9)])
@pytest.mark.parametrize("name", ["nagy-4-signed", "iid-5", "g7-index-basket"])
def test_loc_and_scale(name, loc, scale):
    d = named(name)
    sample = d.rvs(loc, scale, size=3000, random_state=1)
    found = d.fit(sample)
    assert d.nnlf(found, sample) <= d.nnlf((loc, scale), sample)
    assert_allclose(found[1], scale, rtol=0.05)
    assert_allclose(d.median(*found), d.median(loc, scale), atol=0.07 * d.std(scale=scale))


def test_family_has_array_shapes_and_nan_for_invalid_ones():
    n, rho = np.array([[2], [7]]), np.array([0.0, 0.6])
    expected = [[lnsum(np.zeros(k), sigma=0.5, corr=r).cdf(4) for r in rho] for k in n.ravel()]
    assert_array_equal(lnsum_equicorr.cdf(4, n, 0.5, rho), expected)
    assert_allclose(lnsum_equicorr.mean(n, 0.5, rho), np.tile(n * np.exp(0.125), 2))
    assert lnsum_equicorr.rvs(n, 0.5, rho, size=(3, 2, 2), random_state=0).shape == (3, 2, 2)
    invalid = [2.5, 0, 3, 3, 3], [1, 1, -1, 1, 1], [0, 0, 0, 1.1, -0.6]
    for method in lnsum_equicorr.pdf, lnsum_equicorr.ppf:
        assert np.isnan(method(0.5, *invalid)).all()
    assert np.isnan(lnsum_equicorr.var(*invalid)).all()


@pytest.mark.parametrize("method", ["MLE", "MM"])
def test_family_fit(data, method):
    n, s, rho, loc, scale = lnsum_equicorr.fit(data, fn=4, floc=0, fscale=1, method=method)
    assert (n, loc, scale) == (4, 0, 1)
    assert_allclose([s, rho], TRUE[1:], atol=0.07)


def test_family_fit_with_censoring_and_a_free_scale(data):
    _, s, _, _, scale = lnsum_equicorr.fit(censored(1000 * data, 7000), f0=4, frho=0.3, floc=0)
    assert_allclose([s, scale], [0.8, 1000], rtol=0.04)


@pytest.mark.slow
def test_family_fit_with_all_but_n_free(data):
    found = lnsum_equicorr.fit(data, fn=4)
    assert lnsum_equicorr.nnlf(found, data) <= lnsum_equicorr.nnlf((*TRUE, 0, 1), data)


def test_free_n_gets_a_message(data):
    with pytest.raises(ValueError, match="`n` is an integer"):
        lnsum_equicorr.fit(data)


def test_stats_fit_searches_over_n(data):
    def search(objective, bounds, integrality, **_):
        options = {"integrality": integrality, "popsize": 6, "tol": 1e-4, "polish": False, "seed": 0}
        return optimize.differential_evolution(objective, bounds, **options)

    bounds = {"n": (2, 8), "s": (0.3, 1.5), "rho": (0.3, 0.3)}
    found = stats.fit(lnsum_equicorr, data, bounds, optimizer=search).params
    assert found.n == 4
    assert_allclose(found.s, 0.8, atol=0.03)


def spread(mu, sigma):
    return lnsum([mu, 0], sigma=sigma, corr=0.3, weights=[1, -1])


def test_fit_has_the_closed_form_of_one_lognormal():
    sample = stats.lognorm.rvs(0.6, scale=3, size=500, random_state=2)
    result, logs = fit(lambda mu, sigma: lnsum(mu, sigma=sigma), sample, [0, 1]), np.log(sample)
    assert result.success
    assert_allclose(result.params, [logs.mean(), logs.std()], atol=1e-4)
    assert_allclose(result.standard_errors, logs.std() / np.sqrt([500, 1000]), rtol=1e-3)
    assert_allclose(result.log_likelihood, stats.lognorm.logpdf(sample, logs.std(), 0, np.exp(logs.mean())).sum())
    assert result.aic == 4 - 2 * result.log_likelihood
    assert result.distribution.mu == result.params[0]


@pytest.mark.parametrize("limit", [np.inf, 1.0])
def test_fit_of_a_signed_sum(limit):
    sample = censored(spread(0.5, 0.4).rvs(size=3000, random_state=3), limit)
    result = fit(spread, sample, [0, 1], bounds=[(None, None), (0.01, 3)])
    assert (abs(result.params - [0.5, 0.4]) < 3 * result.standard_errors).all()
    assert (result.standard_errors < 0.02).all()


def test_fit_of_binned_data():
    lower = np.floor(2 * spread(0.5, 0.4).rvs(size=3000, random_state=4)) / 2
    result = fit(spread, stats.CensoredData.interval_censored(lower, lower + 0.5), [0, 1])
    assert (abs(result.params - [0.5, 0.4]) < 3 * result.standard_errors).all()


def basket(shift, stretch, name="g7-index-basket", rtol=None):
    given = parameters(name)
    return lnsum(given["mu"] + shift, cov=stretch**2 * given["cov"], weights=given["weights"], rtol=rtol)


@pytest.mark.slow
def test_fit_on_the_sampling_engine():
    result = fit(partial(basket, rtol=1e-3), basket(0.1, 1.2).rvs(size=2000, random_state=5), [0, 1])
    assert result.distribution.method == "cmc"
    assert result.success
    assert (abs(result.params - [0.1, 1.2]) < 3 * result.standard_errors).all()


def test_confounded_parameters_get_a_warning(data):
    with pytest.warns(optimize.OptimizeWarning, match=r"positions \[0, 1\] apart"):
        result = fit(lambda mu, weight, s: lnsum(np.full(4, mu), sigma=s, corr=0.3, weights=weight), data, [0, 1, 1])
    assert np.isinf(result.standard_errors[:2]).all()
    assert abs(result.params[2] - 0.8) < 3 * result.standard_errors[2] < 0.05


def test_data_outside_the_support_get_a_message():
    with pytest.raises(ValueError, match="1 values in `data` lie outside"):
        fit(lambda s: lnsum([0, 0], sigma=s), [1, 2, -1], [1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crack-spread", "asian-12", "g7-index-basket"])
def test_likelihood_is_smooth(name):
    sample, stretches = basket(0, 1, name).rvs(size=500, random_state=6), np.linspace(0.99, 1.01, 11)
    values = np.array([basket(0, stretch, name).logpdf(sample).sum() for stretch in stretches])
    bends = np.diff(values, 2)
    assert np.ptp(bends) < 0.25 * abs(bends.mean())


def test_an_outlier_has_a_finite_log_density():
    for name in "asian-12", "g7-index-basket":
        assert np.isfinite(named(name).logpdf([1e-6, 1e12])).all()


def eight(mu, sigma, corr, rtol=None):
    return lnsum(mu + np.linspace(-0.5, 0.5, 8), sigma=sigma * np.linspace(0.6, 1.4, 8), corr=corr, rtol=rtol)


@pytest.mark.parametrize("rtol", [pytest.param(None, marks=pytest.mark.slow), 1e-2])
def test_a_weak_direction_is_climbed_and_reported_at_any_tolerance(rtol):
    """Fits with `corr` fixed put the maximum at 0.236, and lose only 0.9 at 0.5."""
    sample = eight(0.2, 0.5, 0.3).rvs(size=2000, random_state=1)
    with pytest.warns(optimize.OptimizeWarning, match=r"apart \(`mu`, `sigma`, `corr`\)"):
        result = fit(partial(eight, rtol=rtol), sample, [0, 0.8, 0.1])
    assert result.success
    assert eight(*result.params).logpdf(sample).sum() > eight(0.1881, 0.5393, 0.2362).logpdf(sample).sum() - 0.05
    assert result.params[2] + 2 * result.standard_errors[2] > 0.5


@pytest.mark.slow
def test_all_seven_parameters_of_three_terms():
    def three(*given):
        return lnsum(given[:3], sigma=given[3:6], corr=given[6])

    truth = three(0, 0.5, 1, 0.3, 0.5, 0.8, 0.3)
    sample = truth.rvs(size=2000, random_state=1)
    with pytest.warns(optimize.OptimizeWarning, match=r"positions \[0, 1, 2, 3, 4, 5, 6\]"):
        result = fit(three, sample, [0.2, 0.3, 0.6, 0.4, 0.5, 0.6, 0.1])
    assert result.success
    assert result.log_likelihood > truth.logpdf(sample).sum() + 1


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda a, b: lnsum([a, b], sigma=0.8), (1, -1)),
        (lambda mu, split: lnsum([mu, mu], sigma=0.5 * np.exp([split, -split])), (0, 0.7)),
    ],
)
def test_a_saddle_is_not_a_maximum(model, truth):
    """With both terms alike, the scores cannot tell which way to split them."""
    sample = model(*truth).rvs(size=2000, random_state=1)
    result = fit(model, sample, [0, 0])
    assert result.success
    assert result.log_likelihood > model(*truth).logpdf(sample).sum()


def test_standard_errors_allow_for_a_loose_tolerance():
    sample = spread(0.5, 0.4).rvs(size=10_000, random_state=7)
    tight = fit(spread, sample, [0.5, 0.4])
    loose = fit(lambda m, s: lnsum([m, 0], sigma=s, corr=0.3, weights=[1, -1], rtol=1e-2), sample, [0, 1])
    assert_allclose(loose.standard_errors, np.sqrt(2) * tight.standard_errors, rtol=0.05)
    assert (abs(loose.params - tight.params) < tight.standard_errors).all()


def test_standard_errors_are_observed_ones_for_a_wrong_model():
    """The outer product of the scores would be far off here."""
    sample = np.exp(stats.t.rvs(5, size=500, random_state=0))
    result = fit(lambda mu, sigma: lnsum(mu, sigma=sigma), sample, [1, 0.5])
    assert_allclose(result.standard_errors, np.log(sample).std() / np.sqrt([500, 1000]), rtol=2e-3)


@pytest.mark.parametrize("start", [[0, 0.2], pytest.param([3, 0.05], marks=pytest.mark.slow), [-2, 4]])
def test_a_maximum_on_a_bound(start):
    sample = stats.lognorm.rvs(0.6, size=500, random_state=2)
    result = fit(lambda mu, s: lnsum(mu + 3.3, sigma=s), sample, start, bounds=[(-3, None), (None, None)])
    assert result.success
    assert_allclose(result.params, [-3, np.sqrt(np.mean((np.log(sample) - 0.3) ** 2))], atol=1e-4)


@pytest.mark.slow
def test_an_outlier_does_not_stall_the_search():
    sample = np.append(stats.lognorm.rvs(0.5, size=500, random_state=2), 1e12)
    result = fit(lambda mu, sigma: lnsum(mu, sigma=sigma), sample, [0, 1])
    assert result.success
    assert_allclose(result.params, [np.log(sample).mean(), np.log(sample).std()], atol=1e-3)


def test_the_edge_of_a_models_range_is_no_success():
    def capped(mu):
        if mu > -1:
            raise ValueError("too large")
        return lnsum(mu, sigma=0.6)

    with pytest.warns(optimize.OptimizeWarning, match="did not converge"):
        result = fit(capped, stats.lognorm.rvs(0.6, size=100, random_state=2), [-2])
    assert not result.success
    assert_allclose(result.params, -1, atol=1e-3)


def test_a_regression_through_an_array_of_scales():
    age = np.linspace(0, 1, 400)
    sample = lnsum(0, sigma=0.3).rvs(scale=np.exp(0.5 * age), size=400, random_state=0)
    result = fit(lambda mu, trend: lnsum(mu, sigma=0.3)(scale=np.exp(trend * age)), sample, [0, 0])
    assert_allclose(result.params, np.polyfit(age, np.log(sample), 1)[::-1], atol=1e-4)


def test_student_t_logarithms_with_df():
    logs = stats.t.rvs(4, 0.2, 0.5, size=1000, random_state=0)
    result = fit(lambda df, mu, sigma: ltsum(mu, sigma=sigma, df=df), np.exp(logs), [10, 0, 1])
    assert result.success
    assert_allclose(result.params, stats.t.fit(logs), rtol=2e-3)


@pytest.mark.parametrize("progress", [None, True, False])
def test_progress(progress, capsys):
    fit(lambda mu: lnsum(mu, sigma=1), [1, 2, 3], [0], progress=progress)
    assert ("fit" in capsys.readouterr().err) == bool(progress)


def test_a_fixed_loc_must_leave_the_data_inside_the_support():
    one, sample = lnsum(0, sigma=0.5), np.array([1.0, 2, 4, 5])
    for d, loc in (one, 3), (-one, 3):
        with pytest.raises(ValueError, match="`floc` = 3, 2 values"):
            d.fit(sample, floc=loc)
    above = stats.CensoredData.right_censored(sample, sample < 3)
    assert_allclose(one.fit(above, floc=3)[1], np.sqrt(2), rtol=1e-3)
    assert one.fit(sample, floc=None, fscale=2) == one.fit(sample, fscale=2)
