"""Declared correlations, against their definitions and against the same sums with a matrix."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats
from scipy.spatial import distance

from lnsum_stats import correlation, lnsum

LAG = abs(np.arange(6) - np.arange(6)[:, None])
STEPS, LOADINGS = np.array([0.9, -0.5, 0.0, 1.0, 0.3]), np.array([0.8, -0.6, 1.0, 0.0, 0.3, 0.5])
PLACES, PLANE = np.array([3.0, -1, 0.5, 8, 3, 2]), np.random.default_rng(0).random((6, 2))
GROUPS = np.array([1, 0, 1, 2, 0, 1])
SAME = GROUPS[:, None] == GROUPS


def with_ones(matrix):
    return np.where(np.eye(len(matrix)), 1.0, matrix)


DEFINITIONS = {
    "ar": (correlation.autoregressive(-0.7), (-0.7) ** LAG),
    "steps": (
        correlation.autoregressive(STEPS),
        [[STEPS[min(i, j) : max(i, j)].prod() for i in range(6)] for j in range(6)],
    ),
    "line": (correlation.exponential(PLACES, 2), np.exp(-abs(PLACES - PLACES[:, None]) / 2)),
    "slanted line": (correlation.exponential(np.outer(PLACES, [3, 4]), 10), np.exp(-abs(PLACES - PLACES[:, None]) / 2)),
    "plane": (correlation.exponential(PLANE, 0.5), np.exp(-distance.cdist(PLANE, PLANE) / 0.5)),
    "factor": (correlation.one_factor(LOADINGS), with_ones(np.outer(LOADINGS, LOADINGS))),
    "blocks": (correlation.blocks(GROUPS, 0.6, 0.2), with_ones(np.where(SAME, 0.6, 0.2))),
    "own blocks": (correlation.blocks(GROUPS, [0.0, 0.7, 0.4]), with_ones(SAME * np.array([0, 0.7, 0.4])[GROUPS])),
    "opposed blocks": (correlation.blocks(GROUPS, 0.5, -0.1), with_ones(np.where(SAME, 0.5, -0.1))),
    "lags": (correlation.lags([0.4, 0.1]), linalg.toeplitz([1, 0.4, 0.1, 0, 0, 0])),
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_each_is_its_definition(name):
    declared, matrix = DEFINITIONS[name]
    assert_allclose(declared.matrix(6), matrix, atol=1e-15)
    given = {"mu": np.linspace(0, 1, 6), "sigma": [0.2, 0.5, 0.3, 0.4, 0, 0.6], "weights": [1, -2, 1, 3, 1, 0]}
    d, dense = pickle.loads(pickle.dumps(lnsum(**given, corr=declared))), lnsum(**given, corr=matrix)
    assert_allclose(d.cov, dense.cov, atol=1e-15)
    assert_allclose(d.stats("mvsk"), dense.stats("mvsk"), rtol=1e-12)
    assert_allclose(d.stop_loss(d.mean()), dense.stop_loss(d.mean()), rtol=2 * d.rtol)


@pytest.mark.parametrize("name", ["steps", "factor", "blocks"])
def test_draws_follow_the_law(name):
    d = lnsum(0, sigma=np.linspace(0.2, 0.7, 6), corr=DEFINITIONS[name][0], weights=[1, -1, 2, 1, 1, -0.5])
    assert stats.kstest(d.rvs(size=50_000, random_state=0), d.cdf).pvalue > 1e-3


def test_labels_are_aligned():
    mu, loadings = {"a": 0, "b": 1, "c": 2}, pd.Series({"c": 0.2, "a": 0.9, "b": -0.5})
    assert_allclose(lnsum(mu, sigma=1, corr=correlation.one_factor(loadings)).cov[0], [1, -0.45, 0.18])
    sectors = correlation.blocks({"c": "oil", "b": "bank", "a": "oil"}, within={"bank": 0.1, "oil": 0.6})
    assert_allclose(lnsum(mu, sigma=1, corr=sectors).cov[0], [1, 0, 0.6])
    assert lnsum(0, sigma=1, corr=correlation.exponential({"x": 0, "y": 1}, 1)).labels == ("x", "y")


def test_unlabelled_values_follow_the_first_appearance_of_named_groups():
    assert_allclose(correlation.blocks(["z", "z", "a", "a"], [0.3, 0.8]).matrix()[[0, 2], [1, 3]], [0.3, 0.8])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: correlation.autoregressive([0.5, 1.2]), r"rho\[1\] is 1.2"),
        (lambda: correlation.one_factor([0.5, np.nan]), r"loadings\[1\] is nan"),
        (lambda: correlation.one_factor(0.5), "a value per term"),
        (lambda: correlation.exponential([0, 1], 0), "`length` must be one positive"),
        (lambda: correlation.blocks(["a", None], 0.5), r"groups\[1\] is None"),
        (lambda: correlation.blocks([1.0, np.nan], 0.5), r"groups\[1\] is nan"),
        (lambda: correlation.blocks(list("aab"), [0.5, 0.4, 0.3]), "3 values, but there are 2 groups"),
        (lambda: correlation.blocks(list("aab"), {"a": 0.5}), r"no value for the groups \['b'\]"),
        (lambda: correlation.lags([1, 0.5]), "lag 0"),
        (lambda: correlation.autoregressive(0.5).matrix(), "`n_terms` is None"),
        (lambda: lnsum(np.zeros(4), sigma=1, corr=correlation.autoregressive([0.5] * 4)), "length 5"),
        (lambda: lnsum(np.zeros(30), sigma=1, corr=correlation.lags([0.9])), "not positive semidefinite"),
        (lambda: lnsum(np.zeros(6000), sigma=1, corr=correlation.lags([0.3])), "dense matrix for 6,000"),
    ],
)
def test_invalid_structures_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_sparse_matrices():
    band = sparse.diags([0.3, 1.0, 0.3], [-1, 0, 1], shape=(5, 5))
    assert_array_equal(lnsum(0, sigma=1, corr=band).cov, band.toarray())
    block = 0.5 ** LAG[:3, :3]
    many, one = lnsum(0, cov=sparse.block_diag([block] * 100 + [sparse.eye(5000)])), lnsum(0, cov=block)
    assert_allclose(many.var(), 100 * one.var() + 5000 * stats.lognorm.var(1), rtol=1e-12)
    with pytest.raises(ValueError, match="that of row 0 is not"):
        lnsum(0, sigma=1, corr=sparse.diags([0.3, 1.0, 0.3], [-1, 0, 1], shape=(6000, 6000)))


@pytest.mark.parametrize("widest", [0.01, 0.6, 2.5])
def test_moments_in_linear_time_are_the_dense_ones(widest, monkeypatch):
    rng, n = np.random.default_rng(0), 120
    given = {"mu": rng.normal(size=n), "sigma": widest * rng.uniform(0.5, 1, n), "weights": rng.uniform(-1, 2, n)}
    for corr in correlation.autoregressive(rng.uniform(-0.5, 1, n - 1)), correlation.blocks(np.arange(n) % 7, 0.7, 0.2):
        series = lnsum(**given, corr=corr)
        found = [*series.stats("mvsk"), series.moment(3)]
        with monkeypatch.context() as patch:
            patch.setattr("lnsum_stats._model.moments._FEW_TERMS", n)
            dense = lnsum(**given, corr=corr)
            assert_allclose(found, [*dense.stats("mvsk"), dense.moment(3)], rtol=1e-9)


def test_a_long_series_forms_no_matrix():
    n, sigma, rho = 17_520, 0.4, 0.8
    tracemalloc.start()
    d = pickle.loads(pickle.dumps(lnsum(np.zeros(n), sigma=sigma, corr=correlation.autoregressive(rho))))
    variance, draws = d.var(), d.rvs(size=50, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lag = np.arange(1 - n, n)
    assert_allclose(variance, np.exp(sigma**2) * (n - abs(lag)) @ np.expm1(sigma**2 * rho ** abs(lag)), rtol=1e-11)
    assert stats.kstest(draws, stats.norm(d.mean(), d.std()).cdf).pvalue > 1e-3
    assert peak < 100e6
