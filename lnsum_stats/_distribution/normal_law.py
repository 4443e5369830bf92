"""Where the law of a sum of lognormals is handed its engines."""

from .._curve.law import Law
from .._engines.selection import choose_engine
from .._model.parameters import Parameters


def normal_law(
    parameters: Parameters,
    method: str = "auto",
    rtol: float | None = None,
    workers: int = 1,
    progress: bool | None = None,
) -> Law:
    """For normal logarithms, and options that have been checked."""
    return Law(parameters, method, rtol, workers, progress, choose=choose_engine)
