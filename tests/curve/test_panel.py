"""Fitting one panel, on data from a known function."""

import numpy as np
from numpy.testing import assert_allclose

from lnsum_stats._curve.panel import Samples, Scheme, fit_panel
from lnsum_stats._engines.tolerance import Tolerance

TOLERANCE = Tolerance(1e-4)


def samples(u, error=5e-5):
    ones = np.ones(len(u))
    return Samples(u, u + 0.1 * np.sin(u), 1 + 0.1 * np.cos(u), error * ones, error * ones, 0 * ones, ones)


def test_noise_that_a_high_degree_would_magnify_is_reported():
    high, low = (Scheme(9, degree, 0.4, is_free=True, is_noisy=True) for degree in (12, 9))
    data = samples(0.1 * high.nodes)
    assert fit_panel(high, data, TOLERANCE).errors[1].max() > 5 * TOLERANCE.rtol
    assert fit_panel(low, data, TOLERANCE).errors[1].max() < TOLERANCE.rtol


def test_a_panel_meets_its_ends_and_owns_up_to_the_tilt():
    scheme = Scheme(5, 8, 0.25, is_free=True)
    fit, ends = fit_panel(scheme, samples(0.05 * scheme.nodes), TOLERANCE), samples(np.array([-0.05, 0.05]))
    ends.probit[1] += 5e-5
    bent = fit.meeting(ends)
    assert_allclose(bent.samples(ends.u)[1:3], [ends.probit, ends.slope], rtol=1e-10)
    u = np.linspace(-0.05, 0.05, 41)
    tilt = abs(bent.samples(u)[2] / samples(u).slope - 1).max()
    assert TOLERANCE.rtol < tilt < 1.05 * bent.errors[1].max()
