"""Sphinx configuration. The examples run once per build, and the pages show what they print and draw."""

import os
import subprocess
import sys
from pathlib import Path

import lnsum_stats

project = "lnsum_stats"
release = lnsum_stats.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_parser"]
exclude_patterns = ["_build", "generated"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 2


def run_examples(app):
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    environment = os.environ | {"MPLBACKEND": "Agg"}
    for example in sorted(Path(app.srcdir).parent.glob("examples/*.py")):
        if example.stem != "dask_book":  # the tests run it; a progress bar makes no page
            with (folder / f"{example.stem}.txt").open("w") as output:
                subprocess.run([sys.executable, example], cwd=folder, env=environment, stdout=output, check=True)


def setup(app):
    app.connect("builder-inited", lambda app: app.builder.name == "html" and run_examples(app))
