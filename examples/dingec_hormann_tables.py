"""The two tables of Dingec and Hormann (2018), beside the true values.

RE is a relative error in percent: as published, one standard error in the first table and a 95% bound in
the second. VRF is the factor by which an estimator reduces the variance per sample of the one before it.
The published factors are in brackets.
"""

import numpy as np
from scipy import stats

from lnsum_stats import lnsum


def with_standard_error(d, x, method, n_samples):
    found = d.estimate(x, method=method, n_samples=n_samples, rng=1)
    if found.rel_error < 0.1:
        return found.value, found.rel_error / stats.norm.ppf(0.995)
    # When a few draws dominate, the bound is far wider than a normal one, so measure the spread of batches.
    values = [d.estimate(x, method=method, n_samples=n_samples // 25, rng=seed).value for seed in range(25)]
    return np.mean(values), stats.sem(values) / np.mean(values)


def compare(d, x, methods, n_samples, multiple, published):
    values, errors = np.transpose([with_standard_error(d, x, method, n_samples) for method in methods])
    cells = [f"{value:9.2e} {100 * multiple * error:5.2f}" for value, error in zip(values, errors, strict=True)]
    for k, factor in enumerate(published, 1):
        cells[k] += f" {(errors[k - 1] / errors[k]) ** 2:5.1f} [{factor:>4}]"
    print(f"{x:7g} {d.cdf(x):10.4e}", *cells, sep=" |")


def heading(title, methods):
    print(f"\n{title}\n{'x':>7} {'true':>10} |{methods[0]:>9} {'RE':>5}", end="")
    print(*(f" |{method:>9} {'RE':>5} {'VRF':>5} {'':6}" for method in methods[1:]), sep="")


k, methods = np.arange(1, 11), ["is", "cmc-opt"]
unequal = lnsum(k - 10, sigma=np.sqrt(k))
heading("Ten independent terms, 1e6 samples", methods)
for x, factor in zip(10.0 ** -np.arange(7), [4.7, 5.2, 6.9, 14.0, 8.1, 11.4, 19.9], strict=True):
    compare(unequal, x, methods, 10**6, 1, [factor])

methods = ["cmc-opt", "cmc-is", "cmc-is-av", "cmc-ris"]
published = {
    5: {0.5: (17.6, 11.0), 0.4: (21.3, 11.0), 0.3: (25.9, 6.7), 0.2: (31.6, 10.7), 0.1: (51.0, 7.5)},
    10: {0.7: (11.1, 3.9), 0.6: (14.0, 4.9), 0.5: (17.9, 6.4), 0.4: (21.9, 8.6), 0.3: (31.3, 7.7)},
}
for n, rows in published.items():
    iid = lnsum(np.full(n, -np.log(n)), sigma=1)
    heading(f"{n} iid terms, 1e5 samples", methods)
    for x, factors in rows.items():
        compare(iid, x, methods, 10**5, 1.96, [*factors, "none"])
