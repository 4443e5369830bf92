"""The pickled form of a law: plain values and arrays, with no reference to the package's internal classes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._curve.law import Law
from .._kernels import Floats
from .._model.format_version import FORMAT_VERSION, check_version
from .._model.parameters import read_parameters
from .normal_law import normal_law

# Raise this when the layout of a panel changes, or a rule's values are corrected. Stored curves are then built again.
_CURVE_VERSION = 6


def _packed(vector: Floats) -> Floats:
    """A vector of equal entries keeps only its first."""
    return vector[:1].copy() if (vector == vector[0]).all() else vector


def _curve_key(law: Law) -> tuple[Any, ...]:
    """All that a curve depends on besides the parameters."""
    return _CURVE_VERSION, law.choice.name, str(law.engine), law.tolerance.rtol, law.tolerance.grading


def save(law: Law) -> dict[str, Any]:
    parameters = law.parameters
    if parameters.sigma is None:
        scatter: dict[str, Any] = {"cov": parameters.covariance.matrix}
    else:
        scatter = {"sigma": _packed(parameters.sigma), "corr": parameters.corr}
    return {
        "format_version": FORMAT_VERSION,
        "n_terms": len(parameters.mu),
        "parameters": {"mu": _packed(parameters.mu), "weights": _packed(parameters.weights), **scatter},
        "labels": parameters.labels,
        "options": {"method": law.method, "rtol": law.rtol, "workers": law.workers, "progress": law.progress.show},
        "curve": law.curve.save(),
        "curve_key": _curve_key(law),
    }


def load(state: dict[str, Any], make_law: Callable[..., Law] = normal_law) -> Law:
    """`make_law` takes the parameters and the options. A curve that today's law would not have built is dropped."""
    check_version(state)
    given = state["parameters"]
    parameters = read_parameters(**given | {"mu": np.broadcast_to(given["mu"], state["n_terms"])})
    law = make_law(replace(parameters, labels=state["labels"]), **state["options"])
    if state.get("curve_key") == _curve_key(law):
        law.curve.restore(state["curve"])
    return law
