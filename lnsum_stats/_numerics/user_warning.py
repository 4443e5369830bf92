"""Warnings that point at the user's own line."""

import sys
import warnings

_LIBRARIES = "lnsum_stats", "scipy", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the first frame outside this package and the libraries that call back into it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
