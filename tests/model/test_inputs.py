"""Parameters as people hold them, and the messages for those that are wrong."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lnsum_stats import lnsum

MU, WEIGHTS, NAMES = np.array([0.0, 1, -1]), np.array([1.0, -2, 3]), ["a", "b", "c"]
COV = np.array([[1, 0.25, 0], [0.25, 0.5, -0.125], [0, -0.125, 0.25]])
CORR = COV / np.sqrt(np.outer(np.diag(COV), np.diag(COV)))


def assert_is_the_clean_sum(d):
    for found, expected in (d.mu, MU), (d.cov, COV), (d.weights, WEIGHTS):
        assert_array_equal(found, expected)
    assert d.estimate(0.5) == lnsum(MU, cov=COV, weights=WEIGHTS).estimate(0.5)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(a.tolist()),
    "float32": lambda a: a.astype(np.float32),
    "integer": lambda a: a.astype(int) if a.ndim == 1 else a,
    "big-endian": lambda a: a.astype(">f8"),
    "object": lambda a: a.astype(object),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "column": lambda a: a[:, None] if a.ndim == 1 else np.asfortranarray(a),
    "unmasked": np.ma.array,
    "Covariance": lambda a: a if a.ndim == 1 else stats.Covariance.from_precision(np.linalg.inv(a), a),
    "pandas": lambda a: pd.Series(a, NAMES) if a.ndim == 1 else pd.DataFrame(a, NAMES, NAMES),
    "nullable": lambda a: pd.Series(a, dtype="Float64") if a.ndim == 1 else pd.DataFrame(a, dtype="Float64"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms(form):
    assert_is_the_clean_sum(lnsum(form(MU), cov=form(COV), weights=form(WEIGHTS)))


def test_labels_are_aligned():
    cov, weights = pd.DataFrame(COV, NAMES, NAMES).iloc[[2, 0, 1], ::-1], pd.Series(WEIGHTS, NAMES).iloc[::-1]
    d = lnsum(pd.Series(MU, NAMES), cov=cov, weights=weights)
    assert_is_the_clean_sum(d)
    assert d.labels == ("a", "b", "c")
    with pytest.raises(ValueError, match="`mu` has no labels"):
        lnsum(MU, cov=cov, weights=weights)
    with pytest.raises(ValueError, match=r"\['z'\] are only in `weights`, and \['c'\] only in `mu`"):
        lnsum(pd.Series(MU, NAMES), cov=cov, weights=weights.rename({"c": "z"}))


def test_pandas_is_not_imported(tmp_path):
    program = "import sys, lnsum_stats; lnsum_stats.lnsum([0, 0], sigma=1).cdf(1); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


def test_later_changes_to_the_arrays_change_nothing():
    arrays = MU.copy(), COV.copy(), WEIGHTS.copy()
    d = lnsum(arrays[0], cov=arrays[1], weights=arrays[2])
    for array in arrays:
        array *= 2
    assert_is_the_clean_sum(d)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_accepted(dtype):
    returns = np.random.default_rng(0).normal(0, 0.1, (4, 30))
    cov = np.cov(returns, rowvar=False).astype(dtype)
    cov[0, 1] = np.nextafter(cov[0, 1], dtype(1))
    assert np.linalg.eigvalsh(cov.astype(float))[0] < 0
    assert_allclose(
        lnsum(0, cov=cov).var(), lnsum.from_samples(np.exp(returns - returns.mean(axis=0))).var(), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"mu": [0, np.nan, 0]}, ValueError, r"mu\[1\] is nan"),
        ({"weights": [1, 1, np.inf]}, ValueError, r"weights\[2\] is inf"),
        ({"mu": np.ma.array(MU, mask=[0, 1, 0])}, ValueError, "`mu` has masked"),
        ({"sigma": [1, 1, 1j]}, TypeError, "`sigma` has complex"),
        ({"mu": ["0", "1", "2"]}, TypeError, "`mu` must hold real numbers"),
        ({"mu": []}, ValueError, "`mu` is empty"),
        ({"weights": [1, 2]}, ValueError, "`weights` has length 2, but `mu` has length 3"),
        ({"sigma": [1, -1, 1]}, ValueError, r"sigma\[1\] is -1.*`weights`"),
        ({"corr": 100 * CORR}, ValueError, "`corr`.*percent"),
        ({"corr": 30}, ValueError, "`corr`.*percent"),
        ({"corr": COV}, ValueError, "covariance matrix as `cov`"),
        ({"sigma": COV}, ValueError, "`sigma`.*covariance matrix as `cov`"),
        ({"corr": np.tril(CORR)}, ValueError, "`corr`.*one triangle"),
        ({"corr": CORR + np.diag([0.1, 0.1], 1)}, ValueError, "`corr` must be symmetric"),
        ({"corr": [[1, 0.5], [0.5]]}, ValueError, "`corr` is ragged"),
        ({"corr": -0.9}, ValueError, "`corr`.*smallest eigenvalue is -0.8"),
        ({"sigma": None, "cov": 2 - np.eye(3)}, ValueError, "`cov`.*smallest eigenvalue is -1"),
        ({"sigma": None}, TypeError, "either `sigma`"),
        ({"cov": COV}, TypeError, "not both"),
        ({"sigma": None, "cov": COV, "corr": 0.5}, TypeError, "`corr` goes with `sigma`"),
        ({"method": "fft"}, ValueError, "`method` is 'fft'.*'auto', 'convolution', 'cmc'"),
        ({"rtol": 0}, ValueError, "`rtol`"),
        ({"workers": 1.5}, TypeError, "`workers`"),
        ({"sigma": 30}, ValueError, "`sigma`.*limit of 10"),
        ({"mu": 1000}, ValueError, "limit of.*600 for `mu`"),
        ({"mu": np.broadcast_to(0.0, 10**10)}, ValueError, "`mu`.*limit of 1,000,000"),
        ({"corr": np.broadcast_to(1.0, (10**5, 10**5))}, ValueError, "`corr`.*limit of 5,000"),
    ],
)
def test_messages(changes, error, message):
    with pytest.raises(error, match=message):
        lnsum(**{"mu": MU, "sigma": 1} | changes)


@pytest.mark.parametrize("n", [5_001, 30_000])
def test_too_many_terms_to_sample(n):
    with pytest.raises(ValueError, match="limit of 5,000"):
        lnsum(np.zeros(n), sigma=1, method="cmc").cdf(n)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda d: d.estimate(1, "ppf"), "kind"),
        (lambda d: d.estimate(1, method="magic"), "method"),
        (lambda d: d.estimate(1, method="cmc", n_samples=-5), "n_samples"),
        (lambda d: d.estimate(1, method="cmc", rng="x"), "rng"),
        (lambda d: d.stop_loss(1, tail="left"), "tail"),
        (lambda d: d.contributions(0.5, measure="std"), "measure"),
        (lambda d: d.laplace(1, method="exact"), "method"),
        (lambda d: d.approximate("normal"), "name"),
    ],
)
def test_arguments_of_methods(call, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call(lnsum(MU, sigma=1))
