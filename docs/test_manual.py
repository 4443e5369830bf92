"""Runs the code on the pages, in the README and in the docstrings, and compares what it prints.

A page's pictures are the figures that its code draws. To write them again, run this with SAVE_FIGURES=1.
"""

import doctest
import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import lnsum_stats

DOCS = Path(__file__).parent
PUBLIC = {name: getattr(lnsum_stats, name) for name in lnsum_stats.__all__}
NAMES = PUBLIC | {"np": np, "stats": stats}
PAGES = [
    page
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("[!_]*/*.md")), *sorted(DOCS.glob("*.md"))]
    if ">>>" in page.read_text("utf-8")
]
plt.rcParams.update({"figure.figsize": (6, 3.2), "figure.constrained_layout.use": True})


def assert_passes(tests):
    results = [doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test) for test in tests]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(DOCS.parent).as_posix())
def test_page(page, tmp_path):
    text = page.read_text("utf-8").replace("```", "")  # a closing fence ends the expected output
    plt.close("all")
    assert_passes([doctest.DocTestParser().get_doctest(text, NAMES, page.name, str(page), 0)])
    if figures := [plt.figure(number) for number in plt.get_fignums()]:
        for figure, link in zip(figures, re.findall(r"!\[.*\]\((.*)\)", text), strict=True):
            figure.savefig(page.parent / link if os.environ.get("SAVE_FIGURES") else tmp_path / "figure.png", dpi=90)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "lnsum_equicorr"] + ["lnsum_equicorr_gen"])
def test_docstrings(name):
    documented = getattr(lnsum_stats, name)
    tests = doctest.DocTestFinder().find(documented, module=False, globs=NAMES)
    if any(test.examples for test in tests):
        assert_passes(tests)
