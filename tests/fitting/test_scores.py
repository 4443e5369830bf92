"""Scores from a few nodes, against differences of each observation's log-likelihood."""

import numpy as np
import pytest
from scipy import stats

from lnsum_stats import correlation, lnsum, lnsum_equicorr
from lnsum_stats._distribution.fit_hooks import placed_law, read_observations
from lnsum_stats._fitting.likelihood import Likelihood

MODELS = {
    "every kind of parameter": (
        lambda mu, s, rho, w, loc, scale: lnsum([mu, 0], sigma=[s, 0.4], corr=rho, weights=[1, w])(loc, scale),
        [0.2, 0.7, 0.3, -0.8, 5, 2],
    ),
    "cov": (lambda a, b: lnsum([0, 0.5], cov=[[a, b], [b, 0.3]]), [0.2, -0.1]),
    "a weight of zero and a constant": (
        lambda w, c: lnsum([0, 0, 0], sigma=[0.5, 0.3, 0], corr=0.2, weights=[1, w**2 + w, c]),
        [0.0, 1.0],
    ),
    "a chain": (lambda s, rho: lnsum(np.zeros(5), sigma=s, corr=correlation.autoregressive(rho)), [0.5, 0.6]),
    "the family, in small units": (lambda s, rho, scale: lnsum_equicorr(3, s, rho, scale=scale), [0.8, 0.3, 1e-9]),
}


@pytest.mark.parametrize("name", MODELS)
def test_scores(name):
    model, x = MODELS[name][0], np.array(MODELS[name][1])
    calls, draws = [], model(*x).rvs(size=400, random_state=0)
    ends = np.sort(draws[340:].reshape(-1, 2))
    observations = read_observations(
        stats.CensoredData(draws[:300], left=draws[300:320], right=draws[320:340], interval=ends)
    )
    unbounded = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    likelihood = Likelihood(model, placed_law, observations, x, model(*x), unbounded)
    likelihood.at = calls.append
    found = likelihood.scores(likelihood.start).values
    assert not calls, "some scores came from differences"
    for score, step in zip(found, np.diag(1e-4 * np.where(x == 0, 1, x)), strict=True):
        expected = (observations.logs(model(*x + step)) - observations.logs(model(*x - step))) / (2 * step.sum())
        assert np.linalg.norm(score - expected) < 1e-3 * np.linalg.norm(expected)
