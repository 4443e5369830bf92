"""Imports go one way."""

import ast
from pathlib import Path

import lnsum_stats

LAYERS = ["_kernels", "_model", "_engines", "_curve", "_distribution"]


def test_each_layer_imports_only_those_below():
    root, edges = Path(lnsum_stats.__file__).parent, set()
    for path in root.glob("_*/**/*.py"):
        parts = path.relative_to(root).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                edges.add((LAYERS.index(parts[0]), LAYERS.index(node.module.split(".")[0])))
    assert len(edges) > len(LAYERS)
    assert all(importer > imported for importer, imported in edges)
