"""A tree's pairs from one batch of frequencies, against those from all."""

import numpy as np
import pytest
from dense_sums import random_tree

from lnsum_stats import correlation, lnsum
from lnsum_stats._engines.transform import pairs
from lnsum_stats._engines.transform.grids import Grids


@pytest.fixture
def sweeps(monkeypatch):
    """The calls of the kernel so far."""
    calls, sweep = [], Grids.sweep_pairs
    monkeypatch.setattr(Grids, "sweep_pairs", lambda *arguments: calls.append(1) or sweep(*arguments))
    return calls


def cov_of(given, of):
    d = lnsum(**given)
    return d.gradient(of, d.ppf([0.1, 0.8])).cov


def difference(found, expected):
    return (abs(found - expected).max(axis=(1, 2)) / abs(expected).max(axis=(1, 2))).max()


@pytest.mark.parametrize(("seed", "of"), [(0, "stop_loss"), (4, "logpdf"), (7, "sf")])
def test_one_batch_serves(seed, of, sweeps, monkeypatch):
    found = cov_of(random_tree(seed), of)
    assert len(sweeps) == 1
    monkeypatch.setattr(pairs, "_one_batch", lambda *_: [])
    assert difference(found, cov_of(random_tree(seed), of)) < 1e-8
    assert len(sweeps) > 2


def test_a_batch_that_fails_its_checks_gives_way_to_all(sweeps, monkeypatch):
    expected = cov_of(random_tree(4), "logpdf")
    monkeypatch.setattr(pairs, "_MOST_RANK", 4)
    monkeypatch.setattr(pairs, "_FINE", 1.0)
    assert difference(cov_of(random_tree(4), "logpdf"), expected) < 1e-8
    assert len(sweeps) > 3


def test_terms_that_are_all_alike_show_too_little():
    d = lnsum(np.zeros(12), sigma=0.7, corr=correlation.blocks(np.arange(12) // 4, 0.6, 0.2))
    found = d.gradient("sf", d.ppf(0.7))
    assert 2 * (found.cov * d.cov).sum(axis=1) == pytest.approx(0.7 * found.sigma, rel=1e-7)
