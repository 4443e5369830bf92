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


def test_meeting_the_slopes_does_not_bow_a_far_tail_unnoticed():
    """The fit of degree 4 leaves a fifth degree out, which its slopes at the ends feel 25 times."""

    def far(u):
        ones, fifth = np.ones(len(u)), np.polynomial.Chebyshev([6.5, 1.6, 0, 0, 0, 6e-5])
        return Samples(u, fifth(u), fifth.deriv()(u), 4e-4 * ones, 4e-4 * ones, 0 * ones, ones)

    scheme, u = Scheme(5, 4, 0.4, is_free=True, is_noisy=True), np.linspace(-1, 1, 41)
    bent = fit_panel(scheme, far(scheme.nodes), Tolerance(1e-3)).meeting(far(u[[0, -1]]))
    found = bent.samples(u)
    miss = abs(found[1] - far(u).probit) * found[1]
    assert miss.max() < found[3].max() < 1e-3  # a panel reports its worst error
