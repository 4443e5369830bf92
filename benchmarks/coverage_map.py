"""Outage at 100 positions of a cell, from cold, against simulating each position with NumPy."""

import numpy as np
from timing import race, table_row

from lnsum_stats import sinr_db

SIGMA_DB, CORR, NOISE_DB, DRAWS = 8, 0.5, -95, 100_000
RING = 500 * np.exp(2j * np.pi * np.arange(6) / 6)
LAYOUTS = np.r_[0, RING], np.r_[0, RING, 2 * RING, RING + np.roll(RING, 1)]
POSITIONS = np.add.outer(np.linspace(-270, 270, 10), np.linspace(-270j, 270j, 10)).ravel()


def exact(levels):
    return sinr_db(levels, SIGMA_DB, CORR, noise_db=NOISE_DB).cdf(0)


def simulated(levels):
    normals = np.random.default_rng(0).standard_normal((len(levels) + 1, DRAWS))
    shadowing = SIGMA_DB * (np.sqrt(CORR) * normals[0] + np.sqrt(1 - CORR) * normals[1:])
    powers = np.exp((levels[:, None] + shadowing) * (np.log(10) / 10))
    return np.mean(powers[0] < powers[1:].sum(axis=0) + 10 ** (NOISE_DB / 10))


table_row("sites", "`sinr_db`, s", f"{DRAWS:,} draws each, s", "the draws' largest error")
table_row(*["---"] * 4)
for sites in LAYOUTS:
    means = 30 - 37.6 * np.log10(abs(POSITIONS[:, None] - sites))
    times, outages = race(*(lambda f=f, means=means: np.array([*map(f, means)]) for f in (exact, simulated)))
    table_row(len(sites), *(f"{seconds:.2f}" for seconds in times), f"{abs(outages[0] - outages[1]).max():.0e}")
