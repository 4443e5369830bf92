"""Prints the coverage of `rel_error`, the errors of curves, and the gain over Dingec and Hormann's program."""

import itertools
import warnings

import numpy as np
from scipy import special
from timing import sums, table_row

from lnsum_stats import AccuracyWarning, lnsum

SEEDS = range(3)
SMALLER = [name for name, case in sums.CASES.items() if len(case["mu"]) <= 100]


def _arguments(options):
    return ", ".join(f"`{name}={value!r}`" for name, value in options.items())


def coverage(names, seeds, **options):
    """Over every reference point of these sums, for the smaller tail and the density."""
    covered = []
    for name in names:
        d = sums.named(name)
        for k, point in enumerate(sums.CASES[name]["points"]):
            truths = [sums.smaller_tail(point), ("pdf", point["logpdf"])][: 1 if options["method"] == "is" else 2]
            for kind, truth in truths:
                for seed in seeds:
                    found = d.estimate(point["x"], kind, rng=100 * seed + k, **options)
                    covered.append(abs(np.expm1(found.log_value - truth)) <= found.rel_error + point["error"])
    table_row(_arguments(options), len(names), len(covered), f"{np.mean(covered):.1%}")


def curves(kinds, count, **options):
    """Between the nodes too: the density of random sums, half of them signed, against a far tighter convolution."""
    misses = []
    for kind, seed in itertools.product(kinds, range(count)):
        given = sums.random_parameters(kind, seed, signed=seed % 2, widest=1.2)
        exact, d = lnsum(**given, rtol=1e-10), lnsum(**given, **options)
        x = exact.ppf(special.ndtr(np.linspace(-3, 3, 601)))
        misses.append(abs(d.pdf(x) / exact.pdf(x) - 1).max() / d.rtol)
    table_row(_arguments(options), len(misses), f"{np.median(misses):.2f}", f"{max(misses):.2f}")


def exchangeable():
    gains, misses = [], []
    for row in sums.EXCHANGEABLE:
        d = lnsum(np.zeros(int(row["n"])), sigma=row["sigma"], corr=row["rho"])
        logs = [d.estimate(row["x"], method="cmc", n_samples=32768, rng=seed).log_value for seed in range(30)]
        gains.append(row["rel_std_error_at_10000_directions"] / np.std(logs, ddof=1))
        misses.append(abs(d.cdf(row["x"]) / row["cdf"] - 1) / row["rel_std_error"])
    print(f"\nOn {len(gains)} exchangeable sums, the default cdf is within {max(misses):.1f} of their standard errors.")
    print(f"Theirs over ours: least {min(gains):.1f}, median {np.median(gains):.1f}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    table_row("arguments", "sums", "estimates", "covered")
    table_row(*["---"] * 4)
    coverage([name for name, case in sums.CASES.items() if case["kind"] != "general"], [0], method="convolution")
    coverage(["sectors-6", "sectors-20", "long-short-10", "outage-7", "dense-8-signed"], [1], method="auto")
    for n_samples in 2**12, 2**15:
        coverage(SMALLER, SEEDS, method="cmc", n_samples=n_samples)
    for method in "is", "cmc-opt":
        coverage(SMALLER, [0], method=method, n_samples=2**15)
    print()
    table_row("arguments", "sums", "median", "worst")
    table_row(*["---"] * 4)
    for options in {"rtol": 1e-8}, {"rtol": 1e-4}:
        curves(["small", "common-factor"], 30, **options)
    curves(["small"], 30, method="cmc")
    exchangeable()
