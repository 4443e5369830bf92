"""The loops over trees, on every instruction set, against the dense formulas."""

import numpy as np
import pytest
from forests import covariance
from numpy.testing import assert_allclose

from lnsum_stats import correlation, lnsum
from lnsum_stats._engines.transform.messages import Messages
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


def test_pairs_along_long_paths():
    """Two arms of 14 nodes join far from the centre, and the last stretch is hidden behind its leaves."""
    parent = np.r_[np.arange(-1, 43), 29, np.arange(44, 57), -1, np.arange(58, 77), np.arange(12)]
    parent[58] = 0
    slope = np.where(parent < 0, 0, 0.6 + 0.2 * np.cos(np.arange(90)))
    sigma, weights = 0.3 + 0.1 * np.sin(np.arange(78) ** 2), np.where(np.arange(78) % 5, 1, -1.5)
    cov = covariance(parent, slope, 1 - slope**2, np.arange(12, 90)) * np.outer(sigma, sigma)
    d = lnsum(0, cov=cov, weights=weights)
    x, means = d.mean() + d.std(), weights * np.exp(sigma**2 / 2)
    found = d.gradient("stop_loss", x)
    assert d.method == "convolution"
    assert_allclose(2 * (found.cov * cov).sum(axis=1), found.sigma * sigma, atol=1e-8)
    # The weight of a term moves the means by its covariances, so a row is a gradient in `mu`.
    for i in 31, 45, 65:
        row = means[i] * lnsum(cov[i], cov=cov, weights=weights).gradient("sf", x).mu + found.mu * np.eye(78)[i]
        assert_allclose(2 * found.cov[i], row, atol=1e-8)


@pytest.mark.parametrize("loadings", [[0.76, 0.82, 0.77, 0.75, 0.44], [0.8, 0.83, 0.15], [0.99, 0.87, 0.6]])
@pytest.mark.parametrize("depth", [16, 24])
def test_neighbouring_grids_do_not_alias_together(loadings, depth):
    n = len(loadings)
    corr = np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))
    model = lnsum(0, sigma=np.linspace(0.12, 0.35, n), corr=corr)._law.model
    coarse, fine = (Messages(model, model.tree.forest, one) for one in (depth, 35))
    found, expected = (one.grids.sweep(one._terms, np.geomspace(0.03, 100, 32), 1)[0] for one in (coarse, fine))
    assert_allclose(found, expected, rtol=0, atol=3 * np.exp(-depth))


def test_a_child_before_its_parent_is_refused():
    with pytest.raises(ValueError, match="shapes"):
        native.sweep_tree(np.array([1, -1], np.intp), np.ones(2), np.ones((2, 1)), True)
