"""Calls that were meant otherwise, and life in a process: copies, seeds, forks and NumPy's error state."""

import copy
import inspect
import os
import pickle
import subprocess
import sys
import typing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lnsum_stats
from lnsum_stats import lnsum, lnsum_equicorr, sinr_db
from lnsum_stats._distribution import estimate, scipy_private, signatures
from lnsum_stats._engines import selection
from lnsum_stats._engines.transform import laplace

needs_new_infrastructure = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs scipy 1.15")
COPIES = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle": lambda d: pickle.loads(pickle.dumps(d))}


def pair(**options):
    return lnsum({"a": 0, "b": 0.2}, sigma=[0.3, 0.5], corr=0.4, **options)


def test_a_positional_size_warns_and_stays_loc():
    with pytest.warns(UserWarning, match=r"rvs\(size=1000\).*rvs\(loc=1000\)") as caught:
        assert pair().rvs(1000, random_state=1) == pair().rvs(loc=1000, random_state=1)
    assert caught[0].filename == __file__
    assert pair().rvs(1000, size=2).shape == pair()(1000).rvs(2).shape == (2,)


def test_a_volatility_per_time_warns_and_stays_assets():
    volatility, times = np.linspace(0.3, 0.25, 6), np.arange(1, 7) / 6
    with pytest.warns(UserWarning, match=r"from_forwards.*spot=\[100\] \* 6"):
        assert_allclose(lnsum.from_gbm(100, volatility, 0, times).mean(), 600)
    assert_allclose(lnsum.from_gbm([100] * 6, volatility, 0, times).mean(), 600)
    assert_allclose(lnsum.from_forwards(100, volatility, times).mean(), 100)


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda: lnsum.pdf(10, [0, 0], [1, 1]), r"lnsum\(mu, sigma=sigma\).pdf\(x\)"),
        (lambda: lnsum.rvs(size=3), r"lnsum\(mu, sigma=sigma\).rvs\(size="),
        (lambda: lnsum.stop_loss(k=1), r"\).stop_loss\(k\)"),
        (lambda: lnsum.fit([1.0, 2.0]), r"lnsum_stats.fit\(.*from_samples"),
        (lambda: lnsum([0, 0], [1, 1]), r"lnsum\(mu, sigma=sigma\)"),
        (lambda: lnsum([0, 0], sigma=1, scale=2), r"d\(loc=..., scale=...\)"),
    ],
)
def test_the_right_call_is_shown(call, shown):
    with pytest.raises(TypeError, match=shown):
        call()


def test_a_subclass_gets_public_arguments():
    class Book(lnsum):
        def __init__(self, mu, *, desk="none", **arguments):
            super().__init__(np.asarray(mu, float), **arguments)
            self.desk = desk

    book = Book.from_moments({"a": 1, "b": 2}, 0.3, desk="rates")
    assert (type(book), book.desk, book.labels, book(loc=1).dist.desk) == (Book, "rates", ("a", "b"), "rates")


@pytest.mark.parametrize("clone", COPIES.values(), ids=COPIES)
def test_copies_keep_attributes(clone):
    d = pair()
    d.name, d.badvalue, d.desk = "book", -1.0, ["rates"]
    for made in clone(d), clone(2 * d + 1), clone(d(1, 2)).dist:
        assert (made.name, made.ppf(2), made.std(scale=-1), made.desk) == ("book", -1, -1, ["rates"])


@pytest.mark.parametrize("clone", COPIES.values(), ids=COPIES)
def test_frozen_copies_draw_as_lognorms_do(clone):
    blob = pickle.dumps(lnsum_equicorr)
    assert pickle.loads(blob)(2, 0.5, 0.1).rvs() != pickle.loads(blob)(2, 0.5, 0.1).rvs()
    blob = pickle.dumps(pair())
    assert pickle.loads(blob)().rvs() != pickle.loads(blob)().rvs()
    ours, theirs = lnsum(0, sigma=0.5, seed=3), type(stats.lognorm)(a=0.0, name="lognorm", seed=3)
    assert_allclose(ours.rvs(), theirs.rvs(0.5))
    assert_allclose([clone(ours).rvs(), clone(ours)().rvs()], [clone(theirs).rvs(0.5), clone(theirs)(0.5).rvs()])


@pytest.mark.parametrize(
    "make",
    [
        lambda: pair()(1, 2),
        lambda: 1 - pair(),
        lambda: pair() - pair(),
        lambda: pair().to_db(),
        lambda: sinr_db([0, -3], 4),
    ],
    ids=["frozen", "affine", "difference", "decibels", "sinr"],
)
def test_wrappers_pickle_under_public_names(make):
    d = make()
    x = d.ppf([0.01, 0.6])
    blob = pickle.dumps(d)
    assert b"lnsum_stats._" not in blob
    assert b"format_version" in blob
    restored = pickle.loads(blob)
    assert type(restored) is type(d)
    assert_array_equal(restored.pdf(x), d.pdf(x))
    assert pickle.loads(pickle.dumps(d.describe())) == restored.describe()


