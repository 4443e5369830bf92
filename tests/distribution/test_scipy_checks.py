"""The checks that scipy runs on its own distributions. `check_cmplx_deriv` needs complex x, and does not apply."""

import inspect

import numpy as np
import pytest
from scipy import stats
from scipy.stats.tests import common_tests, test_continuous_basic
from sums import named

from lnsum_stats import lnsum_equicorr

CHECKS = vars(common_tests) | vars(test_continuous_basic)
NAMES = """
    cdf_ppf sf_isf cdf_sf ppf_isf pdf pdf_logpdf pdf_logpdf_at_endpoints cdf_logcdf sf_logsf ppf_broadcast ppf_private
    named_args random_state_property pickling freezing entropy private_entropy entropy_vect_scale vecentropy
    retrieving_support edge_support meth_dtype ppf_dtype sample_meanvar_ distribution_rvs loc_scale normalization moment
    mean_expect var_expect skew_expect kurt_expect munp_expect
"""
DISTRIBUTIONS = {
    "convolution": lambda: (named("nagy-4-signed"), ()),
    "cmc": lambda: (named("nagy-4-signed", method="cmc"), ()),
    "positive-cmc": lambda: (named("asian-12", method="cmc"), ()),
    "equicorr": lambda: (lnsum_equicorr, (3, 0.3, 0.4)),
}


@pytest.fixture(scope="module", params=DISTRIBUTIONS)
def arguments(request):
    d, shapes = DISTRIBUTIONS[request.param]()
    rng = np.random.default_rng(7654565)
    sample, (m, v, s, k) = d.rvs(*shapes, size=500, random_state=rng), d.stats(*shapes, moments="mvsk")
    return {
        **dict.fromkeys(["distfn", "dist"], d),
        **dict.fromkeys(["arg", "args", "shape_args"], shapes),
        **dict.fromkeys(["msg", "distname"], request.param),
        **{"m": m, "v": v, "s": s, "k": k, "popmean": m, "popvar": v, "sample": sample, "rvs": sample, "rng": rng},
        **{"x": 0.5, "defaults": (0, 1), "meths": [d.pdf, d.logpdf, d.cdf, d.logcdf, d.logsf], "alpha": 0.01},
        "superclass": stats.rv_continuous,
    }


@pytest.mark.filterwarnings("ignore:invalid value encountered in log")  # scipy's own, for a negative scale
@pytest.mark.parametrize("name", NAMES.split())
def test_check(arguments, name):
    if name == "vecentropy" and arguments["args"]:
        pytest.skip("scipy runs this only without shapes")
    if name == "var_expect" and getattr(arguments["dist"], "rtol", 0) > 1e-7:
        pytest.skip("this check asks for 1e-7, beyond the default tolerance of sampling")
    if name == "distribution_rvs":
        arguments = arguments | {"dist": arguments["dist"](*arguments["args"]).cdf, "args": ()}
    check = CHECKS["check_" + name]
    check(**{parameter: arguments[parameter] for parameter in inspect.signature(check).parameters})
