"""Inverting a transform, on laws whose transforms are closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from lnsum_stats._kernels import native
from lnsum_stats._numerics.fourier import Spectrum, Transforms


@pytest.mark.parametrize("kappa", [0, 1e-9, 0.7, np.pi, 4.4934094579, -31.9, 32.1, 500])
def test_moments_are_spherical_bessel_functions(kappa):
    n = np.arange(native.FILON_TERMS)
    found = native.fourier_moments(np.array([[0.0, 1.0, 0.0]]), np.array([kappa], float))[0, 0]
    assert_allclose(found, 2 * (-1j * np.copysign(1, kappa)) ** n * special.spherical_jn(n, abs(kappa)), atol=2e-15)


@pytest.mark.parametrize("shape", [12, 100])
def test_a_gamma_law(shape):
    def less_one(omega):
        return np.expm1(-shape * (np.log1p(omega**2) / 2 - 1j * np.arctan(omega)))[:, None]

    law = stats.gamma(shape)
    spectrum = Spectrum(Transforms(less_one, 1.0, np.ones(1), lambda _: 1.0, shape, law.isf(1e-16) - shape, 0.0), 1e-14)
    x = np.append(law.ppf([1e-9, 0.1, 0.6, 1 - 1e-9]), [1e5, 1e12])
    below = x * law.cdf(x) - shape * stats.gamma.cdf(x, shape + 1)
    exact = below + (shape - x) / 2, law.cdf(x) - 0.5, law.pdf(x), law.pdf(x) * ((shape - 1) / x - 1)
    assert spectrum.converged
    for (found, bound), true in zip(spectrum.invert(x, (-1, 0, 1, 2)), exact, strict=True):
        assert (abs(found[:, 0] - true) <= bound + 2e-13 * abs(true)).all()
        assert (bound[:4] < 1e-11).all()


def test_a_transform_that_never_vanishes_says_so():
    atom = Transforms(lambda omega: np.zeros((len(omega), 1), complex), 1.0, np.ones(1), lambda _: 1.0, 0.0, 1.0, 0.0)
    assert not Spectrum(atom, 1e-14).converged
