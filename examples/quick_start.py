"""Nagy's example: a long-short position in four correlated assets."""

import numpy as np

from lnsum_stats import lnsum, simd_path

d = lnsum(
    mu=[0.10, 0.08, 0.22, 0.07],
    sigma=[0.1, 0.2, 0.08, 0.1],
    weights=[-1.2, -0.8, 1.8, 0.3],
    corr=[[1, 0.4, 0.3, 0.5], [0.4, 1, -0.2, 0.2], [0.3, -0.2, 1, -0.1], [0.5, 0.2, -0.1, 1]],
)
x = np.linspace(-1, 1.5, 400)
draws = d.rvs(size=10**6, random_state=0)

print(f"P(S < 0)       {d.cdf(0):.8f}  (a million draws give {np.mean(draws < 0):.4f})")
print(f"P(S < -3)      {d.cdf(-3):.7e}")
print(f"1% quantile    {d.ppf(0.01):.8f}")
print(f"mode, roughly  {x[d.pdf(x).argmax()]:.2f}")
print("mean, variance, skewness, kurtosis:", np.round(d.stats("mvsk"), 6))
print(f"engine: {d.method}, on {simd_path()}")
