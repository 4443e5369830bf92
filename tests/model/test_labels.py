"""Labels are honoured from every container that has them, or the input is refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lnsum_stats import correlation, lnsum

library = pytest.importorskip
Pair = namedtuple("Pair", "b a")
# Each holds 2 for b and 1 for a, in that order.
VECTORS = {
    "dict": lambda: {"b": 2, "a": 1},
    "namedtuple": lambda: Pair(2, 1),
    "record": lambda: np.array([(2, 1)], dtype=[("b", float), ("a", float)])[0],
    "series": lambda: pd.Series({"b": 2, "a": 1}),
    "pandas row": lambda: pd.DataFrame({"b": [2], "a": [1]}),
    "pandas names in a column": lambda: pd.DataFrame({"name": ["b", "a"], "w": [2, 1]}),
    "xarray": lambda: library("xarray").DataArray([2, 1], {"term": ["b", "a"]}),
    "xarray dataset": lambda: library("xarray").Dataset({"b": 2, "a": 1}),
    "polars row": lambda: library("polars").DataFrame({"b": [2], "a": [1]}),
    "polars names in a column": lambda: library("polars").DataFrame({"name": ["b", "a"], "w": [2, 1]}),
    "pyarrow": lambda: library("pyarrow").table({"b": [2], "a": [1]}),
}
# Each makes a table with these columns.
TABLES = {
    "dict": dict,
    "records": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "structured": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "pandas": pd.DataFrame,
    "polars": lambda columns: library("polars").DataFrame(columns),
    "lazy": lambda columns: library("polars").LazyFrame(columns),
    "pyarrow": lambda columns: library("pyarrow").table(columns),
    "batch": lambda columns: library("pyarrow").RecordBatch.from_pydict(columns),
    "xarray": lambda columns: library("xarray").DataArray(pd.DataFrame(columns)),
}


@pytest.mark.parametrize("make", VECTORS.values(), ids=VECTORS)
def test_vectors(make):
    assert lnsum({"a": 0, "b": 0}, sigma=1, weights=make()).weights.tolist() == [1, 2]
    assert lnsum(make(), sigma=1).labels == ("b", "a")
    with pytest.raises(ValueError, match="labels of `weights` do not match"):
        lnsum({"a": 0, "c": 0}, sigma=1, weights=make())


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_tables(make):
    d = lnsum({"b": 0, "a": 1}, cov=make({"a": [1.0, 0.1], "b": [0.1, 0.25]}))
    assert_array_equal(d.cov, [[0.25, 0.1], [0.1, 1]])
    columns, weights = {"a": [1.0, 2, 5], "b": [3.0, 3, 4]}, {"b": 2, "a": 1}
    logs = np.log(list(columns.values()))
    samples, prices = (
        lnsum.from_samples(make(columns), weights=weights),
        lnsum.from_prices(make(columns), 1, weights=weights),
    )
    assert_allclose([samples.mu, prices.mu], [logs.mean(axis=1), np.diff(logs).mean(axis=1)])
    assert samples.weights.tolist() == prices.weights.tolist() == [1, 2]


def test_rows_with_labels_of_their_own():
    nested = {"b": {"a": 0.1, "b": 0.25}, "a": {"b": 0.1, "a": 1}}
    named = pd.DataFrame({"term": ["b", "a"], "a": [0.1, 1], "b": [0.25, 0.1]})
    for cov in nested, named:
        assert_array_equal(lnsum({"a": 0, "b": 0}, cov=cov).cov, [[1, 0.1], [0.1, 0.25]])
    with pytest.raises(ValueError, match="mixes rows"):
        lnsum(0, cov=[pd.Series({"a": 1, "b": 0}), [0, 1]])


def test_repeated_labels_stay_in_their_order():
    assert lnsum(0, cov=pd.DataFrame(np.eye(2), ["a", "a"], ["a", "a"])).labels == ("a", "a")


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame([[4, 3], [2, 1]], ["y", "x"], [1, 0.5]),
        lambda: pd.DataFrame([[4, 2], [3, 1]], [1, 0.5], ["y", "x"]),
        lambda: {"y": {1: 4, 0.5: 3}, "x": {0.5: 1, 1: 2}},
        lambda: library("polars").DataFrame({"asset": ["y", "x"], "1": [4, 2], "0.5": [3, 1]}),
        lambda: library("polars").DataFrame({"y": [3, 4], "x": [1, 2]}),
        lambda: library("xarray").DataArray([[4, 3], [2, 1]], {"asset": ["y", "x"], "time": [1, 0.5]}),
    ],
)
def test_weights_by_asset_and_time(make):
    d = lnsum.from_gbm({"x": 100, "y": 80}, 0.3, 0, [0.5, 1], weights=make())
    assert dict(zip(d.labels, d.weights, strict=True)) == {("x", 0.5): 1, ("x", 1): 2, ("y", 0.5): 3, ("y", 1): 4}


def test_weights_by_time():
    for weights in pd.Series([2, 1], [1, 0.5]), pd.DataFrame([[2, 1]], columns=[1, 0.5]), {1: 2, 0.5: 1}:
        assert lnsum.from_gbm(100, 0.3, 0, [0.5, 1], weights=weights).weights.tolist() == [1, 2]
    d = lnsum.from_gbm(100, 0.3, 0, {"June": 0.5, "December": 1}, weights={"December": 2, "June": 1})
    assert (d.labels, d.weights.tolist()) == (("June", "December"), [1, 2])
    with pytest.raises(ValueError, match="do not match `times`"):
        lnsum.from_gbm(100, 0.3, 0, [0.5, 1], weights=pd.DataFrame([[2, 1]], columns=[2, 0.25]))


CONSTRUCTORS = {
    "lnsum": lambda corr: lnsum(0, sigma=[0.2, 0.3, 0.4], corr=corr),
    "from_moments": lambda corr: lnsum.from_moments([1, 2, 3], 0.5, corr),
    "from_db": lambda corr: lnsum.from_db([1, 2, 3], 6, corr),
    "from_quantiles": lambda corr: lnsum.from_quantiles([1, 2, 3], 6, corr),
    "from_gbm": lambda corr: lnsum.from_gbm([1, 2, 3], 0.3, 0, [1, 2], corr=corr),
    "from_forwards": lambda corr: lnsum.from_forwards([1, 2, 3], 0.3, 1, corr=corr),
}


@pytest.mark.parametrize("make", CONSTRUCTORS.values(), ids=CONSTRUCTORS)
def test_structures_and_sparse_matrices_go_wherever_corr_does(make):
    banded = sparse.diags([0.4, 1.0, 0.4], [-1, 0, 1], shape=(3, 3))
    for corr in banded, correlation.lags([0.4]):
        assert_allclose(make(corr).cov, make(banded.toarray()).cov)


def test_a_large_sparse_covariance():
    assert_allclose(lnsum(0, cov=sparse.identity(6000) / 4).var(), 6000 * lnsum(0, sigma=0.5).var())
