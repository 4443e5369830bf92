"""The columns of gradients on shared lines, against exact engines."""

import numpy as np
import pytest
from dense_sums import random_tree
from numpy.testing import assert_allclose
from sampled_lines import at_probits, derivatives_of, loose_chain

from lnsum_stats import AccuracyWarning, correlation, lnsum
from lnsum_stats._engines.sampling import regression
from lnsum_stats._engines.sampling.shared_sampler import SharedSampler
from lnsum_stats._engines.tolerance import Tolerance


def error_against_exact(d, at, question, found):
    exact = d._law.engine.integrate(at, question, Tolerance(1e-6))
    sampled, exact = (one.sign * np.exp(one.log_value) for one in (found, exact))
    return (abs(sampled - exact) / question.sizes(exact))[:, 1:].max()


@pytest.mark.parametrize("order", range(3))
def test_many_loosely_tied_terms_need_few_lines(order):
    d = lnsum(**loose_chain(60))
    at, question = at_probits(d, [-2.0, -1.5]), derivatives_of(d._law.model, order)
    found = SharedSampler(d._law.model).integrate(at, question, Tolerance(1e-2))
    assert list(found.rule) == ["shared lines"] * 2
    assert found.evaluations.max() < 40_000
    assert error_against_exact(d, at, question, found) < 1e-2


def test_the_controls_of_its_rows_spare_a_pair_most_of_its_lines(monkeypatch):
    d = lnsum(**loose_chain(30))

    def lines_needed():
        question = derivatives_of(d._law.model, 1, pairs=True)
        return SharedSampler(d._law.model).integrate(at_probits(d, [0.5]), question, Tolerance(1e-2)).evaluations[0]

    with_controls = lines_needed()
    monkeypatch.setattr(regression, "residuals", lambda values, _: values)
    assert with_controls < lines_needed() / 2


def test_a_question_that_is_asked_again_goes_on_with_its_lines():
    d = lnsum(**random_tree(4))
    sampler, at = SharedSampler(d._law.model), at_probits(d, [1.0])
    question = derivatives_of(d._law.model, 2, pairs=True)
    first, same, finer = (sampler.integrate(at, question, Tolerance(rtol)) for rtol in (1e-1, 1e-1, 5e-3))
    assert first.evaluations[0] > 0 == same.evaluations[0]
    assert_allclose(same.log_value, first.log_value, rtol=0)
    assert error_against_exact(d, at, question, finer) < 5e-3 < first.error[:, 1:].max()


def test_terms_that_stand_out_in_a_remote_tail_get_lines_of_their_own():
    d = lnsum(np.cos(np.arange(8)) / 3, sigma=np.linspace(1, 1.2, 8), corr=0.1)
    for probit, rule in (3.0, "shared lines"), (4.3, "sampled lines"):
        at, question = at_probits(d, [probit]), derivatives_of(d._law.model, 1)
        found = SharedSampler(d._law.model).integrate(at, question, Tolerance(1e-2))
        assert list(found.rule) == [rule]
        assert error_against_exact(d, at, question, found) < 1e-2


def test_the_weight_of_a_faint_wide_term():
    given = {"sigma": [1.2, 0.1, 0.3, 0.4, 2.1, 2.3], "weights": [0.08, -1, 2, 2.4, 0.002, 0.001]}
    exact, sampled = (lnsum(0, corr=correlation.autoregressive(0.15), method=way, **given) for way in ("auto", "cmc"))
    expected, found = (d.gradient("stop_loss", exact.ppf(0.94)).weights for d in (exact, sampled))
    assert abs(found - expected).max() < 5e-3 * abs(expected).max()


def test_the_second_derivative_of_a_lopsided_sums_density_warns():
    d = lnsum(0, sigma=[0.2, 0.3, 0.3, 0.4, 0.3, 1.6], corr=0.2, weights=[3, 1, 1, 1, 1, 0.1], method="cmc", rtol=1e-3)
    assert np.isfinite(d.gradient("sf", 7.0).cov).all()
    found = d.gradient("logpdf", 7.0)
    with pytest.warns(AccuracyWarning, match="rough guide"):
        assert np.isfinite(found.cov).all()
