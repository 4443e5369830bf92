"""Every public method and argument of `rv_continuous`, on one term and on `scipy.stats.lognorm`."""

import inspect
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lnsum_stats import lnsum, lnsum_equicorr

S = 0.5
DATA = stats.lognorm.rvs(S, 1, 2, size=200, random_state=0)
X = [2.5, 3, np.float32(0.3), np.uint8(1), True, [], [[-np.inf, -1, 0], [1e-5, 1e3, np.inf]], np.nan, (1, 2)]
Q = [0.3, 0, 1, [], [[1e-200, 1 - 1e-9], [-0.1, 1.1]], np.nan]
PLACES = [
    ((), {}),
    ((-1.0, 2), {}),
    ((0.5,), {"scale": np.float32(3)}),
    ((), {"loc": np.reshape([0, 1], (2, 1, 1)), "scale": [[[2]], [[-1]]]}),
    ((), {"scale": 0}),
    ((), {"loc": np.nan}),
    ((), {"loc": np.inf}),
    ((), {"shift": 1}),
    ((0, 1), {"loc": 1}),
]


def each(name, values):
    return [((value,), {}) for value in values] + [((), {name: values[0]})]


PLAIN = [((), {})]
# Per method, the calls of the frozen distribution. Those of the other also have each of the `PLACES`.
CALLS = {
    **dict.fromkeys(["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"], each("x", X)),
    **dict.fromkeys(["ppf", "isf"], each("q", Q)),
    **dict.fromkeys(["mean", "var", "std", "median", "entropy", "support"], PLAIN),
    "interval": each("confidence", [0.9, 0, 1, [0.5, 0.99], 1.5, np.nan]),
    "moment": each("order", [2, 0, 1, 3, 4, -1, 1.5]),
    "stats": PLAIN + [((), {"moments": letters}) for letters in ("m", "k", "sv", "mvsk")],
    "rvs": [((), {"size": size, "random_state": 1}) for size in (None, 0, 3, (2, 2, 2), -1)],
}
EXPECT = [
    {},
    {"func": np.log1p, "lb": 0.5},
    {"func": np.square, "ub": 2, "conditional": True},
    {"lb": 3, "ub": 1},
    {"lb": 1, "ub": 1},
    {"lb": -5, "ub": 4, "full_output": 1, "limit": 100, "epsabs": 1e-12, "epsrel": 1e-10},
    {"lb": 0.5, "ub": 3, "weight": "sin", "wvar": 2},
    {"lb": 0.5, "ub": 3, "points": [1.0]},
]
FIT = [
    {},
    {"floc": 1},
    {"floc": None, "fscale": 2},
    {"loc": 0.5, "scale": 3},
    {"method": "MM"},
    {"optimizer": optimize.fmin_powell, "floc": 0},
    {"floc": 3},
    {"typo": 1},
]
PEERS = {"lnsum": (lnsum([0.0], sigma=S), ()), "equicorr": (lnsum_equicorr, (1, S, 0.0))}


def outcome(method, /, *args, **kwds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return method(*args, **kwds)
        except (TypeError, ValueError) as error:
            return error


def assert_same(ours, theirs, call, rtol=1e-8):
    if isinstance(theirs, Exception) or isinstance(ours, Exception):
        assert isinstance(ours, TypeError if isinstance(theirs, TypeError) else ValueError), (call, ours, theirs)
        assert isinstance(theirs, Exception), (call, ours, theirs)
        return
    assert (np.shape(ours), np.asarray(ours).dtype) == (np.shape(theirs), np.asarray(theirs).dtype), call
    assert [isinstance(ours, kind) for kind in (tuple, np.ndarray)] == [
        isinstance(theirs, kind) for kind in (tuple, np.ndarray)
    ], call
    assert_allclose(ours, theirs, rtol=rtol, err_msg=str(call))


@pytest.fixture(params=PEERS.values(), ids=PEERS)
def peer(request):
    return request.param


def test_every_method_is_driven():
    public = {name for name, member in inspect.getmembers(stats.rv_continuous, callable) if not name.startswith("_")}
    assert public == {*CALLS, "expect", "fit", "fit_loc_scale", "nnlf", "freeze"}


@pytest.mark.parametrize("name", CALLS)
def test_method(peer, name):
    d, shapes = peer
    for place, named in PLACES:
        frozen = outcome(d.freeze, *shapes, *place, **named), outcome(stats.lognorm.freeze, S, *place, **named)
        assert isinstance(frozen[0], type(frozen[1]))
        for args, kwds in CALLS[name]:
            call = name, args, kwds, place, named
            if not isinstance(frozen[1], Exception):
                assert_same(*(outcome(getattr(one, name), *args, **kwds) for one in frozen), call)
            if args or name in ("stats", "rvs") or not kwds:
                theirs = outcome(getattr(stats.lognorm, name), *args, S, *place, **kwds, **named)
                assert_same(outcome(getattr(d, name), *args, *shapes, *place, **kwds, **named), theirs, call)


@pytest.mark.parametrize("kwds", EXPECT, ids=str)
def test_expect(peer, kwds):
    d, shapes = peer
    for place in {}, {"loc": -0.5, "scale": 2}:
        theirs = stats.lognorm.expect(args=(S,), **place, **kwds)
        assert_same(d.expect(args=shapes, **place, **kwds), theirs, place, 1e-7)
        assert_same(d(*shapes, **place).expect(**kwds), theirs, place, 1e-7)


@pytest.mark.parametrize("kwds", FIT, ids=str)
def test_fit(kwds):
    """With its shape fixed, `lognorm` has the same parameters left."""
    theirs = outcome(stats.lognorm.fit, DATA, fs=S, **kwds)
    ours = outcome(PEERS["lnsum"][0].fit, DATA, **kwds)
    assert_same(ours, theirs if isinstance(theirs, Exception) else tuple(np.array(theirs[1:], float)), kwds, 1e-3)


def test_likelihood_and_moment_estimates(peer):
    d, shapes = peer
    assert_same(d.fit_loc_scale(DATA, *shapes), stats.lognorm.fit_loc_scale(DATA, S), "fit_loc_scale")
    for place in (0, 1), (1, 2), (3, 1), (0, -1):
        assert_same(d.nnlf((*shapes, *place), DATA), stats.lognorm.nnlf((S, *place), DATA), place)
