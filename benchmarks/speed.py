"""Prints the table of speed against peers. Arguments choose its parts by name."""

import sys
import time
from functools import partial

import numpy as np
import peers
from scipy import special, stats
from timing import race, sums, table_row

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.lines.frame import Frame
from lnsum_stats._engines.lines.limit_state import LimitState
from lnsum_stats._engines.lines.line_integral import total_over_blocks
from lnsum_stats._kernels import native
from lnsum_stats._numerics import axis_map
from lnsum_stats._numerics.sobol import Stream

TAIL_TO_TAIL = special.ndtr(np.linspace(special.ndtri(1e-6), -special.ndtri(1e-6), 200))


def report(work, peer, times, errors=("", "")):
    ratio = times[1] / times[0]
    sides = [f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms" for seconds in times]
    sides = [side if error == "" else f"{side}, {error:.0e}" for side, error in zip(sides, errors, strict=True)]
    table_row(work, sides[0], peer, sides[1], f"{ratio:.1f}" if ratio > 2 else f"{ratio:.2f}")


def error_at_reference_points(cdf, name):
    """The worst relative error of the smaller tail, down to 1e-6."""
    points = [point for point in sums.CASES[name]["points"] if sums.smaller_tail(point)[1] > np.log(9e-7)]
    found, true = cdf(np.array([point["x"] for point in points])), np.exp([point["logcdf"] for point in points])
    return (abs(found - true) / np.minimum(true, 1 - true)).max()


def warm():
    d, peer, q = sums.named("asian-250"), stats.lognorm, np.random.default_rng(0).random(10**6)
    x = d.ppf(q)
    for name, at in ("pdf", x), ("cdf", x), ("sf", x), ("ppf", q):
        ours, theirs = getattr(d, name), getattr(peer, name)
        for size, value in ("1e6 points", at), ("a scalar", at[0]):
            times = race(lambda f=ours, v=value: f(v), lambda f=theirs, v=value: f(v, 0.2), seconds=0.5)[0]
            report(f"warm `{name}`, {size}", "`lognorm`", times)


def density():
    given, x = sums.parameters("nagy-4-signed"), np.linspace(-1, 1.5, 400)
    edges = np.append(x, 2 * x[-1] - x[-2]) - (x[1] - x[0]) / 2
    times, results = race(
        lambda: lnsum(**given).pdf(x),
        lambda: np.histogram(peers.numpy_draws(6_000_000, **given), 400, edges[[0, -1]])[0] / (6e6 * (x[1] - x[0])),
    )
    true = lnsum(**given, rtol=1e-11).pdf(x)
    report("cold pdf at 400 points, Nagy's example", "6e6 draws", times, abs(results / true - 1).max(axis=1))


def cold():
    for name in "four-mixed", "interferers-18", "asian-50", "sectors-20":
        given = sums.parameters(name)
        d = lnsum(**given)
        x = d.ppf(TAIL_TO_TAIL)
        times, (_, draws) = race(
            lambda given=given, x=x: lnsum(**given).cdf(x),
            lambda given=given: np.sort(peers.numpy_draws(10**6, **given)),
        )
        errors = [error_at_reference_points(cdf, name) for cdf in (d.cdf, stats.ecdf(draws).cdf.evaluate)]
        report(f"cold cdf at 200 points, `{name}`", "1e6 draws, sorted", times, errors)


def basket():
    given = sums.parameters("g7-index-basket")
    times, found = race(lambda: lnsum(**given).stop_loss(100), lambda: peers.quantlib_basket(100, 10, **given))
    errors = abs(found / lnsum(**given, rtol=1e-11).stop_loss(100) - 1)
    report("cold `stop_loss`, `g7-index-basket`", "`ChoiBasketEngine`", times, errors)


def prices():
    """The peer gets the least effort that reaches 1e-8, and keeps its engine from one strike to the next."""
    cov = np.array([[0.09, 0.03], [0.03, 0.04]])
    pair = {"mu": np.log([110, 100]) - np.diag(cov) / 2, "cov": cov, "weights": np.array([1.0, -1.0])}
    for name, given, smile in (
        ("a two-asset spread", pair, np.linspace(0, 50, 101)),
        ("`crack-spread`", sums.parameters("crack-spread"), np.linspace(0, 20, 101)),
        ("`krekel-basket`", sums.parameters("krekel-basket"), np.linspace(50, 150, 101)),
    ):
        exact = lnsum(**given, rtol=1e-11)
        for work, k in ("one strike", smile[50]), ("101 strikes", smile):
            true = np.reshape([exact.stop_loss(one) for one in np.ravel(k)], np.shape(k))
            peer = partial(peers.quantlib_basket, k, **given)
            effort = next((e for e in (2, 3, 4, 6, 8, 10, 15, 20) if abs(peer(e) / true - 1).max() < 1e-8), 30)
            times, found = race(lambda given=given, k=k: lnsum(**given).stop_loss(k), partial(peer, effort))
            errors = [abs(each / true - 1).max() for each in found]
            report(f"cold `stop_loss`, {work} of {name}", "`ChoiBasketEngine`", times, errors)


def asian():
    given = sums.parameters("asian-50")
    true, effort, seconds = lnsum(**given, rtol=1e-11).stop_loss(1), 4.0, 0.0
    while seconds < 1:  # the peer's best within a few seconds
        effort, start = effort * 1.1, time.perf_counter()
        peers.quantlib_asian(1, effort, 2**30, **given)
        seconds = time.perf_counter() - start
    times, found = race(lambda: lnsum(**given).stop_loss(1), lambda: peers.quantlib_asian(1, effort, 2**30, **given))
    report("cold `stop_loss`, `asian-50`", "`ChoiAsianEngine`", times, abs(found / true - 1))


def iid():
    given = sums.parameters("iid-10")
    x = lnsum(**given).ppf(TAIL_TO_TAIL[::2])
    cdfs = lambda x: lnsum(**given).cdf(x), lambda x: peers.openturns_cdf(x, **given)
    times = race(*(lambda cdf=cdf: cdf(x) for cdf in cdfs))[0]
    errors = [error_at_reference_points(cdf, "iid-10") for cdf in cdfs]
    report("cold cdf at 100 points, `iid-10`", "OpenTURNS", times, errors)


def kernel():
    d, size = sums.named("sectors-20"), 2**16
    model, x = d._law.model, 0.7 * d.mean()
    at, origin = Thresholds.at(np.array([x]), np.inf), np.zeros(20)
    frame = Frame(LimitState.of(model, at), origin, model.cone.axis)
    lines = frame.lines(model, origin, all_roots=False)

    def compiled():
        stream = Stream.draw(np.random.default_rng(0), 19, replicates=1)
        points = stream.points(axis_map.identity(19), range(size // native.LANES), accuracy=1e-6)
        scale, total = total_over_blocks(*lines.sums(points, at, np.zeros(1), Quantity.DENSITY, 1e-6))
        return np.exp(scale[0]) * total[0] / size

    exponents = np.linspace(-5, 5, 2**13)
    for path in native.available_paths():
        native.select_path(path)
        times, results = race(compiled, lambda: peers.numpy_cmc(size, lines.base, lines.slope, lines.loadings, x))
        np.testing.assert_allclose(*results, rtol=2e-3)
        report(f"CMC kernel, 65,536 lines of `sectors-20`, {path}", "NumPy", times)
    # Finding a root takes at least two passes over the terms, so this understates the kernel's share.
    times = race(compiled, lambda: [np.exp(exponents) for _ in range(2 * size * 20 // len(exponents))])[0]
    report("the same, as a share of `exp` throughput", "`np.exp`, twice per term", times)


def workers():
    one, two = (sums.named("sectors-100", method="cmc", workers=count) for count in (1, 2))
    times, results = race(*(lambda d=d: d.estimate(d.mean(), n_samples=2**21) for d in (two, one)))
    assert results[0] == results[1]
    report("`workers=2`, identical bits", "`workers=1`", times)


def draws():
    for name in "nagy-4-signed", "sectors-100":
        given = sums.parameters(name)
        times = race(
            lambda given=given: lnsum(**given).rvs(size=10**6, random_state=np.random.default_rng(0)),
            lambda given=given: peers.numpy_draws(10**6, **given),
        )[0]
        report(f"1e6 `rvs`, `{name}`", "NumPy", times)


PARTS = {part.__name__: part for part in (warm, density, cold, basket, prices, asian, iid, kernel, workers, draws)}

if __name__ == "__main__":
    table_row("work", "time, error", "peer", "its time, error", "speed-up")
    table_row(*["---"] * 5)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
