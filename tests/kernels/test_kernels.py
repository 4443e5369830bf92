"""The compiled loops: every instruction set against the others and against scipy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sums import named

import lnsum_stats
from lnsum_stats import lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.lines.line_integral import Lines
from lnsum_stats._kernels import native
from lnsum_stats._numerics import axis_map
from lnsum_stats._numerics.sobol import Stream


@pytest.fixture(params=native.available_paths())
def path(request):
    before = native.current_path()
    native.select_path(request.param)
    yield request.param
    native.select_path(before)


def through_every_kernel():
    values = []
    for name, method in ("four-mixed", "auto"), ("independent-signed", "auto"), ("outage-7", "cmc"):
        d = named(name, method=method)
        x = d.mean() + d.std() * np.array([-1.5, 0.1, 3])
        values += [d.estimate(x, kind, n_samples=8192).log_value for kind in ("sf", "pdf")]
        values.append(d.rvs(size=100, random_state=0) / d.std())
    d = named("asian-12")
    return np.concatenate([*values, d.logpdf([0.3, 1, 4]), d.logsf([0.3, 1, 4]), d.ppf([1e-20, 0.4])])


def test_paths_agree(path):
    assert lnsum_stats.simd_path() == path
    found = through_every_kernel()
    native.select_path("baseline")
    assert_allclose(found, through_every_kernel(), rtol=1e-9, atol=1e-9)


def test_exp_from_underflow_to_overflow(path):
    x = np.append(np.linspace(-750, 712, 10001), [-np.inf, 0.0])
    found = np.empty(len(x))
    native.exponential_sums(x[None], np.zeros(1), np.ones(1), found)
    with np.errstate(over="ignore"):
        assert_allclose(found, np.exp(x), rtol=5e-16, atol=5e-324)


def test_normal_tails_and_logarithm(path):
    x = np.exp(np.linspace(-700, 700, 2001))
    d, exact = lnsum(0, sigma=2), stats.lognorm(2)
    assert_allclose(d.logcdf(x), exact.logcdf(x), rtol=1e-10, atol=1e-300)
    assert_allclose(d.sf(x), exact.sf(x), rtol=1e-10, atol=1e-300)


def test_sobol_points_fill_every_stratum(path):
    points, log_weight = Stream.draw(np.random.default_rng(0), 40, 1).normals(axis_map.identity(40), range(8))
    size = points.shape[1] // 2  # the other half are mirror images
    counts = [np.bincount((special.ndtr(row) * size).astype(int), minlength=size) for row in points]
    assert (np.array(counts) == 2).all()
    assert_allclose(log_weight, 0, atol=1e-12)


def test_single_precision_normals_are_close_and_unbiased(path):
    stream, maps = Stream.draw(np.random.default_rng(0), 3, 1), np.tile([0.1, 0.9, 0.05, 0.2], (3, 1))
    rough, exact = (stream.points(maps, range(4096), accuracy=accuracy).as_arrays() for accuracy in (1e-6, 0))
    assert 0 < abs(rough[0] - exact[0]).max() < 2e-6
    assert_allclose(*((np.exp(weight) * np.exp(x[0]) * x[1] ** 2).mean() for x, weight in (rough, exact)), rtol=1e-7)


@pytest.mark.parametrize("accuracy", [1e-6, 1e-9, 1e-12])
def test_each_line_meets_its_accuracy(path, accuracy):
    rng = np.random.default_rng(0)
    for _ in range(150):
        n = rng.integers(1, 9)
        sign = np.where(np.arange(n) <= rng.integers(2 * n), 1.0, -1.0)
        slope = sign * np.exp(rng.uniform(-2, 0.5) + rng.choice([0, 0.1, 1]) * rng.normal(size=n).clip(-2, 1))
        exponents, root = rng.normal(size=(n, 64)) * rng.choice([0.1, 2]), rng.normal(size=64) * 2
        terms = np.exp(exponents + np.outer(slope, root))
        terms[0] += np.maximum(1 - sign @ terms, 0)
        terms /= sign @ terms  # so that each line crosses x = 1 at its root
        lines, logs = Lines(sign, np.zeros(n), slope, np.eye(n)), np.empty((1, 2, 64))
        points = np.log(terms) - np.outer(slope, root), np.zeros(64)
        lines.sums(points, Thresholds.at(np.ones(1), 0), np.zeros(1), Quantity.DENSITY, accuracy, logs)
        exact = stats.norm.logsf(root), stats.norm.logpdf(root) - np.log(sign * slope @ terms)
        assert_allclose(logs[0], exact, rtol=0, atol=accuracy)


def test_mirror_images_take_the_same_lines_as_given_points(path):
    rng = np.random.default_rng(0)
    lines = Lines(np.ones(5), rng.normal(size=7), rng.random(7), rng.normal(size=(7, 3)) / 2)
    points = Stream.draw(rng, 4, 2).points(np.tile([0.3, 0.9, 0, 0.2], (4, 1)), range(2, 5))
    question = Thresholds.at(np.array([9.0]), 0), np.zeros(1), Quantity.PARTIALS, 1e-12
    for made, given in zip(lines.sums(points, *question), lines.sums(points.as_arrays(), *question), strict=True):
        assert_allclose(made, given, rtol=1e-11)


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        native.exponential_sums(np.zeros((3, 2)), np.zeros(5), np.ones(2), np.empty(3))


def import_in(folder, **environment):
    command = [sys.executable, "-c", "import lnsum_stats; print(lnsum_stats.simd_path())"]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)


def test_environment_variable_chooses_the_path(tmp_path):
    assert import_in(tmp_path, LNSUM_STATS_SIMD="baseline").stdout.strip() == "baseline"
    assert "LNSUM_STATS_SIMD is 'mmx'" in import_in(tmp_path, LNSUM_STATS_SIMD="mmx").stderr


def test_uncompiled_source_says_what_to_do(tmp_path):
    source = Path(lnsum_stats.__file__).parent
    shutil.copytree(source, tmp_path / "lnsum_stats", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    command = [sys.executable, "-S", "-c", "import lnsum_stats"]  # -S keeps an editable install out of it
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert (
        "pip install" in subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stderr
    )
