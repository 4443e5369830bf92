"""Correlations that are not valid are refused with an offer, or repaired on request."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lnsum_stats import correlation, lnsum, sinr_db

# From Higham (2002), "Computing the nearest correlation matrix - a problem from finance", section 4.
INVALID = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
NEAREST = np.array([[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]])
SIGMA = np.array([0.1, 0.3, 0.2])
CONSTRUCTORS = {
    "corr": lambda **options: lnsum(0, sigma=SIGMA, corr=INVALID, **options),
    "cov": lambda **options: lnsum(0, cov=INVALID * np.outer(SIGMA, SIGMA), **options),
    "structure": lambda **options: lnsum(0, sigma=SIGMA, corr=correlation.lags([1 - 1e-9]), **options),
    "from_moments": lambda **options: lnsum.from_moments(10, 5, INVALID, **options),
    "from_db": lambda **options: lnsum.from_db(0, SIGMA, INVALID, **options),
    "from_quantiles": lambda **options: lnsum.from_quantiles(1, [2, 3, 4], INVALID, **options),
    "from_gbm": lambda **options: lnsum.from_gbm(1, SIGMA, 0, [1, 2], corr=INVALID, **options),
    "from_forwards": lambda **options: lnsum.from_forwards(1, SIGMA, 1, corr=INVALID, **options),
}


def correlations(d):
    sigma = np.sqrt(np.diag(d.cov))
    return d.cov / np.outer(sigma, sigma)


@pytest.mark.parametrize("make", CONSTRUCTORS.values(), ids=CONSTRUCTORS)
def test_highams_example(make):
    with pytest.raises(ValueError, match="repair=True"):
        make()
    d = make(repair=True)
    step = len(d.mu) // 3
    assert_allclose(correlations(d)[::step, ::step], NEAREST, atol=5e-5)
    for kept in d, d(), 1 - d, pickle.loads(pickle.dumps(d)), d + lnsum(0, sigma=1):
        assert_allclose(kept.repaired_by, 1 - 0.7607, atol=5e-5)


def test_sinr():
    assert_allclose(sinr_db(0, 6, INVALID, repair=True).repaired_by, 1 - 0.7607, atol=5e-5)


def test_no_valid_matrix_is_nearer():
    rng = np.random.default_rng(0)
    given = np.corrcoef(rng.normal(size=(30, 20))).round(1)
    found = correlations(lnsum(0, sigma=0.2, corr=given, repair=True))
    assert np.linalg.eigvalsh(found)[0] > -1e-12
    kernel = np.linalg.eigh(found)[1][:, np.linalg.eigvalsh(found) < 1e-9]
    # The optimality condition: off the diagonal, the change is a positive semidefinite form on the kernel.
    change = found - given
    change -= np.diag(np.diag(change @ found))
    assert_allclose(change @ found, 0, atol=1e-6)
    assert np.linalg.eigvalsh(kernel.T @ change @ kernel)[0] > -1e-6


@pytest.mark.parametrize(("std", "corr", "bound"), [([1, 2], -0.6, -1), ([3, 6], -0.5, -1), ([0.1, 6], 0.9, 1)])
def test_a_correlation_out_of_reach_goes_to_its_bound(std, corr, bound):
    with pytest.raises(ValueError, match=r"range.*repair=True"):
        lnsum.from_moments([1, 2], std, corr)
    d = lnsum.from_moments([1, 2], std, corr, repair=True)
    means = np.exp(d.mu + np.diag(d.cov) / 2)
    assert_allclose([means, means * np.sqrt(np.expm1(np.diag(d.cov)))], [[1, 2], std])
    assert_allclose(correlations(d)[0, 1], bound)
    assert 0 < d.repaired_by <= 1


@pytest.mark.parametrize(
    ("corr", "nearest", "change"),
    [(-0.9, -0.5, 0.4), (1.02, 1, 0.02), (np.eye(3) + np.diag([0.2, 0], 1) + np.diag([0.3, 0], -1), 0.25, 0.05)],
)
def test_other_flaws(corr, nearest, change):
    with pytest.raises(ValueError, match="repair=True"):
        lnsum(0, sigma=SIGMA, corr=corr)
    d = lnsum(0, sigma=SIGMA, corr=corr, repair=True)
    assert_allclose([correlations(d)[0, 1], d.repaired_by], [nearest, change])


def test_what_is_valid_stays_and_what_is_misread_is_refused():
    d = lnsum(0, sigma=SIGMA, corr=0.3, repair=True)
    assert (d.repaired_by, repr(d)) == (0.0, repr(lnsum(0, sigma=SIGMA, corr=0.3)))
    for corr, message in (30, "percent"), (100 * INVALID, "percent"), (np.tril(INVALID), "triangle"):
        with pytest.raises(ValueError, match=message):
            lnsum(0, sigma=SIGMA, corr=corr, repair=True)
    with pytest.raises(TypeError, match="`repair` must be True or False"):
        lnsum(0, sigma=1, repair="no")
