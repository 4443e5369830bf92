"""Value-at-risk and expected shortfall of a long-short portfolio, and which positions carry them."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from lnsum_stats import lnsum

names = ["long utility", "long bank", "short bank", "short biotech"]
positions = np.array([60.0, 80.0, -50.0, -30.0])
corr = [[1, 0.4, 0.35, 0.1], [0.4, 1, 0.85, 0.25], [0.35, 0.85, 1, 0.3], [0.1, 0.25, 0.3, 1]]
value = lnsum.from_gbm(spot=1, volatility=[0.15, 0.3, 0.35, 0.7], drift=0.03, times=0.5, corr=corr, weights=positions)
today, normal = positions.sum(), stats.norm(value.mean(), value.std())

print("level    VaR  shortfall  normal VaR")
for q in 1e-2, 1e-3, 1e-6:
    losses = today - np.array([value.ppf(q), value.expected_shortfall(q, tail="lower"), normal.ppf(q)])
    print("{:.0e} {:6.1f} {:10.1f} {:11.1f}".format(q, *losses))
shares = positions - value.contributions(0.01, tail="lower")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
loss = np.linspace(0, 200, 300)
left.semilogy(loss, value.cdf(today - loss), label="exact")
left.semilogy(loss, normal.cdf(today - loss), "--", label="normal, same mean and variance")
left.set(xlabel="loss in six months", ylabel="probability of a larger loss", ylim=(1e-7, 1))
left.legend(loc="upper right")
right.barh(names, shares)
right.set(xlabel=f"share of the 1% expected shortfall of {shares.sum():.1f}")
figure.savefig("portfolio_risk.png")
