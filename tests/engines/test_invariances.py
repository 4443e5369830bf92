"""Over random sums, the engines agree with each other and respect what leaves the law unchanged."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sums import RANDOM_KINDS, random_parameters

from lnsum_stats import lnsum

TAIL = 1e-7


@pytest.fixture(scope="module", params=[(kind, seed) for kind in RANDOM_KINDS for seed in range(4)], ids=str)
def case(request):
    kind, seed = request.param
    d = lnsum(**random_parameters(kind, seed, signed=seed % 2), rtol=1e-3 if kind == "general" else None)
    lower, upper = d.ppf([TAIL, 0.3]), d.isf([TAIL])
    return d, lower, upper


def assert_same_law(case, factor=1.0, **changes):
    """The changed sum is `factor` times the original."""
    d, lower, upper = case
    other = lnsum(**{"mu": d.mu, "cov": d.cov, "weights": d.weights, "rtol": d.rtol} | changes)
    for kind, x in zip(("cdf", "sf")[:: int(np.sign(factor))], (lower, upper), strict=True):
        tail = other.estimate(factor * x, kind).value
        assert_allclose(tail, [TAIL, 0.3][: len(x)], rtol=d.rtol + other.rtol)
        assert_allclose(abs(factor) * other.estimate(factor * x, "pdf").value, d.pdf(x), rtol=d.rtol + other.rtol)


def test_engines_agree(case):
    assert_same_law(case, method="cmc", rtol=2e-3)


@pytest.mark.parametrize("shift", [-200, 3])
def test_scaling(case, shift):
    assert_same_law(case, np.exp(shift), mu=case[0].mu + shift)


def test_negation(case):
    assert_same_law(case, -1.0, weights=-case[0].weights)


def test_permutation(case):
    d = case[0]
    order = np.roll(np.arange(len(d.mu))[::-1], len(d.mu) // 3)
    assert_same_law(case, mu=d.mu[order], cov=d.cov[np.ix_(order, order)], weights=d.weights[order])


def test_splitting_a_term(case):
    d = case[0]
    index = np.append(np.arange(len(d.mu)), 0)
    weights = d.weights[index] * np.concatenate([[0.3], np.ones(len(d.mu) - 1), [0.7]])
    assert_same_law(case, mu=d.mu[index], cov=d.cov[np.ix_(index, index)], weights=weights)
