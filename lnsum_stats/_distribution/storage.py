"""The pickled form of a law: plain values and arrays, with no reference to the package's internal classes."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._curve.law import Law
from .._kernels import Floats
from .._model.format_version import FORMAT_VERSION, check_version
from .._model.parameters import read_parameters


def _packed(vector: Floats) -> Floats:
    """A vector of equal entries keeps only its first."""
    return vector[:1].copy() if (vector == vector[0]).all() else vector


def save(law: Law) -> dict[str, Any]:
    parameters = law.parameters
    if parameters.sigma is None:
        scatter = {"cov": parameters.covariance.matrix}
    else:
        scatter = {"sigma": _packed(parameters.sigma), "corr": np.asarray(parameters.corr)}
    return {
        "format_version": FORMAT_VERSION,
        "n_terms": len(parameters.mu),
        "parameters": {"mu": _packed(parameters.mu), "weights": _packed(parameters.weights), **scatter},
        "labels": parameters.labels,
        "options": {"method": law.method, "rtol": law.rtol, "workers": law.workers},
        "curve": law.curve.save(),
    }


def load(state: dict[str, Any]) -> Law:
    check_version(state)
    given = state["parameters"]
    parameters = read_parameters(**given | {"mu": np.broadcast_to(given["mu"], state["n_terms"])})
    law = Law(replace(parameters, labels=state["labels"]), **state["options"])
    law.curve.restore(state["curve"])
    return law
