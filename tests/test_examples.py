"""Every script runs without a warning, and prints figures that agree with independent ones."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", text)]


def test_every_script_is_tested():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_quick_start(capsys):
    runpy.run_path(str(EXAMPLES / "quick_start.py"))
    _, exact, simulated = numbers(capsys.readouterr().out.splitlines()[0])
    assert 0.1212110 <= exact < 0.1212111  # Nagy's value
    assert_allclose(simulated, exact, atol=1e-3)


def test_dingec_hormann_tables(capsys):
    """Each estimate lies within four of its errors of the true value, and gains about the published factor."""
    runpy.run_path(str(EXAMPLES / "dingec_hormann_tables.py"))
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "[" in line]
    assert len(rows) == 17
    for first, *cells in rows:
        for value, percent, *factors in map(numbers, cells):
            assert_allclose(value, numbers(first)[1], rtol=0.005 + 4 * percent / 100)
            assert len(factors) < 2 or 0.5 < factors[0] / factors[1] < 2


def test_dask_book(tmp_path):
    pytest.importorskip("distributed")
    script = EXAMPLES / "dask_book.py"
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert "100% Completed" in run.stdout, run.stderr
    assert "AccuracyWarning" not in run.stderr
    draws = [one.rvs(size=200_000, random_state=0) for one in runpy.run_path(str(script))["make_book"]()]
    largest = max(sample.mean() - np.quantile(sample, 0.01) for sample in draws)
    assert_allclose(numbers(run.stdout.splitlines()[-1]), [24, 1, largest], rtol=0.02)
