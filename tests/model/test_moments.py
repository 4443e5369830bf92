"""Exact moments, against the multinomial expansion in 80 digits."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sums import RANDOM_KINDS, random_parameters

from lnsum_stats import lnsum


def raw_moment(d, order):
    mu, cov, weights = d.mu.tolist(), d.cov.tolist(), d.weights.tolist()
    return mpmath.fsum(
        mpmath.fprod(weights[i] for i in index)
        * mpmath.exp(mpmath.fsum(mu[i] for i in index) + mpmath.fsum(cov[i][j] for i in index for j in index) / 2)
        for index in itertools.product(range(len(mu)), repeat=order)
    )


@pytest.mark.parametrize("shrink", [1.0, 2.0**-50])
@pytest.mark.parametrize("kind", RANDOM_KINDS)
def test_moments(kind, shrink):
    given = random_parameters(kind, 2, signed=True)
    d = lnsum(given["mu"][:5], cov=shrink * given["cov"][:5, :5], weights=given["weights"][:5])
    with mpmath.workdps(80):
        m1, m2, m3, m4 = (raw_moment(d, order) for order in range(1, 5))
        variance = m2 - m1**2
        skew = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        kurtosis = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2 - 3
    assert_allclose(d.stats("mvsk"), [float(value) for value in (m1, variance, skew, kurtosis)], rtol=1e-11)


@pytest.mark.parametrize("kind", RANDOM_KINDS)
def test_fifth_raw_moment_with_a_constant(kind):
    given = random_parameters(kind, 3, signed=True)
    cov = np.pad(given["cov"][:3, :3], (0, 1))
    d = lnsum(np.append(given["mu"][:3], 0.5), cov=cov, weights=np.append(given["weights"][:3], 2))
    assert_allclose(d.moment(5), float(raw_moment(d, 5)), rtol=1e-11)


def test_standard_deviation_outlives_the_variance():
    assert_allclose(lnsum([500, 500], sigma=1).std(), np.exp(500) * lnsum([0, 0], sigma=1).std(), rtol=1e-12)