def test_typed_choices_are_those_that_run():
    pairs = (signatures.Method, selection.METHODS), (signatures.Estimator, estimate.METHODS)
    for typed, choices in *pairs, (signatures.LaplaceMethod, laplace.METHODS):
        assert set(typing.get_args(typed)) == set(choices)


def test_warnings_pickle():
    assert str(pickle.loads(pickle.dumps(lnsum_stats.AccuracyWarning("text")))) == "text"


@pytest.mark.parametrize("name", lnsum_stats.__all__)
def test_source_can_be_found(name):
    public = getattr(lnsum_stats, name)
    if inspect.isclass(public):
        assert f"class {name}" in inspect.getsource(public)


def test_underflow_is_no_error():
    with np.errstate(all="raise"):
        d = lnsum(mu=[0, 0.2, 0], sigma=[0.3, 0.5, 0.4], corr=0.4, weights=[2, 1, -1])
        assert_allclose([d.cdf(0), d.stop_loss(3), d.expect()], [6.775483e-04, 0.192868, d.mean()], rtol=1e-5)
        assert lnsum_equicorr.cdf(1e-9, 3, 0.3, 0.2) == (1 + pair()).sf(1e30) == pair().to_db().pdf(-400) == 0
        assert 0 < lnsum_equicorr.cdf(3, 4, 0.3, -0.2) < pair().approximate("hermite").cdf(3)
        assert np.geterr()["under"] == "raise"


def run(program, folder):
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_cold_work_finishes_it(tmp_path):
    program = """if True:
        import os, signal, threading
        from lnsum_stats import lnsum
        from lnsum_stats._model.model import Model

        started, parent, cone = threading.Event(), os.getpid(), Model.cone.func
        def stall(model):
            if os.getpid() == parent and threading.current_thread().daemon:
                started.set()
                threading.Event().wait()
            return cone(model)
        Model.cone.func = stall

        d = lnsum([0, 0], sigma=[1, 0.5], corr=0.3)
        engine, integrate = type(d._law.engine), type(d._law.engine).integrate
        engine.integrate = lambda *args: (d._law.model.cone, integrate(*args))[1]
        vars(d._law.model).pop("cone", None)
        threading.Thread(target=d.cdf, args=(2,), daemon=True).start()
        assert started.wait(60)
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(not 0 < d.cdf(2) < 1)
        assert os.wait()[1] == 0
    """
    run(program, tmp_path)


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs affinity masks")
def test_all_workers_are_those_of_the_mask(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {1, 4, 5})
    assert repr(pair(workers=-1)).endswith("workers=3)")


@pytest.mark.slow
def test_moved_private_names_leave_the_import_alone(tmp_path):
    program = """if True:
        import sys, scipy.stats.sampling
        sys.modules["scipy.stats._distn_infrastructure"] = None
        from lnsum_stats import lnsum
        assert abs(lnsum(0, sigma=1)(scale=2).median() - 2) < 1e-8
    """
    run(program, tmp_path)


def test_a_parser_of_another_kind_is_left_to_scipy(monkeypatch):
    original = stats.rv_continuous._construct_argparser

    def with_more_state(self, **kwds):
        original(self, **kwds)
        self._parser_token = object()

    monkeypatch.setattr(stats.rv_continuous, "_construct_argparser", with_more_state)
    monkeypatch.setattr(scipy_private, "_STATES", {})
    assert pair()._parser_token is not pair()._parser_token


def test_shapes_of_the_family_may_be_lists():
    assert_allclose(lnsum_equicorr(2, 0.5, [0.1, 0.2]).cdf(2), [lnsum_equicorr.cdf(2, 2, 0.5, r) for r in (0.1, 0.2)])


@needs_new_infrastructure
def test_an_impossible_correlation_gives_nan():
    assert np.isnan(stats.make_distribution(lnsum_equicorr)(n=3, s=0.5, rho=-0.9).cdf(3))


@needs_new_infrastructure
def test_approximations_and_decibels_become_random_variables():
    for frozen in pair().approximate("hermite"), pair().approximate("log-skew-normal"), pair().to_db():
        unit = stats.make_distribution(frozen.dist)(**dict(zip(["skew", "s"], frozen.args, strict=False)))
        variable = frozen.kwds.get("scale", 1) * unit
        assert_allclose(
            [variable.cdf(2), variable.icdf(0.9), variable.mean()],
            [frozen.cdf(2), frozen.ppf(0.9), frozen.mean()],
            rtol=1e-6,
        )
