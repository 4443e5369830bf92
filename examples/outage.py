"""Co-channel outage. P(signal < t x interference) is the cdf at zero of signal - t x interference."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from lnsum_stats import lnsum

interferers_db, signal_db, shadowing_db, corr = np.array([-92, -94, -95, -97, -99, -102]), -60, 6, 0.3


def outage(threshold_db):
    weights = np.append(1, np.full(6, -(10 ** (threshold_db / 10))))
    return lnsum.from_db(np.append(signal_db, interferers_db), shadowing_db, corr, weights=weights).cdf(0)


def fenton_wilkinson_outage(threshold_db):
    """The shared part of the shadowing cancels in the ratio, which leaves the signal independent of the rest."""
    own_db = shadowing_db * np.sqrt(1 - corr)
    fitted = lnsum.from_db(interferers_db, own_db).approximate("fenton-wilkinson")
    margin_db, spread_db = signal_db - 10 * np.log10(fitted.median()), 10 / np.log(10) * fitted.args[0]
    return stats.norm.cdf(threshold_db, margin_db, np.hypot(own_db, spread_db))


thresholds = np.arange(-15, 26, 2.5)
exact, approximate = np.array([outage(t) for t in thresholds]), fenton_wilkinson_outage(thresholds)
for row in zip(thresholds[::4], exact[::4], approximate[::4], strict=True):
    print("threshold {:5.1f} dB: outage {:.6e}, Fenton-Wilkinson {:.2e}".format(*row))

figure, plot = plt.subplots(figsize=(6, 3.4), layout="constrained")
plot.semilogy(thresholds, exact, label="exact")
plot.semilogy(thresholds, approximate, "--", label="Fenton-Wilkinson")
plot.set(xlabel="threshold on signal over interference, dB", ylabel="outage probability")
plot.legend()
figure.savefig("outage.png")
