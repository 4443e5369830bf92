"""Compiled loops: arrays in, arrays out, no GIL."""

import importlib
import os
from pathlib import Path

try:
    importlib.import_module(".native", __name__)
except ModuleNotFoundError as error:
    if error.name != f"{__name__}.native":
        raise
    raise ImportError(
        f"lnsum_stats was imported from the source folder {Path(__file__).parents[1]}, whose kernels are not "
        "compiled. Run `pip install .` and start Python in another directory, or run `pip install -e .` "
        "to compile them in place."
    ) from None

from . import native
from .special import Floats, install_series, mills_ratio

__all__ = ["Floats", "mills_ratio", "native", "simd_path"]


def simd_path() -> str:
    """Name the instruction set on which the kernels run.

    The widest that the processor supports is chosen on import, unless the
    environment variable ``LNSUM_STATS_SIMD`` names another.

    Returns
    -------
    str
        ``"avx512"``, ``"avx2"`` or ``"baseline"``.
    """
    return native.current_path()


_requested = os.environ.get("LNSUM_STATS_SIMD") or native.available_paths()[-1]
if _requested not in native.available_paths():
    raise ImportError(f"LNSUM_STATS_SIMD is {_requested!r}, but this machine can run only {native.available_paths()}.")
native.select_path(_requested)
install_series()
