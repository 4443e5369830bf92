"""The loops over trees, on every instruction set, against the dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lnsum_stats import correlation, lnsum
from lnsum_stats._kernels import native


@pytest.fixture(params=native.available_paths(), autouse=True)
def path(request):
    before = native.current_path()
    native.select_path(request.param)
    yield
    native.select_path(before)


def test_every_sweep_has_the_exact_moments():
    corr = correlation.blocks(np.arange(110) % 3, 0.5, 0.2).matrix()
    d = lnsum(0, sigma=np.linspace(0.1, 0.4, 110), corr=corr, weights=np.linspace(-1, 2, 110))
    means = d.weights * np.exp(np.diag(d.cov) / 2)
    assert_allclose(d.var(), means @ np.expm1(d.cov) @ means, rtol=1e-12)
    x = np.linspace(*d.interval(1 - 1e-9), 2001)
    assert_allclose((x - d.mean()) ** 2 @ d.pdf(x) * (x[1] - x[0]), d.var(), rtol=1e-6)
    halves = d.contributions(0.5, tail="lower") + d.contributions(0.5)
    assert_allclose(halves / 2, means, atol=1e-9)
    # Scaling a row and a column of the covariance is scaling that sigma.
    found = d.gradient("stop_loss", d.mean())
    assert_allclose(2 * (found.cov * d.cov).sum(axis=1), found.sigma * np.sqrt(np.diag(d.cov)), atol=1e-8)
    assert_allclose(d.log_laplace(1e-4j), -1e-4j * d.mean() - 5e-9 * d.var(), atol=1e-9)


def test_a_walk_has_the_exact_moments():
    d = lnsum.from_gbm(1, 0.3, 0.05, np.arange(1, 101) / 100)
    assert_allclose(d.expect(lambda x: (x - d.mean()) ** 2, lb=0.3, ub=3.5), d.var(), rtol=1e-7)
    assert_allclose(d.gradient("stop_loss", 1.1).mu.sum(), d.stop_loss(1.1) + 1.1 * d.sf(1.1), rtol=1e-7)


def test_a_child_before_its_parent_is_refused():
    with pytest.raises(ValueError, match="shapes"):
        native.sweep_tree(np.array([1, -1], np.intp), np.ones(2), np.ones((2, 1)), True)
