"""The packages that only one method needs."""

import importlib
from typing import Any


def import_extra(module: str, method: str, extra: str) -> Any:
    """Or an error that names the package, and the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"`{method}` needs {package}. Run `pip install {package}`, or install this package's `{extra}` extra.",
            name=package,
        ) from error
