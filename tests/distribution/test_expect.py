"""`expect` is right, or warns, for whatever `lognorm.expect` takes."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from lnsum_stats import AccuracyWarning, lnsum

ONE, LOGNORM = lnsum([0.0], sigma=0.5), stats.lognorm(0.5)
SUMS = {
    "one": ONE,
    "asian": lnsum.from_gbm(100, 0.3, 0, np.arange(1, 13) / 12),
    "signed": lnsum([0, 0.2], sigma=[0.6, 0.3], corr=0.4, weights=[1, -1]),
    "folded": lnsum([0, 0, 0], sigma=[0.5, 1, 0.8], corr=np.outer([1, -1, -1], [1, -1, -1]), weights=[1, -1, 2]),
}


def mass(lo, hi):
    return LOGNORM.cdf(hi) - LOGNORM.cdf(lo) if hi < 1 else LOGNORM.sf(lo) - LOGNORM.sf(hi)


@pytest.mark.parametrize("seed", range(20))
def test_steps_against_lognorm(seed):
    """Each step is as high as it takes to count, wherever it lies."""
    rng = np.random.default_rng(seed)
    starts = np.exp(0.5 * rng.uniform(-7, 7, rng.integers(1, 5)))
    steps = [(lo, lo * rng.uniform(1.05, 2)) for lo in starts]
    heights = [rng.uniform(0.5, 2) / mass(*step) for step in steps]
    found = ONE.expect(lambda x: sum(h for h, (lo, hi) in zip(heights, steps, strict=True) if lo < x < hi))
    assert_allclose(found, sum(h * mass(*step) for h, step in zip(heights, steps, strict=True)), rtol=1e-8)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3))])
@pytest.mark.parametrize("d", SUMS.values(), ids=SUMS)
def test_strangles_against_stop_loss(d, seed):
    below, above = 10 ** np.random.default_rng(seed).uniform(-5, -1, 2)
    put, call = d.ppf(below), d.isf(above)
    expected = d.stop_loss(put, "lower") + d.stop_loss(call)
    assert_allclose(d.expect(lambda x: max(put - x, 0) + max(x - call, 0)), expected, rtol=1e-7)
    assert_allclose(d.expect(lambda x: float(x < put or x > call)), below + above, rtol=1e-7)


def test_a_strangle_on_an_asian_average():
    assert_allclose(SUMS["asian"].expect(lambda x: max(55 - x, 0) + max(x - 190, 0)), 0.004036, atol=5e-7)


@pytest.mark.parametrize(
    ("func", "expected"),
    [
        (np.poly1d([2.0]), 2),
        (lambda x: 0, 0),
        (lambda x: x**20, math.exp(50)),
        (lambda x: x > 1, 0.5),
        (lambda x: 1 < x < 1.001, mass(1, 1.001)),
        (lambda x: x > math.exp(10), special.ndtr(-20)),
        (lambda x: 1 + 1e24 * (x > math.exp(5)), 1 + 1e24 * special.ndtr(-10)),
        (lambda x: math.floor(10 * x), LOGNORM.sf(np.arange(1, 2000) / 10).sum()),
        (lambda x: math.log(abs(math.log(x))), math.log(0.5) - (np.euler_gamma + math.log(2)) / 2),
        (lambda x: np.array([x]), LOGNORM.mean()),
        (lambda x: x**1j, math.exp(-0.125)),
    ],
)
def test_functions(func, expected):
    assert_allclose(ONE.expect(func), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"weight": name, "wvar": frequency} for name in ("cos", "sin") for frequency in (2, 60)]
    + [{"weight": "cauchy", "wvar": pole} for pole in (1.2, 4)]
    + [{"weight": name, "wvar": (-0.8, 0.3)} for name in ("alg", "alg-loga", "alg-logb", "alg-log")]
    + [{"points": [1.5]}, {"full_output": 1, "limit": 10}, {"epsabs": 1e-12, "epsrel": 1e-10}, {"complex_func": True}],
    ids=str,
)
def test_options_of_quad(options):
    """The reference is one call of `quad`, since `lognorm.expect` moves an algebraic weight's poles."""
    peer = stats.lognorm(0.5, -0.5, 2)
    expected = integrate.quad(lambda x: x * peer.pdf(x), 0.5, 3, **options | {"epsabs": 1e-12, "limit": 200})[0]
    assert_allclose(ONE.expect(lb=0.5, ub=3, loc=-0.5, scale=2, **options), expected, rtol=1e-7, atol=1e-10)


def test_odd_arguments():
    assert np.isnan([ONE.expect(lb=np.nan), ONE.expect(ub=np.nan), ONE.expect(loc=np.nan), ONE.expect(scale=-1)]).all()
    assert_allclose(ONE.expect(lb=1, loc=np.uint8(3)), 3 + LOGNORM.mean())
    assert_allclose(ONE.expect(scale=np.float32(2)), 2 * LOGNORM.mean())
    assert_allclose(ONE.expect(lb=0.5, ub=3, weight="cos", wvar=2), -0.4582, atol=5e-5)
    assert_allclose(ONE.expect(lb=3, ub=0.5), LOGNORM.expect(lb=3, ub=0.5))
    with pytest.raises(TypeError, match="takes no `lower`"):
        ONE.expect(lower=1)
    with pytest.raises(TypeError, match="lb="):
        ONE.expect(math.sqrt, 0, 5)


def test_errors_of_the_function_reach_the_caller():
    with pytest.raises(ValueError, match=r"math domain|positive input"):
        ONE.expect(lambda x: math.log(x - 1))


@pytest.mark.parametrize("func", [math.exp, np.exp, lambda x: 1 / abs(x - 1.1), lambda x: abs(x - 1.1) ** -0.9])
def test_what_diverges_or_nearly_does_warns(func):
    with pytest.warns(AccuracyWarning):
        lnsum(0, sigma=0.3).expect(func)
