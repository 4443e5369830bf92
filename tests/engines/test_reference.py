"""Density, tails and quantiles against true values, out to 1e-30."""

import numpy as np
import pytest
from sums import CASES, EXCHANGEABLE, named, smaller_tail, worst_error

from lnsum_stats import lnsum

EXACT = [name for name, case in CASES.items() if case["kind"] != "general"]
# `benchmarks/accuracy.py` runs every sum on both engines. These are the quick ones.
SAMPLED = ["g7-index-basket", "dense-12", "dense-8-signed", "sectors-6", "sectors-20", "long-short-10", "outage-7"]
SAMPLED += ["nagy-4-signed", "pair-opposed", "three-8dB", "exchangeable-10", "asian-50"]


@pytest.mark.parametrize("name", EXACT)
def test_convolution(name):
    d = named(name)
    assert d.method == "convolution"
    for point in CASES[name]["points"]:
        assert worst_error(d, point) < 1e-8 + point["error"], point


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_conditional_monte_carlo(name):
    d = named(name, method="cmc")
    for point in CASES[name]["points"]:
        tail = np.exp(smaller_tail(point)[1])
        allowed = 1e-4 if tail > 5e-4 else 1e-3 if tail > 5e-13 else 1e-2
        assert worst_error(d, point) < allowed + point["error"], point


def exchangeable(row):
    return lnsum(np.zeros(int(row["n"])), sigma=row["sigma"], corr=row["rho"])


@pytest.mark.slow
def test_default_cdf_agrees_with_dingec_and_hormann():
    rows = [row for row in EXCHANGEABLE if row["rho"] >= 0 or row["n"] * row["sigma"] < 10]  # six take seconds each
    misses = [(exchangeable(row).cdf(row["x"]) / row["cdf"] - 1) / row["rel_std_error"] for row in rows]
    assert np.abs(misses).max() < 4
    assert np.sqrt(np.mean(np.square(misses))) < 1.4


@pytest.mark.slow
def test_sampler_beats_dingec_and_hormann_at_a_third_of_their_evaluations():
    gains = []
    for row in EXCHANGEABLE:
        d = exchangeable(row)
        runs = [d.estimate(row["x"], method="cmc", n_samples=32768, rng=seed) for seed in range(6)]
        assert max(run.n_evaluations for run in runs) <= 32768
        gains.append(row["rel_std_error_at_10000_directions"] / np.std([run.log_value for run in runs], ddof=1))
    assert min(gains) > 1
    assert np.median(gains) > 5
