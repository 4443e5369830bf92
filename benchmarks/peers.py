"""The same work by other means: hand-written NumPy, QuantLib and OpenTURNS."""

import numpy as np
import openturns as ot
import QuantLib as ql
from scipy import special, stats

_BLOCK = 2048
_TODAY, _DAYS = ql.Date(1, 1, 2025), ql.Actual365Fixed()
ql.Settings.instance().evaluationDate = _TODAY
ot.Log.Show(ot.Log.NONE)  # it warns, at every call, that its tails may be inaccurate


def numpy_draws(size, mu, cov, weights):
    """In blocks, which is quicker than one large array."""
    rng, factor, rows = np.random.default_rng(0), np.linalg.cholesky(cov), 2**16 // len(mu)
    sizes = np.diff(np.append(np.arange(0, size, rows), size))
    return np.concatenate([np.exp(mu + rng.standard_normal((part, len(mu))) @ factor.T) @ weights for part in sizes])


def numpy_cmc(size, base, slope, loadings, x):
    """Mean tail and density over lines through antithetic Sobol points, for positive terms.

    It runs Newton's method on log S, in blocks that fit the cache.
    """
    sequence, totals = stats.qmc.Sobol(loadings.shape[1], seed=0), np.zeros(2)
    for _ in range(size // _BLOCK):
        half = special.ndtri(sequence.random(_BLOCK // 2).T + 2.0**-31)
        block = np.hstack([half, -half])
        exponents, t = base[:, None] + loadings @ block, np.zeros(block.shape[1])
        while True:
            terms = np.exp(exponents + np.outer(slope, t))
            total = terms.sum(axis=0)
            rate = slope @ terms / total
            step = np.log(x / total) / rate
            t += step
            if abs(step).max() < 1e-4:
                break
        totals += special.ndtr(t).sum(), (np.exp(-t * t / 2) / rate).sum() / (x * np.sqrt(2 * np.pi))
    return totals / size


def _process(spot, drift, volatility):
    dividends, interest = (ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAYS)) for rate in (-drift, 0.0))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), volatility, _DAYS))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), dividends, interest, surface)


def quantlib_basket(strike, effort, mu, cov, weights, *, with_deltas=False):
    """`effort` is the engine's lambda."""
    sigma = np.sqrt(np.diag(cov))
    processes = [_process(np.exp(m + s**2 / 2), 0.0, s) for m, s in zip(mu, sigma, strict=True)]
    corr = ql.Matrix((cov / np.outer(sigma, sigma)).tolist())
    engine = ql.ChoiBasketEngine(processes, corr, effort, 2**30, with_deltas)  # with no limit on its points

    def price(strike):
        payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike), weights.tolist())
        option = ql.BasketOption(payoff, ql.EuropeanExercise(_TODAY + 365))
        option.setPricingEngine(engine)
        return option.NPV()

    return np.array([price(one) for one in strike]) if isinstance(strike, np.ndarray) else price(strike)


def quantlib_asian(strike, effort, most_points, mu, cov, weights):
    """For equal weights and steps, each step a week."""
    step, dates = 7 / 365, [_TODAY + 7 * (k + 1) for k in range(len(mu))]
    process = _process(weights.sum(), (mu[0] + cov[0, 0] / 2) / step, np.sqrt(cov[0, 0] / step))
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    option.setPricingEngine(ql.ChoiAsianEngine(process, effort, most_points))
    return option.NPV()


def openturns_cdf(x, mu, cov, weights):
    terms = [ot.LogNormal(m, s) for m, s in zip(mu + np.log(weights), np.sqrt(np.diag(cov)), strict=True)]
    return np.ravel(sum(terms[1:], terms[0]).computeCDF(x[:, None]))
