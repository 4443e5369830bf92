"""The columns of gradients in single precision, and their controls."""

import numpy as np
import pytest
from dense_sums import random_tree
from sampled_lines import derivatives_of, loose_chain, tilted_lines

from lnsum_stats._engines.lines.line_integral import total_over_blocks
from lnsum_stats._engines.sampling.shared_derivatives import DerivativeRun
from lnsum_stats._kernels import native

QUESTIONS = [(0, False), (1, False), (2, False), (3, False), (1, True), (2, True), (3, True)]


@pytest.mark.parametrize(("order", "pairs"), QUESTIONS)
@pytest.mark.parametrize(("given", "has_doubts"), [(random_tree(7), True), (loose_chain(70), False)])
def test_each_group_agrees_with_double_precision_and_every_root(given, has_doubts, order, pairs):
    lines, stream, maps = tilted_lines(given, [0.5, 1.2], shifted=has_doubts)
    question, points = derivatives_of(lines.model, order, pairs=pairs), stream.points(maps, range(4))
    sums, deferred = DerivativeRun(lines, question, 1e-3, 0)._sums_of(points, 2)
    assert 0 < deferred < points.size / 2 or not has_doubts
    sample = lines.sample(points)
    scale, exact = lines.exact_sums(np.vstack([sample.exponent, sample.log_weight, sample.scale]), question)
    scale, exact = total_over_blocks(scale.reshape(-1, 2), exact.reshape(-1, 2, exact.shape[-1]))
    exact = np.hstack((exact * np.exp(scale - lines.log_scale)[:, None]).reshape(2, len(sums), -1))
    assert (abs(sums[:, : exact.shape[1]] - exact) <= 1e-4 * abs(exact).max(axis=0)).all()


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("shifted", [False, True])
def test_the_controls_have_a_mean_of_zero(order, shifted):
    lines, stream, maps = tilted_lines(random_tree(2, widest=0.45), [0.5, 1], shifted=shifted)
    run = DerivativeRun(lines, derivatives_of(lines.model, order), 1e-3, 0)
    sums = run._sums_of(stream.points(maps, range(64)), 1)[0][:, run._columns : -native.CONTROLS]
    spread = sums.std(axis=0)
    assert np.count_nonzero(spread) == sums.shape[1] - 4  # but for the constant's
    assert (abs(sums.mean(axis=0)) <= 4 * spread / np.sqrt(len(sums))).all()
