"""Thresholds and shared lines for the tests of the sampler."""

from dataclasses import replace

import numpy as np
from scipy import special

from lnsum_stats import correlation, lnsum
from lnsum_stats._engines.base import Thresholds
from lnsum_stats._engines.derivatives import Derivatives
from lnsum_stats._engines.sampling.shared_lines import SharedLines, Shifts
from lnsum_stats._engines.sampling.trial import normal_proposal
from lnsum_stats._numerics import axis_map
from lnsum_stats._numerics.sobol import Stream


def at_probits(d, probits):
    return Thresholds.at(d.ppf(special.ndtr(probits)), d.median())


def tilted_lines(given, probits, *, shifted):
    """Along an arbitrary direction, so that some terms fall, and from a law that is neither centred nor round."""
    d = lnsum(**given)
    model, n = d._law.model, len(d.mu)
    direction = model.sign @ model.covariance.factor + np.cos(np.arange(n))
    direction /= np.linalg.norm(direction)
    proposal = normal_proposal(model, direction, direction + 0.1, np.linspace(-0.3, 0.3, n), model.sign)
    if shifted:
        proposal = replace(proposal, shifts=Shifts(np.array([0, 2]), np.ones(2), np.full(2, 0.2)))
    stream = Stream.draw(np.random.default_rng(0), proposal.n_axes)
    return SharedLines(model, proposal, at_probits(d, probits), 1e-6), stream, axis_map.identity(proposal.n_axes)


def derivatives_of(model, order, *, pairs=False):
    """With one variable outside the sum."""
    others = np.cos(np.arange(len(model.sign)))[None] / 4
    sigma = np.r_[1, model.covariance.sigma, np.linalg.norm(others @ model.covariance.factor)]
    return Derivatives(order, np.r_[-1, model.level, model.level[0]], others, sigma, model.level, pairs)


def loose_chain(n):
    return {"mu": np.cos(np.arange(n)) / 3, "sigma": 0.5, "corr": correlation.autoregressive(0.5)}
