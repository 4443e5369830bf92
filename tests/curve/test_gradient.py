"""Gradients against closed forms, differences of exact values, QuantLib, and each other's engines."""

import pickle

import numpy as np
import pytest
from forests import random_correlations
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sums import named, parameters

from lnsum_stats import AccuracyWarning, correlation, lnsum
from lnsum_stats._curve.gradient import sensitivity
from lnsum_stats._engines.base import Thresholds
from lnsum_stats._engines.convolution.walk_derivatives import WalkDerivatives
from lnsum_stats._engines.derivatives import Derivatives
from lnsum_stats._engines.tolerance import Tolerance
from lnsum_stats._engines.transform.tree_engine import TreeEngine

MEASURES = ["cdf", "sf", "logpdf", "ppf", "stop_loss", "expected_shortfall"]
PARTS = "mu", "sigma", "weights", "cov"
CORR = np.array([[1, 0.6, -0.2, 0.3], [0.6, 1, 0.1, 0.5], [-0.2, 0.1, 1, 0.4], [0.3, 0.5, 0.4, 1]])
FOUR = {"mu": [0.1, 0, 0.3, -0.2], "sigma": [0.3, 0.6, 0.4, 0.2], "corr": CORR, "weights": [1, 2, 0.5, 1]}
SIX = {"mu": np.linspace(-0.3, 0.3, 6), "sigma": np.linspace(0.2, 0.6, 6), "weights": np.linspace(2, 1, 6)}


def from_factor(mu, factor, weights):
    factor = np.array(factor)
    sigma = np.linalg.norm(factor, axis=1)
    return {"mu": mu, "sigma": sigma, "corr": factor @ factor.T / np.outer(sigma, sigma), "weights": weights}


SUMS = {
    "four": FOUR,
    "negative terms first": FOUR | {"weights": [-1, 2, -0.5, 0]},
    "zero weights": FOUR | {"weights": [0, 2, 0, 1]},
    "a tiny weight": FOUR | {"weights": [1e-14, 2, 0, 1]},
    "a constant": FOUR | {"sigma": [0.3, 0, 0.4, 0.2]},
    "wide": {"mu": [0, 1], "sigma": [3, 1.5], "corr": 0.4, "weights": [0.1, 1]},
    "merged": from_factor([0, 0.2, 1], [[0.3, 0.1], [0.3, 0.1], [0.1, -0.4]], [1, -3, 1]),
    "rank one": from_factor([0, 0.2, 1], [[0.3], [0.5], [-0.2]], [1, 2, -1]),
    "rank one with a turn": from_factor([0, 0.2, 1], [[0.3], [-0.5], [0.2]], [1, 2, 1]),
    "rays": from_factor([0, 0.2, 1], [[0.3, 0.1], [-0.5, 0.3], [0.1, -0.4]], [-1, -2, -1]),
    "independent": SIX | {"corr": 0.0},
    "factor": SIX | {"corr": 0.4, "weights": [1, -1, 2, 0, 1, 1]},
    "walk": from_factor(SIX["mu"], np.tri(6)[[3, 0, 5, 1, 4, 2]] * SIX["sigma"] / 2, -SIX["weights"]),
}


def argument(d, of, levels=(0.6, 0.99)):
    return np.array(levels) if of in ("ppf", "expected_shortfall") else d.ppf(levels)


def slope(function, step=1e-3):
    """Of fourth order."""
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def assert_near(found, expected, tolerance):
    """Relative to the largest entry at each point."""
    largest = abs(expected).reshape(len(expected), -1).max(axis=1)
    assert (abs(found - expected).reshape(len(expected), -1).max(axis=1) <= tolerance * largest).all()


def assert_matches_differences(given, of):
    """Along one random direction of each kind. Zero weights, zero sigmas and twins stay as they are."""
    given, rng = {name: np.array(value, float) for name, value in given.items()}, np.random.default_rng(0)
    d = lnsum(**given)
    at, n = argument(d, of), len(d.mu)
    found = d.gradient(of, at)
    assert_array_equal(found.value, getattr(d, of)(at))
    kinds = np.unique(d.cov.round(12), axis=0, return_inverse=True)[1].ravel()
    for name in PARTS[:3]:
        direction = rng.uniform(0.2, 1, n)[kinds] * (1 if name == "mu" else given[name])

        def moved(step, name=name, direction=direction):
            return getattr(lnsum(**given | {name: given[name] + step * direction}, rtol=1e-10), of)(at)

        part = getattr(found, name)
        assert (abs(part @ direction - slope(moved)) < 1e-6 * abs(part).max(axis=1)).all(), name
    # Scaling a row and a column of the covariance is scaling that sigma.
    assert_near(2 * (found.cov * d.cov).sum(axis=2), found.sigma * given["sigma"], 1e-6)


