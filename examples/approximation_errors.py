"""The tail probability that each classical approximation gives, over the true one, through both tails."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from lnsum_stats import lnsum

NAMES = ["fenton-wilkinson", "schwartz-yeh", "reciprocal-gamma", "log-skew-normal", "hermite"]
sums = {
    "six interferers, 6 dB": lnsum.from_db(np.zeros(6), 6),
    "weekly Asian average, 30% volatility": lnsum.from_gbm(1, 0.3, 0, np.arange(1, 53) / 52),
}
probits, marks = np.linspace(-6, 6, 241), np.array([1e-9, 1e-6, 1e-3])
tails = stats.norm.sf(abs(probits))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for (title, d), plot in zip(sums.items(), axes, strict=True):
    x = np.where(probits < 0, d.ppf(tails), d.isf(tails))
    print(f"{title}: ratio at a tail of 1e-3, left and right")
    for name in NAMES:
        fitted = d.approximate(name)
        plot.semilogy(probits, np.where(probits < 0, fitted.cdf(x), fitted.sf(x)) / tails, label=name)
        print(f"  {name:17} {fitted.cdf(d.ppf(1e-3)) / 1e-3:7.3f} {fitted.sf(d.isf(1e-3)) / 1e-3:7.3f}")
    plot.axhline(1, color="black", linewidth=0.6)
    labels = ["1e-9", "1e-6", "1e-3"]
    plot.set_xticks([*stats.norm.ppf(marks), 0, *stats.norm.isf(marks)], [*labels, "median", *labels])
    plot.set(title=title, xlabel="true tail probability, left to right", ylim=(1e-3, 1e3))
axes[0].set(ylabel="approximate over true")
axes[1].legend(loc="upper center", fontsize="small")
figure.savefig("approximation_errors.png")
