"""A book of portfolios, mapped over a Dask cluster. Each comes back with its curve, so later questions are instant."""

import numpy as np
from distributed import Client, LocalCluster, progress

from lnsum_stats import lnsum


def with_its_body_built(portfolio):
    portfolio.interval(0.9998)
    return portfolio


def make_book():
    rng = np.random.default_rng(0)
    return [lnsum.from_gbm(1, rng.uniform(0.1, 0.5, 4), 0, 1, corr=0.3, weights=rng.normal(1, 1, 4)) for _ in range(24)]


if __name__ == "__main__":
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        futures = client.map(with_its_body_built, make_book())
        progress(futures)
        book = client.gather(futures)
    at_risk = [portfolio.mean() - portfolio.ppf(0.01) for portfolio in book]
    print(f"\n{len(book)} portfolios; the largest 1% value-at-risk is {max(at_risk):.4f}")
