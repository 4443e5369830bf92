"""Table 1 of Laub's poster: relative errors of four ways to the Laplace transform. A star is an estimate of zero."""

import numpy as np

from lnsum_stats import lnsum

d = lnsum([0, 0], cov=[[1, 0.5], [0.5, 1]])
thetas = np.array([100, 2500, 5000, 7500, 10000])
true = d.laplace(thetas)

print(f"{'theta':8}", *(f"{theta:>10}" for theta in thetas))
print(f"{'true':8}", *(f"{value:10.3e}" for value in true))
for method in "approx", "crude", "is", "qmc":
    errors = d.laplace(thetas, method, n_samples=2**20, rng=0) / true - 1
    print(f"{method:8}", *(f"{error:10.2e}" if error > -0.999 else f"{'*':>10}" for error in errors))
print(f"{'I(theta)':8}", *(f"{factor:10.6f}" for factor in d.laplace_estimate(thetas).error_factor))