@pytest.mark.parametrize("of", MEASURES)
def test_every_measure_matches_differences(of):
    assert_matches_differences(SUMS["zero weights"], of)


@pytest.mark.parametrize("of", ["stop_loss", pytest.param("logpdf", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SUMS)
def test_every_kind_of_sum_matches_differences(name, of):
    assert_matches_differences(SUMS[name], of)


@pytest.mark.parametrize("of", ["sf", "logpdf", "stop_loss"])
def test_each_entry_of_cov(of):
    given = {"mu": [0.1, 0, 0.3], "weights": [1, 0.5, -1]}
    cov = CORR[:3, :3] * np.outer([0.3, 0.2, 0.4], [0.3, 0.2, 0.4])
    change = np.array([[0.3, -1, 0.5], [-1, 0, 2], [0.5, 2, 1]]) / 50
    found = lnsum(cov=cov, **given).gradient(of, 0.7).cov
    assert_array_equal(found, found.T)
    expected = slope(lambda step: getattr(lnsum(cov=cov + step * change, **given, rtol=1e-10), of)(0.7))
    assert_allclose((found * change).sum(), expected, rtol=1e-6)


def cov_by_moving_the_means(d, x):
    """Of a stop-loss. The weight of a term moves the means by its covariances, so a row is a gradient in `mu`."""
    means = d.weights * np.exp(d.mu + np.diag(d.cov) / 2)
    moved = [lnsum(d.mu + row, cov=d.cov, weights=d.weights).gradient("sf", x).mu for row in d.cov]
    return (means[:, None] * np.swapaxes(moved, 0, 1) + d.gradient("stop_loss", x).mu[:, None] * np.eye(len(means))) / 2


FORESTS = {
    "chain": correlation.autoregressive([0.7, -0.5, 0.9, 0, 0.6, 0.4]),
    "two terms on a leaf": correlation.blocks([0, 0, 1, 1, 2, 2, 2], [1, 0.5, 0.7], 0.3),
    "branching": random_correlations(np.random.default_rng(3), 7, 2, highest=0.8),
}


@pytest.mark.parametrize("name", FORESTS)
def test_each_pair_on_a_forest(name):
    d = lnsum(0, sigma=np.linspace(0.2, 0.6, 7), corr=FORESTS[name], weights=[2, 1, -1, 1, 2, -1, 1])
    x = d.ppf([0.01, 0.7])
    assert d.method == "convolution"
    assert_near(d.gradient("stop_loss", x).cov, cov_by_moving_the_means(d, x), 1e-6)


@pytest.mark.parametrize(("order", "pairs"), [(0, False), (1, False), (2, False), (3, False), (1, True), (3, True)])
def test_a_walks_sweeps_agree_with_its_tree(order, pairs):
    d = lnsum(**SUMS["walk"])
    model, at = d._law.model, Thresholds.at(d.ppf([0.01, 0.4, 0.999]), d.median())
    sigma = np.append(1, model.covariance.sigma)
    question = Derivatives(order, np.linspace(-1, 1, 7), np.empty((0, 6)), sigma, model.level, pairs)
    walk, tree = (
        rule.integrate(at, question, Tolerance(1e-9))
        for rule in (WalkDerivatives(model, model.structure), TreeEngine(model, 1e-9))
    )
    assert walk.error[:, 1:].max() < 1e-9
    assert_near(*((found.sign * np.exp(found.log_value))[:, 1:] for found in (walk, tree)), 1e-8)


@pytest.mark.parametrize(("of", "level"), [("stop_loss", 0.7), ("logpdf", 0.3), ("sf", 1 - 1e-12)])
def test_the_pairs_of_a_long_walk(of, level):
    """They are compressed, except in the far tail. A row of `cov` is half the change of `mu` with that term's mu."""
    d = lnsum.from_gbm(1, 0.4, 0, np.arange(1, 81) / 80)
    x = d.ppf([level])
    found = d.gradient(of, x)
    for i in 3, 70:
        up, down = (
            lnsum(d.mu + h * np.eye(80)[i], cov=d.cov, weights=d.weights).gradient(of, x) for h in (1e-3, -1e-3)
        )
        row = (up.mu - down.mu) / 2e-3 + (of == "logpdf") * found.mu[:, i] * found.mu
        assert_near(2 * found.cov[:, i], row, 1e-6)


def test_a_wide_walk_is_exact_in_its_far_tails():
    d = lnsum.from_gbm(1, 2.0, 0, np.linspace(0.1, 1, 10))
    x = np.array([d.ppf(1e-20), d.isf(1e-20)])
    found = d.gradient("cdf", x)
    assert_allclose(found.mu.sum(axis=1), -x * d.pdf(x), rtol=1e-6)
    assert_near(2 * (found.cov * d.cov).sum(axis=2), found.sigma * np.sqrt(np.diag(d.cov)), 1e-6)


@pytest.mark.parametrize(("name", "term"), [("zero weights", 0), ("a tiny weight", 0), ("factor", 3)])
def test_at_a_weight_of_zero(name, term):
    given = SUMS[name]

    def shortfall(step):
        weights = given["weights"] + step * (np.arange(len(given["mu"])) == term)
        return lnsum(**given | {"weights": weights}, rtol=1e-10).expected_shortfall(0.05, "lower")

    found = lnsum(**given).gradient("expected_shortfall", 0.05, "lower")
    assert_allclose(found.weights[term], slope(shortfall), rtol=1e-6)


@pytest.mark.parametrize("link", [0.0, 0.2])
def test_a_weight_of_zero_beside_a_tree(link):
    """With the link, the sum is a tree only without that term. Its weight moves the means by its covariances."""
    corr = 0.6 ** abs(np.subtract.outer(np.arange(6), np.arange(6)))
    corr[0, 5] = corr[5, 0] = corr[0, 5] + link
    d = lnsum(**SIX | {"weights": [1, 1, 2, 1, 1, 0]}, corr=corr)
    moved = lnsum(d.mu + d.cov[5], cov=d.cov, weights=d.weights)
    x = d.ppf([1e-4, 0.7])
    assert_allclose(d.gradient("sf", x).weights[:, 5], np.exp(d.mu[5] + d.cov[5, 5] / 2) * moved.pdf(x), rtol=1e-6)


def test_terms_that_cancel():
    given = from_factor([0, 0, 1], [[0.3, 0.1], [0.3, 0.1], [0.1, -0.4]], np.array([1.0, -1.0, 1.0]))
    d = lnsum(**given)
    found = d.gradient("stop_loss", 3.0)
    # Given the third term, the first is a lognormal whose logarithm is that of the third times a slope.
    third, cov = stats.norm(1, d.cov[2, 2] ** 0.5), d.cov
    beyond = stats.norm.sf(np.log(3), 1 + cov[0, 2], third.std())
    mean = np.exp(cov[0, 0] / 2)
    assert_allclose(found.mu[:2], [mean * beyond, -mean * beyond], rtol=1e-9)
    gamma = np.exp(2 * cov[0, 0]) * stats.norm.pdf(np.log(3), 1 + 2 * cov[0, 2], third.std()) / 3
    assert_allclose(found.cov[0, 1], -gamma / 2, rtol=1e-9)
    assert_allclose(2 * (found.cov * cov).sum(axis=1), found.sigma * given["sigma"], atol=1e-12)


def test_a_constant_gains_a_sigma_with_its_correlations():
    given = SUMS["a constant"]

    def price(sigma):
        # A negative sigma is a positive one with the opposite correlations.
        signs = np.array([1, np.sign(sigma), 1, 1])
        moved = {"sigma": [0.3, abs(sigma), 0.4, 0.2], "corr": CORR * np.outer(signs, signs)}
        return lnsum(**given | moved, rtol=1e-10).stop_loss(5.0)

    d = lnsum(**given)
    assert_allclose(d.gradient("stop_loss", 5.0).sigma[1], slope(price), rtol=1e-6)
    from_cov = lnsum(d.mu, cov=d.cov, weights=d.weights).gradient("stop_loss", 5.0)
    assert_allclose(from_cov.cov, d.gradient("stop_loss", 5.0).cov, atol=1e-8)
    with pytest.warns(AccuracyWarning, match="undefined for term 1"):
        assert from_cov.sigma[1] == 0


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_blacks_formula(tail):
    forward, sigma, strike, side = 100, 0.25, np.array([20.0, 90, 130, 900]), 1 if tail == "upper" else -1
    found = lnsum(np.log(forward) - sigma**2 / 2, sigma=sigma).gradient("stop_loss", strike, tail)
    d1 = np.log(forward / strike) / sigma + sigma / 2
    delta, vega = side * stats.norm.cdf(side * d1), forward * stats.norm.pdf(d1)
    assert_allclose(found.mu[:, 0] / forward, delta, rtol=1e-10)
    assert_allclose(found.sigma[:, 0], vega + sigma * forward * delta, rtol=1e-9)
    assert_allclose(found.cov[:, 0, 0], (vega / sigma + forward * delta) / 2, rtol=1e-9)


def test_margrabes_formula():
    spots, sigma, rho = np.array([110, 100]), np.array([0.3, 0.2]), 0.4
    found = lnsum(np.log(spots) - sigma**2 / 2, sigma=sigma, corr=rho, weights=[1, -1]).gradient("stop_loss", 0)
    spread = np.sqrt(sigma @ sigma - 2 * rho * sigma.prod())
    d1 = np.log(spots[0] / spots[1]) / spread + spread / 2
    vega = spots[0] * stats.norm.pdf(d1)
    assert_allclose(found.mu / spots, [stats.norm.cdf(d1), -stats.norm.cdf(d1 - spread)], rtol=1e-7)
    assert_allclose(found.sigma - sigma * found.mu, vega * (sigma - rho * sigma[::-1]) / spread, rtol=1e-7)
    assert_allclose(found.cov[0, 1], -vega / spread / 2, rtol=1e-7)


def test_quantlibs_deltas():
    """From QuantLib 1.44's ChoiBasketEngine at a lambda of 40, by differences of fourth order in the spots."""
    given = from_factor(np.log([100, 90, 110, 80]), np.linalg.cholesky(CORR) * [[0.3], [0.2], [0.4], [0.25]], 0.25)
    d = lnsum(**given | {"mu": given["mu"] - given["sigma"] ** 2 / 2})
    assert_allclose(
        d.gradient("stop_loss", 100).mu / [100, 90, 110, 80],
        [0.1043726056, 0.1020801371, 0.1149171010, 0.1071146384],
        rtol=1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("of", ["cdf", "logpdf", "stop_loss"])
@pytest.mark.parametrize("name", ["factor", "independent"])
def test_sampling_agrees_with_the_tree(name, of):
    exact = lnsum(**SUMS[name])
    at = exact.ppf([0.3, 0.9995])
    sampled, expected = lnsum(**SUMS[name], method="cmc", rtol=1e-3).gradient(of, at), exact.gradient(of, at)
    for part in PARTS:
        assert_near(getattr(sampled, part), getattr(expected, part), 0.03)


@pytest.mark.parametrize("of", ["stop_loss", "cdf", pytest.param("logpdf", marks=pytest.mark.slow)])
def test_a_sampled_crowd_agrees_with_the_tree(of):
    """With more rows than the kernel has lanes, and one of them outside the sum."""
    given = {"sigma": np.linspace(0.1, 0.3, 70), "corr": 0.3, "weights": np.r_[0, np.linspace(2, -0.3, 69)]}
    exact = lnsum(0, **given)
    at = exact.ppf([0.9])
    sampled, expected = lnsum(0, **given, method="cmc").gradient(of, at), exact.gradient(of, at)
    for part in PARTS:
        assert_near(getattr(sampled, part), getattr(expected, part), 0.01)
    apart = ~np.eye(70, dtype=bool)
    assert_near(sampled.cov[:, apart], expected.cov[:, apart], 0.03)


def test_a_sampled_gradient_does_not_depend_on_workers():
    given = {"mu": np.cos(np.arange(40)), "sigma": 0.4, "corr": correlation.lags([0.4, 0.2]), "rtol": 3e-4}
    one, two = (lnsum(**given, workers=k).gradient("stop_loss", np.linspace(48, 52, 8)) for k in (1, 2))
    for part in PARTS:
        assert_array_equal(getattr(one, part), getattr(two, part))


def test_the_error_of_cov_allows_for_that_of_mu():
    """On the left, the two parts of the diagonal nearly cancel."""
    given = {"mu": np.zeros(30), "sigma": 0.6, "corr": correlation.autoregressive(0.3)}
    exact = lnsum(**given)
    x = exact.ppf([0.003])
    found = sensitivity(lnsum(**given, method="cmc")._law, "cdf", x, 1.0, np.zeros(1))
    expected = exact.gradient("cdf", x)
    # As if `mu` had only just met its tolerance, which would put `cov` 1.4% off.
    found.mu, found._first = 1.0095 * expected.mu, found._first._replace(errors=np.full((1, 3), 0.0095))
    assert_near(found.cov(), expected.cov, 0.01)


@pytest.mark.slow
def test_a_chain_too_long_to_keep_its_messages():
    d = lnsum(np.cos(np.arange(1500)), sigma=0.3, corr=correlation.autoregressive(0.5))
    x = d.ppf(0.2)
    assert_allclose(d.gradient("cdf", x).mu.sum(), -x * d.pdf(x), rtol=1e-6)


@pytest.mark.parametrize("name", ["pair-uneven", "iid-5", "exchangeable-10"])
def test_far_tails(name):
    """Moving every mu alike rescales the sum."""
    d = named(name)
    x = np.array([d.ppf(1e-25), d.isf(1e-25)])
    assert_allclose(d.gradient("cdf", x).mu.sum(axis=1), -x * d.pdf(x), rtol=1e-6)
    found = d.gradient("logpdf", x)
    assert_near(2 * (found.cov * d.cov).sum(axis=2), found.sigma * np.sqrt(np.diag(d.cov)), 1e-6)


@pytest.mark.parametrize("given", [SUMS["negative terms first"], SIX | {"corr": correlation.autoregressive(0.7)}])
@pytest.mark.parametrize("of", ["logpdf", "stop_loss"])
def test_a_long_run_is_as_accurate_as_single_points(given, of):
    d = lnsum(**given)
    x = d.ppf(np.random.default_rng(0).uniform(0.01, 0.99, 300))
    together, apart = d.gradient(of, x), d.gradient(of, x[:10])
    for part in PARTS:
        assert_near(getattr(together, part)[:10], getattr(apart, part), 1e-6)


@pytest.mark.parametrize("of", MEASURES)
def test_loc_and_scale(of):
    given = {"sigma": [0.3, 0.2], "corr": 0.3, "mu": [0, 0.1]}
    frozen, scaled = lnsum(**given)(loc=5, scale=3), lnsum(**given, weights=3)
    at = argument(scaled, of)
    found, expected = frozen.gradient(of, at + 5 * (of not in ("ppf", "expected_shortfall"))), scaled.gradient(of, at)
    assert_allclose(found.value, expected.value + 5 * (of in ("ppf", "expected_shortfall")), rtol=1e-7)
    for part, factor in zip(PARTS, [1, 1, 3, 1], strict=True):
        assert_near(getattr(found, part), factor * getattr(expected, part), 1e-6)


def test_shapes_and_edges():
    d = lnsum([0, 0.1], sigma=[0.3, 0.2], corr=0.3)
    found = d.gradient("cdf", [[-1, 2, np.inf], [np.nan, 2, 1e300]])
    assert [getattr(found, part).shape for part in PARTS] == [(2, 3, 2)] * 3 + [(2, 3, 2, 2)]
    assert not found.cov[0, ::2].any()
    assert not found.mu[1, 2].any()
    with np.errstate(all="raise"):
        assert not d.gradient("sf", 1e200).cov.any()
    assert np.isnan(found.cov[1, 0]).all()
    assert d.gradient("ppf", []).cov.shape == (0, 2, 2)
    assert np.ndim(d.gradient("ppf", 0.5).value) == 0
    for of, at in ("logpdf", -1), ("ppf", 0), ("ppf", 2), ("expected_shortfall", 1):
        assert np.isnan(d.gradient(of, at).mu).all()
    means = np.exp(d.mu + np.diag(d.cov) / 2)
    for of, at in ("stop_loss", -3), ("expected_shortfall", 0):
        assert_allclose(d.gradient(of, at).mu, means)
        assert_allclose(d.gradient(of, at).cov, np.diag(means) / 2)


def test_cov_waits_until_it_is_read_and_is_pickled():
    found = lnsum(**parameters("pair-uneven")).gradient("sf", 3.0)
    assert repr(found).endswith("cov=...)")
    assert_array_equal(pickle.loads(pickle.dumps(found)).cov, found.cov)
    many = lnsum(np.zeros(6000), sigma=0.3, weights=np.arange(6000) > 0).gradient("stop_loss", 6280)
    assert_allclose(many.weights, many.weights[1], rtol=0.01)
    with pytest.raises(ValueError, match="dense matrix for 6,000 terms"):
        _ = many.cov


def test_a_stationary_value_gets_a_warning():
    d = lnsum([0, 0], sigma=0.5, corr=-1)
    with pytest.warns(AccuracyWarning):
        d.gradient("cdf", 2 + 1e-14)


@pytest.mark.parametrize(("arguments", "message"), [(("mean", 1), "`of` is 'mean'"), (("sf", 1, "left"), "`tail`")])
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        lnsum(0, sigma=1).gradient(*arguments)
