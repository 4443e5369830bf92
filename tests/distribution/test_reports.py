"""Layers, allocations, decibels, summaries and plots."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sums import simulated_terms

from lnsum_stats import correlation, lnsum, sinr_db

BOOK = lnsum({"long": 0, "short": 0.2, "cash": 0}, sigma=[0.5, 0.3, 0], corr=0.4, weights=[2, -1, 3])
POWER = lnsum.from_db([0, -3], [6, 4], 0.3)


def test_layer_is_a_difference_of_stop_losses():
    start, width = np.array([[-50], [3], [12]]), np.array([0, 0.5, 40, 1e300, np.inf])
    assert_allclose(BOOK.layer(start, width), BOOK.stop_loss(start) - BOOK.stop_loss(start + width), 1e-7, 1e-15)
    assert_array_equal(BOOK.layer([-np.inf, np.inf, np.nan, 1], [2, 2, 2, np.nan]), [2, 0, np.nan, np.nan])
    assert_array_equal(POWER.layer(-5, [2, 5]), [2, 5])
    with pytest.raises(ValueError, match=r"`limit`.*width"):
        BOOK.layer(5, -1)


def test_a_thin_layer_keeps_its_digits():
    assert_allclose(lnsum(0, sigma=1).layer(50, 1e-9), 1e-9 * stats.lognorm.sf(50, 1), rtol=1e-8)


@pytest.mark.parametrize(("q", "tail"), [(0.9, "upper"), (0.1, "lower")])
def test_allocation_against_simulation(q, tail):
    terms, side = simulated_terms(BOOK, 400_000), 1 if tail == "upper" else -1
    total, table = terms.sum(axis=1), BOOK.allocation(q, tail=tail)
    assert list(table.index) == ["long", "short", "cash"]
    assert_allclose(table.contribution, terms[side * total > side * np.quantile(total, q)].mean(axis=0), rtol=0.01)
    alone = [term[side * term >= side * np.quantile(term, q)].mean() for term in terms.T]
    assert_allclose(table.standalone, alone, rtol=0.01)
    assert_allclose(table.share * BOOK.expected_shortfall(q, tail), table.contribution)
    assert_allclose(BOOK.allocation(q, "var").standalone, np.quantile(terms, q, axis=0), rtol=0.01)
    with pytest.raises(ValueError, match="`q` must be one probability"):
        BOOK.allocation(99)


def test_one_level_in_decibels_is_normal():
    level, normal, x = lnsum.from_db(-70, 8).to_db(), stats.norm(-70, 8), [-np.inf, -5000, -200, -75, 0, 5000]
    assert isinstance(level, type(normal))
    for name in "pdf", "cdf", "sf":
        assert_allclose(getattr(level, name)(x), getattr(normal, name)(x), rtol=1e-7)
    for name, args in ("ppf", [[0, 1e-9, 1]]), ("isf", [0.1]), ("moment", [5]), ("entropy", []), ("std", []):
        assert_allclose(getattr(level, name)(*args), getattr(normal, name)(*args), rtol=1e-7)
    assert_allclose(level.stats("mvsk"), [-70, 64, 0, 0], atol=1e-6)
    assert_allclose(level.expect(lb=-70, conditional=True), normal.expect(lb=-70, conditional=True))
    assert_allclose(level.rvs(3, random_state=1), normal.rvs(3, random_state=1))
    with pytest.raises(ValueError, match="positive sum"):
        BOOK.to_db()


@pytest.mark.parametrize("noise_db", [-np.inf, -90])
@pytest.mark.parametrize("corr", [None, 0.5, correlation.autoregressive(0.6)], ids=str)
def test_sinr_against_simulation(corr, noise_db):
    levels, sigmas, loads = [-70, -82, -85], [4, 6, 8], [1, 1, 0.5]
    powers = simulated_terms(lnsum.from_db(levels, sigmas, corr, weights=loads), 50_000)
    ratio = 10 * np.log10(powers[:, 0] / (powers[:, 1:].sum(axis=1) + 10 ** (noise_db / 10)))
    assert stats.kstest(ratio, sinr_db(levels, sigmas, corr, noise_db=noise_db, weights=loads).cdf).pvalue > 1e-3


def test_sinr_in_closed_form():
    assert_allclose(sinr_db([-70, -80, -np.inf], [6, 8, 8]).cdf(-40), stats.norm.cdf(-40, 10, 10), rtol=1e-7)
    assert_allclose(sinr_db(-70, 6, noise_db=-95).ppf(0.01), stats.norm.ppf(0.01, 25, 6), rtol=1e-7)
    assert_allclose(sinr_db([-70, -80], 6, 1, noise_db=-95).support(), [-np.inf, 10])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean_db": 0}, "neither an interferer nor noise"),
        ({"corr": 1}, "constant"),
        ({"corr": -0.9}, "repair=True"),
        ({"noise_db": [1, 2]}, "`noise_db`"),
        ({"noise_db": np.nan}, "`noise_db`"),
        ({"weights": [1, -1, 1]}, "`weights`"),
        ({"sigma_db": 40}, "`sigma_db`.*difference"),
    ],
)
def test_messages_of_sinr(changes, message):
    with pytest.raises(ValueError, match=message):
        sinr_db(**{"mean_db": [0, -10, -10], "sigma_db": 6} | changes)


def test_describe():
    summary, peer = lnsum({"<b>$1 & $2\n": 0}, sigma=0.5).describe(), stats.lognorm(0.5)
    rows = [summary[name] for name in ("mean", "std", "skewness", "excess kurtosis", "1%", "95%")]
    assert_allclose(rows, [peer.mean(), peer.std(), *peer.stats("sk"), *peer.ppf([0.01, 0.95])])
    assert (summary["method"], summary["rtol"]) == ("convolution", 1e-8)
    assert "'<b>$1 & $2\\n'" in str(summary)
    assert "&lt;b&gt;$1 &amp; $2" in summary._repr_html_()
    assert "<b>" not in summary._repr_html_()
    assert "and 988 more" in str(lnsum(np.zeros(1000), sigma=0.1).describe())


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["pdf", "cdf", "sf", "tails"])
def test_plot(ax, kind):
    d, data = POWER(1, 2), POWER.rvs(1, 2, size=500, random_state=0)
    assert d.plot(kind, ax=ax, data=data, approximation="fenton-wilkinson", label=r"$\undefined$") is ax
    for line, law in zip(ax.lines[-2:], [d, d.approximate("fenton-wilkinson")], strict=True):
        x, y = line.get_data()
        assert_allclose(y, np.minimum(law.cdf(x), law.sf(x)) if kind == "tails" else getattr(law, kind)(x))
    assert (ax.get_yscale() == "log") == (kind == "tails")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["data", r"$\undefined$", "fenton-wilkinson"]
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: POWER.plot("qq", ax=ax), "`kind`"),
        (lambda ax: POWER.plot(ax=ax, data=np.ones((3, 2))), "`data`"),
        (lambda ax: POWER.to_db().plot(ax=ax, approximation="hermite"), "decibels"),
    ],
)
def test_messages_of_plot(ax, call, message):
    with pytest.raises(ValueError, match=message):
        call(ax)


def test_a_missing_extra_is_named(monkeypatch):
    for module in "pandas", "matplotlib.pyplot":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="`allocation` needs pandas"):
        BOOK.allocation(0.9)
    with pytest.raises(ImportError, match="`plot` needs matplotlib"):
        BOOK.plot()
    assert BOOK.describe()["terms"] == 3
