"""Every example runs without a warning, prints what it should, and draws its plot."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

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
    "dask_book": "24 portfolios",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path):
    if path.stem == "dask_book" and not importlib.util.find_spec("distributed"):
        pytest.skip("Dask is optional")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    run = subprocess.run([sys.executable, path], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "AccuracyWarning" not in run.stderr
    assert "RuntimeWarning" not in run.stderr
    assert EXPECTED[path.stem] in run.stdout
    assert (tmp_path / f"{path.stem}.png").exists() == ("matplotlib" in path.read_text())
