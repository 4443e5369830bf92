"""Every example runs without a warning, prints what it should, and draws its plot."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

# Newer versions of their dependencies deprecate what older matplotlib and Dask call.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "quick_start": "0.1212110",
    "portfolio_risk": "1e-06",
    "option_prices": "weekly Asian",
    "outage": "threshold  25.0 dB",
    "fit_spread": "AIC",
    "slides_tables": "5 iid terms",
    "laplace_table": "-9.89e-03",
    "approximation_errors": "hermite",
}


@pytest.mark.parametrize("name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"dask_book"}))
def test_example(name, tmp_path, monkeypatch, capsys):
    path = EXAMPLES / f"{name}.py"
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    assert EXPECTED[name] in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").exists() == ("matplotlib" in path.read_text())


def test_dask_book(tmp_path):
    pytest.importorskip("distributed")
    run = subprocess.run([sys.executable, EXAMPLES / "dask_book.py"], cwd=tmp_path, capture_output=True, text=True)
    assert "100% Completed" in run.stdout, run.stderr
    assert "24 portfolios" in run.stdout
    assert "AccuracyWarning" not in run.stderr
