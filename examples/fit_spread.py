"""Recover the parameters of a spread from observations of the spread alone, and check the fit with a Q-Q plot."""

import matplotlib.pyplot as plt
from scipy import stats

from lnsum_stats import fit, lnsum


def spread(mu, sigma_long, sigma_short):
    return lnsum([mu, 0], sigma=[sigma_long, sigma_short], corr=0.5, weights=[1, -1])


true = 0.3, 0.6, 0.35
data = spread(*true).rvs(size=2000, random_state=0)
result = fit(spread, data, x0=[0, 1, 1], bounds=[(None, None), (0.01, 3), (0.01, 3)])
for row in zip(("mu", "sigma_long", "sigma_short"), result.params, result.standard_errors, true, strict=True):
    print("{:12} {:.3f} +- {:.3f}  (true {})".format(*row))
print(f"AIC {result.aic:.1f}")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for plot, name, law in zip(axes, ("fitted sum", "normal"), (result.distribution, stats.norm), strict=True):
    stats.probplot(data, dist=law, plot=plot)
    plot.set(title=f"against the {name}")
figure.savefig("fit_spread.png")
