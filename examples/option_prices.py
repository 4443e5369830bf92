"""Basket, spread and Asian calls. Each is a discounted stop-loss under the pricing drift."""

import matplotlib.pyplot as plt
import numpy as np

from lnsum_stats import lnsum

rate, expiry = 0.03, 1.0
underlyings = {
    "basket of three": lnsum.from_gbm(100, [0.2, 0.3, 0.45], rate, expiry, corr=0.4, weights=[0.5, 0.3, 0.2]),
    "spread": lnsum.from_gbm([110, 100], [0.35, 0.25], rate, expiry, corr=0.7, weights=[1, -1]),
    "weekly Asian": lnsum.from_gbm(100, 0.3, rate, times=np.arange(1, 53) / 52 * expiry),
}
discount = np.exp(-rate * expiry)

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for (name, d), plot in zip(underlyings.items(), axes, strict=True):
    forward, strikes = d.mean(), np.linspace(*d.interval(0.98), 40)
    print(f"{name:16} forward {forward:8.4f}  call at the forward {discount * d.stop_loss(forward):.7f}")
    plot.plot(strikes, discount * d.stop_loss(strikes), label="call")
    plot.plot(strikes, discount * d.stop_loss(strikes, tail="lower"), "--", label="put")
    plot.set(title=name, xlabel="strike")
axes[0].set(ylabel="price")
axes[0].legend()
figure.savefig("option_prices.png")
