"""The density between the nodes of a curve, where terms of unlike widths give the law sharp features."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial import distance
from sums import named, random_parameters

from lnsum_stats import lnsum


def density_of_pair(x, sigma, corr, weights):
    """By the trapezoid rule over the first and wider term, given which the second is lognormal."""
    z = np.linspace(-8, 8, 32001)
    second = (x[:, None] - weights[0] * np.exp(sigma[0] * z)) / weights[1]
    given = stats.lognorm.pdf(second, sigma[1] * np.sqrt(1 - corr**2), scale=np.exp(sigma[1] * corr * z))
    return given @ stats.norm.pdf(z) * (z[1] - z[0]) / abs(weights[1])


@pytest.mark.parametrize(
    ("sigma", "corr", "weights", "options"),
    [
        ([2, 0.2], -0.5, [1, 1], {}),
        ([1.9, 0.3], -0.4, [1, 0.8], {}),
        ([1, 0.2], -0.5, [1, 1], {"rtol": 1e-4}),
        ([1.16, 0.304], -0.842, [1.842, 1.731], {"rtol": 1e-4}),
        ([1.9695, 0.8367], 0.9954, [-0.6458, 1.0113], {"rtol": 1e-4}),
        ([0.802296, 0.904218], 0.254131, [-1.162276, 1.152685], {"rtol": 1e-4}),
        ([1, 0.5], 0, [-1, 1], {"method": "cmc"}),
    ],
)
def test_pairs(sigma, corr, weights, options):
    d = lnsum(0, sigma=sigma, corr=corr, weights=weights, **options)
    x = d.ppf(special.ndtr(np.linspace(-3, 1.5, 151)))
    assert_allclose(d.pdf(x), density_of_pair(x, sigma, corr, weights), rtol=d.rtol)


@pytest.mark.parametrize(
    ("sigma", "corr", "weights", "rtol"),
    [
        ([0.8, 0.6, 0.17], [-0.3, 0.2, 0.1], [1, 1.5, 1], 1e-4),
        ([0.12, 0.31, 0.49], [-0.3, 0.2, 0.1], [1, 1.5, 1], 1e-6),
        ([0.115319, 0.459759, 0.166979], [0.0736, 0.004166, -0.86617], [-1.155414, 1.712731, 1.623104], 1e-6),
    ],
)
def test_a_loose_tolerance_holds_where_one_term_takes_over(sigma, corr, weights, rtol):
    given = {"mu": 0, "sigma": sigma, "corr": distance.squareform(corr) + np.eye(3), "weights": weights}
    exact = lnsum(**given, rtol=1e-10)
    x = exact.isf(special.ndtr(-np.linspace(0, 6, 601)))
    assert_allclose(lnsum(**given, rtol=rtol).pdf(x), exact.pdf(x), rtol=rtol)


def test_no_knot_is_left_with_the_error_of_a_polynomial():
    """It would tilt ever narrower panels beside it, until the curve warned."""
    given = random_parameters("small", 17, signed=True, widest=1.2)
    exact = lnsum(**given, rtol=1e-10)
    x = exact.ppf(np.linspace(0.3, 0.5, 401))
    assert_allclose(lnsum(**given, rtol=1e-4).pdf(x), exact.pdf(x), rtol=1e-4)


def test_panels_that_share_one_fit_and_the_modes_of_their_knots():
    exact, d = named("four-mixed", rtol=1e-10), named("four-mixed")
    x = d.ppf(special.ndtr(np.linspace(-5, 5, 41)))
    assert_allclose(d.pdf(x), exact.estimate(x, "pdf").value, rtol=d.rtol / 10)
    # Far more knots than are remembered, and then the same points from the other end.
    other = named("four-mixed")
    other.ppf([1e-200, 1e-100, 1e-30])
    assert [other.pdf(one) for one in x[::-1]] == list(d.pdf(x[::-1]))


def test_a_peak_that_one_split_has_not_resolved_is_not_taken_for_noise():
    rng = np.random.default_rng(124)
    n = rng.choice([2, 2, 3])
    sigma, rows = np.exp(rng.uniform(np.log(0.1), np.log(2), n)), rng.standard_normal((n, n + 1))
    rows *= (sigma / np.linalg.norm(rows, axis=1))[:, None]
    given = {"mu": 0, "cov": rows @ rows.T, "weights": rng.uniform(0.3, 2, n) * rng.choice([1, 1, -1], n)}
    exact = lnsum(**given, rtol=1e-6)
    x = exact.ppf(np.linspace(0.4, 0.6, 201))
    assert_allclose(lnsum(**given, rtol=1e-3).pdf(x), exact.pdf(x), rtol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 61, 145])
def test_a_sampled_panel_that_is_split_keeps_the_tolerance_between_its_nodes(seed):
    given = random_parameters("small", seed, signed=True, widest=1.2)
    exact = lnsum(**given)
    x = exact.ppf(np.linspace(0.2, 0.99, 400))
    assert_allclose(lnsum(**given, method="cmc").pdf(x), exact.pdf(x), rtol=1e-4)
