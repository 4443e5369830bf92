"""Imports go one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import lnsum_stats

LAYERS = ["_kernels", "_numerics", "_model", "_engines", "_curve", "_fitting", "_distribution"]


def imported_layers(source, package):
    """The first name below `lnsum_stats` of all that a module of `package` imports, in any spelling."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {(name + ".").split(".")[1] for name in names if name.split(".")[0] == "lnsum_stats"}


@pytest.mark.parametrize(
    "source",
    [
        "from .._curve.law import Law",
        "from .. import _curve",
        "import lnsum_stats._curve.law",
        "def f():\n    from lnsum_stats._curve import law",
    ],
)
def test_every_spelling_is_seen(source):
    assert imported_layers(source, "lnsum_stats._model") == {"_curve"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    root = Path(lnsum_stats.__file__).parent
    paths = sorted((root / layer).rglob("*.py"))
    assert paths
    for path in paths:
        found = imported_layers(path.read_text("utf-8"), ".".join(path.relative_to(root.parent).parts[:-1]))
        assert found <= set(LAYERS[: LAYERS.index(layer) + 1]), path
