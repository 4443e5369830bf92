"""Prices as people hold them give the result of a clean table."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lnsum_stats import lnsum

RETURNS = np.random.default_rng(0).multivariate_normal([0.001, 0, -0.001], 1e-4 * (np.eye(3) + 0.5), 80)
DATES = pd.bdate_range("2023-11-20", periods=80, name="Date")
CLEAN = pd.DataFrame(100 * np.exp(RETURNS.cumsum(axis=0)), DATES, ["A", "B", "C"]).round(4)


def from_csv(frame, written=None, **read):
    return pd.read_csv(io.StringIO(frame.to_csv(**written or {})), **read)


def test_the_value_of_todays_holdings():
    d = lnsum.from_prices(CLEAN, 10, weights={"C": 3, "A": 1, "B": -2})
    returns = np.log(CLEAN).diff().dropna()
    assert_allclose(d.mu, 10 * returns.mean())
    assert_allclose(d.cov, 10 * returns.cov())
    assert (d.labels, d.weights.tolist(), d.repaired_by) == (("A", "B", "C"), [1, -2, 3], 0.0)
    assert_allclose(lnsum.from_prices(CLEAN.to_numpy(), 2.5).cov, 2.5 * returns.cov())
    assert_allclose(lnsum.from_prices(CLEAN.A[::-1], 1).mu, returns.A.mean())


FORMATS = "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%a, %B %d, %Y", "%Y%m%d", "%Y-%m-%dT16:00:00-05:00"
FORMS = {
    "date column": from_csv,
    "date index": lambda prices: from_csv(prices, index_col=0),
    "parsed": lambda prices: from_csv(prices, parse_dates=[0]),
    "as text": lambda prices: from_csv(prices, dtype=str),
    "unnamed dates": lambda prices: from_csv(prices.rename_axis(None)),
    "row numbers": lambda prices: from_csv(prices.reset_index()),
    "shuffled": lambda prices: from_csv(prices.sample(frac=1, random_state=0)),
    "holidays": lambda prices: prices.asfreq("D"),
    "empty lines": lambda prices: pd.read_csv(io.StringIO(prices.to_csv().replace("\n", ",\n,,,,\n"))),
    "repeated row": lambda prices: pd.concat([prices, prices[-1:]]),
    "periods": lambda prices: prices.to_period("D"),
    "nullable": lambda prices: prices.asfreq("D").convert_dtypes(),
    "polars": lambda prices: pytest.importorskip("polars").read_csv(prices.to_csv().encode(), try_parse_dates=True),
    **{form: lambda prices, form=form: from_csv(prices, {"date_format": form}) for form in FORMATS},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms(form):
    clean = lnsum.from_prices(CLEAN, 5)
    for prices in CLEAN, CLEAN[::-1]:
        d = lnsum.from_prices(form(prices), 5)
        assert d.labels == clean.labels
        assert_allclose(np.vstack([d.mu, d.cov]), np.vstack([clean.mu, clean.cov]), rtol=1e-10)


def changed(row, column, value):
    prices = CLEAN.astype(object)
    prices.iloc[row, column] = value
    return prices


def test_gaps_and_a_late_listing_use_every_pair():
    prices = changed(slice(30), 2, np.nan).astype(float)
    prices.iloc[[5, 40, 41], 0] = np.nan
    d, returns = lnsum.from_prices(prices, 1), np.log(prices).diff()
    assert_allclose(d.mu, returns.mean())
    assert_allclose(d.cov, returns.corr() * np.outer(returns.std(), returns.std()))


def test_few_returns_are_counted_unless_they_have_no_weight():
    with pytest.warns(UserWarning, match="column 'C' of `prices` has only 7 returns, out of 79"):
        lnsum.from_prices(changed(slice(72), 2, None), 1)
    d = lnsum.from_prices(changed(slice(None), 2, None), 1, weights=[1, 1, 0])
    assert_array_equal(d.cov[:2, :2], lnsum.from_prices(CLEAN[["A", "B"]], 1).cov)


def test_a_constant_price_is_cash():
    assert_array_equal(lnsum.from_prices(CLEAN.assign(cash=1.0), 1).cov[3], 0)


def test_contradictory_pairs_are_repaired():
    path, gap = CLEAN.A.to_numpy(), np.full(80, np.nan)
    prices = np.block([[path, path, gap], [path, gap, path], [gap, path, 1e4 / path]]).T
    assert_allclose(lnsum.from_prices(prices, 1).repaired_by, 0.5, atol=0.1)
    with pytest.raises(ValueError, match="repair=True"):
        lnsum.from_prices(prices, 1, repair=False)


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (changed(3, 1, "n/a"), "'n/a' in column 'B', row 2023-11-23"),
        (from_csv(changed(3, 1, 0)), "0.0 in column 'B', row 2023-11-23"),
        (changed(3, 2, -5).to_numpy(), "-5 in column 2, row 3"),
        (changed(3, 2, np.inf), "inf in column 'C'"),
        (CLEAN.assign(name="x"), "'x' in column 'name'"),
        (changed(slice(None), 2, None), "column 'C' of `prices` has only 0 returns"),
        (pd.concat([CLEAN[:40].A, CLEAN[40:].B], axis=1, sort=True), "'A' and column 'B'.*0 returns in common"),
        (pd.concat([CLEAN, 2 * CLEAN[:1]]), "different rows for the date 2023-11-20"),
        (CLEAN[:3].set_axis(["01/03/2024", "02/02/2024", "03/01/2024"]), "the day or the month first"),
        (CLEAN[:3].set_axis(["2024-01-01", "2024-01-02", "total"]), "'total', which is not a date"),
        (CLEAN[:3].set_axis([*DATES[:2], pd.NaT]), "Row 2 of `prices` has prices but no date"),
        (from_csv(CLEAN, {"sep": ";"}), "`sep=';'`"),
        (CLEAN[:2], "2 rows"),
        (np.ones((3, 3, 3)), "a row per date"),
    ],
)
def test_messages(prices, message):
    with pytest.raises(ValueError, match=message):
        lnsum.from_prices(prices, 1)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, [1, 2], 1e9])
def test_messages_of_horizon(horizon):
    with pytest.raises(ValueError, match="`horizon`"):
        lnsum.from_prices(CLEAN, horizon)
