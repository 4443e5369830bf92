"""The bar appears when it should, and nowhere else."""

import io
import sys

import numpy as np
import pytest

from lnsum_stats import lnsum
from lnsum_stats._numerics import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("show", "stream", "patience", "is_shown"),
    [
        (None, Terminal, 0, True),
        (None, Terminal, 1e3, False),
        (None, io.StringIO, 0, False),
        (True, io.StringIO, 1e3, True),
        (False, Terminal, 0, False),
    ],
)
def test_who_sees_a_bar(show, stream, patience, is_shown, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream())
    d = lnsum(np.zeros(6), sigma=0.3, method="cmc", rtol=1e-3, progress=show)
    d.ppf(0.1), d.ppf(0.99)
    text = sys.stderr.getvalue()
    assert ("evaluations" in text) if is_shown else not text
    assert text.count("rtol=1e-02") == (is_shown and not patience)


def test_the_outermost_watcher_decides(capsys):
    with progress.Progress(False).watching(), progress.Progress(True).watching():
        progress.advance(1)
    progress.advance(1)
    assert not capsys.readouterr().err
