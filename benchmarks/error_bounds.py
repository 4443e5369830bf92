"""Prints the coverage of `rel_error`, the errors of curves, and the gain over Dingec and Hormann's program."""

import warnings

import numpy as np
from scipy import special
from timing import dense_sums, sums, table_row

from lnsum_stats import AccuracyWarning, lnsum

SEEDS = range(1)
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


def against_exact(label, cases, **options):
    """For pairs of an exact distribution and probits: the smaller tail and the density, sampled."""
    covered = []
    for seed, (d, probits) in enumerate(cases):
        rough = lnsum(d.mu, cov=d.cov, weights=d.weights, method="cmc", **options)
        for probit in probits:
            log_tail, (kind, quantile) = special.log_ndtr(-abs(probit)), ("sf", d.isf) if probit > 0 else ("cdf", d.ppf)
            x = quantile(np.exp(log_tail))
            for name, truth in (kind, log_tail), ("pdf", d.logpdf(x)):
                found = rough.estimate(x, name, rng=seed)
                covered.append(abs(found.log_value - truth) <= found.rel_error)
    table_row(label, len(cases), len(covered), f"{np.mean(covered):.1%}")


def transition(n, sigma):
    """Independent terms, and probits around that at which one term alone is as likely a route as all together."""
    d, probits = lnsum(np.zeros(n), sigma=sigma), np.arange(3, 30, 0.1)
    alone = special.log_ndtr(-np.log(d.isf(special.ndtr(-probits)) - d.mean() * (1 - 1 / n)) / sigma) + np.log(n)
    return d, probits[np.argmax(alone - special.log_ndtr(-probits) > -3)] + np.array([-1.5, -0.7, 0, 0.7])


def curves(label, cases, **options):
    """Between the nodes too: the density against that of a far tighter deterministic engine."""
    misses, warned = [], 0
    for given in cases:
        exact, d = lnsum(**given, rtol=1e-8 if options.get("method") else 1e-10), lnsum(**given, **options)
        x = exact.ppf(special.ndtr(np.linspace(-3, 3, 601)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            density = d.pdf(x)
        warned += bool(caught)
        misses += [] if caught else [abs(density / exact.pdf(x) - 1).max() / d.rtol]
    table_row(f"{label}, {_arguments(options)}", len(cases), warned, f"{np.median(misses):.2f}", f"{max(misses):.2f}")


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
    trees = [dense_sums.random_tree(seed) for seed in range(60)]
    against_exact("random trees, `rtol=1e-3`", [(lnsum(**one), [-3, -2, -1, 1, 2, 3]) for one in trees], rtol=1e-3)
    far = [transition(n, sigma) for n in (6, 12, 24, 48) for sigma in (0.25, 0.35)]
    against_exact("across the change of mode, `rtol=1e-2`", far, rtol=1e-2)
    for n_samples in 2**12, 2**15:
        coverage(SMALLER, SEEDS, method="cmc", n_samples=n_samples)
    for method in "is", "cmc-opt":
        coverage(SMALLER, [0], method=method, n_samples=2**15)
    print()
    table_row("arguments", "sums", "warned", "median", "worst")
    table_row(*["---"] * 5)
    small = [sums.random_parameters("small", seed, signed=seed % 2, widest=1.2) for seed in range(30)]
    for options in {"rtol": 1e-8}, {"rtol": 1e-4}, {"method": "cmc"}:
        curves("2 to 4 terms", small, **options)
    curves("random trees", trees, method="cmc", rtol=1e-3)
    exchangeable()
