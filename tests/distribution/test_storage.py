"""Pickles are small, keep the finished curve, and open in every later release."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sums import DATA, named

from lnsum_stats import correlation, fit, lnsum, lnsum_equicorr, ltsum, sinr_db

X = np.array([0.3, 2.0, 40.0])


def stored_objects():
    """Distributions, some of them warm, and results."""
    pair = lnsum({"a": 0, "b": 0.5}, sigma=[1, 0.5], corr=-0.3, seed=1)
    pair.cdf(2.0)
    distributions = [pair, pair(loc=-1, scale=2), lnsum(0, cov=np.eye(5) + 0.3, method="cmc", rtol=1e-3, workers=2)]
    distributions += [lnsum([0, 0], sigma=1, corr=-1), lnsum_equicorr(3, 0.5, 0.2)]
    distributions += [pair.approximate(name) for name in ("log-skew-normal", "hermite")]
    result = fit(lambda s: lnsum([0, 0], sigma=s), [0.5, 1, 2, 3, 7], [1.0])
    return distributions, pair.estimate(X), pair.laplace_estimate(X), result


def objects_since_format_2():
    """Distributions with each new kind of state, all of them warm, and other objects."""
    blocks = correlation.blocks({"a": 0, "b": 0, "c": 1, "d": 1, "e": 1}, [0.5, 0.7], 0.2)
    tree = lnsum(0, sigma=np.linspace(0.2, 0.6, 5), corr=blocks, seed=2, progress=False)
    series = lnsum(np.zeros(6), sigma=0.5, corr=correlation.autoregressive(0.6))
    repaired = lnsum(0, sigma=0.3, corr=[[1, 0.9], [0.9001, 1]], repair=True)
    distributions = [tree, 2 * tree - 1, tree + series, repaired, tree(loc=1), series.to_db()]
    distributions += [ltsum([0, 1], df=4, sigma=0.2, corr=0.3), sinr_db([0, -10, -12], 6, noise_db=-20)]
    for d in distributions:
        d.median()
    return distributions, blocks, correlation.lags([0.4]), tree.gradient("cdf", 5.0)


def test_objects_since_format_2_open_whole():
    stored, fresh = pickle.loads((DATA / "format_2.pickle").read_bytes())[4], objects_since_format_2()
    for old, new in zip(stored[0], fresh[0], strict=True):
        assert_allclose(old.ppf([1e-4, 0.5, 0.9]), new.ppf([1e-4, 0.5, 0.9]), rtol=1e-7)
    assert [repr(d) for d in stored[0][:4]] == [repr(d) for d in fresh[0][:4]]
    assert (stored[0][0].labels, stored[0][6].df) == (tuple("abcde"), 4)
    assert_allclose([stored[0][3].repaired_by, stored[0][0].rvs()], [fresh[0][3].repaired_by, fresh[0][0].rvs()])
    for k in 1, 2:
        assert_allclose(stored[k].matrix(5), fresh[k].matrix(5))
    for field in "value", "mu", "sigma", "weights", "cov":
        assert_allclose(getattr(stored[3], field), getattr(fresh[3], field), rtol=1e-5)


@pytest.mark.parametrize("path", sorted(DATA.glob("format_*.pickle")), ids=lambda path: path.stem)
def test_stored_objects_open_whole(path):
    stored, fresh = pickle.loads(path.read_bytes()), stored_objects()
    for old, new in zip(stored[0], fresh[0], strict=True):
        assert_allclose(old.sf(X), new.sf(X), rtol=2 * getattr(new, "rtol", 1e-8))
    assert [repr(stored[0][k]) for k in (0, 2)] == [repr(fresh[0][k]) for k in (0, 2)]
    assert stored[0][0].labels == ("a", "b")
    assert_allclose(stored[0][0].rvs(size=3), fresh[0][0].rvs(size=3))
    assert_allclose([stored[1].value, stored[2].error_factor], [fresh[1].value, fresh[2].error_factor], rtol=1e-8)
    assert_allclose(
        [stored[3].aic, stored[3].distribution.mean()], [fresh[3].aic, fresh[3].distribution.mean()], rtol=1e-3
    )


@pytest.mark.parametrize("name", ["asian-12", "dense-12"])
def test_the_curve_is_kept_and_can_grow(name, monkeypatch):
    d = named(name)
    x = d.ppf(np.linspace(0.001, 0.999, 50))
    stored = pickle.dumps(d())
    assert len(stored) < 15_000
    assert pickle.loads(stored).ppf(1e-9) == d.ppf(1e-9)
    monkeypatch.delattr("lnsum_stats._curve.mesh.Mesh.refine")
    assert_array_equal(pickle.loads(stored).pdf(x), d.pdf(x))


@pytest.mark.parametrize("change", ["engine", "tolerance", "format"])
def test_a_curve_that_another_engine_or_tolerance_made_is_dropped(change):
    """The stored curve is that of another sum, so any use of it shows."""
    d, other = (lnsum([0, shift], sigma=[1, 0.5], corr=-0.3) for shift in (0, 1))
    expected, wrong = d.cdf(X), other.cdf(X)
    state = d.__getstate__() | {"curve": other.__getstate__()["curve"]}
    copy = lnsum.__new__(lnsum)
    copy.__setstate__(state)
    assert_array_equal(copy.cdf(X), wrong)
    if change == "format":
        del state["curve_key"]
    else:
        state["options"] |= {"method": "cmc", "rtol": None} if change == "engine" else {"rtol": 1e-6}
    copy.__setstate__(state)
    assert_allclose(copy.cdf(X[1:]), expected[1:], rtol=copy.rtol)


def test_equal_terms_are_stored_once():
    assert len(pickle.dumps(lnsum(np.zeros(100_000), sigma=1, corr=0.2))) < 8000  # mostly the random state


def test_a_later_format_is_refused():
    state = named("pair-iid").__getstate__()
    with pytest.raises(ValueError, match="format version 99"):
        lnsum.__new__(lnsum).__setstate__(state | {"format_version": 99})


if __name__ == "__main__":  # write the file for a new format version, under the oldest supported libraries
    with open(sys.argv[1], "xb") as file:
        pickle.dump((*stored_objects(), objects_since_format_2()), file, protocol=4)
