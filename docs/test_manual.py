"""Runs the code on the pages, in the README and in the docstrings, and compares what it prints."""

import doctest
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lnsum_stats

DOCS = Path(__file__).parent
PUBLIC = {name: getattr(lnsum_stats, name) for name in lnsum_stats.__all__}
NAMES = PUBLIC | {"np": np, "stats": stats}
PAGES = [page for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))] if ">>>" in page.read_text("utf-8")]


def assert_passes(tests):
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text("utf-8").replace("```", "")  # a closing fence ends the expected output
    assert_passes([doctest.DocTestParser().get_doctest(text, NAMES, page.name, str(page), 0)])


@pytest.mark.parametrize("documented", [lnsum_stats.lnsum, type(lnsum_stats.lnsum_equicorr), lnsum_stats.fit])
def test_docstrings(documented):
    assert_passes(doctest.DocTestFinder().find(documented, module=False, globs=NAMES))
