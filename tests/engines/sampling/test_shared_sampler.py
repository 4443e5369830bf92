"""One set of lines for a batch, against the exact engines and against the kernel in double precision."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from dense_sums import DENSE, dense_parameters, random_tree
from numpy.testing import assert_allclose, assert_array_equal
from sampled_lines import at_probits, tilted_lines
from scipy import special
from sums import worst_error

from lnsum_stats import AccuracyWarning, lnsum
from lnsum_stats._engines.base import Quantity, Thresholds
from lnsum_stats._engines.lines.direction import main_line
from lnsum_stats._engines.sampling import adaptation, controls, shared_run, shared_sampler, stopping
from lnsum_stats._engines.sampling.race import Race
from lnsum_stats._engines.sampling.shared_lines import SharedLines
from lnsum_stats._engines.sampling.shared_run import QuantityRun
from lnsum_stats._engines.sampling.shared_sampler import SharedSampler
from lnsum_stats._engines.sampling.trial import normal_proposal
from lnsum_stats._engines.tolerance import EXACT, Tolerance
from lnsum_stats._kernels import native


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("seed", [7, 8, 11])
def test_each_line_agrees_with_double_precision_and_every_root(seed, shifted):
    lines, stream, maps = tilted_lines(random_tree(seed), [0.5, 1, 1.6], shifted=shifted)
    sample = lines.sample(stream.points(maps, range(2)))
    assert sample.deferred < 0.5
    slow = lines._slowly(np.vstack([sample.exponent, sample.log_weight, sample.scale]).T, Quantity.DENSITY)
    # A line that lies wholly in the tail needs no root, so its density counts only in the mean.
    is_whole = slow[:, :1] > (1 - 2e-7) * np.exp(sample.log_weight - lines.log_scale)
    has_root = ~(is_whole & np.array([[False], [True]]))
    assert_allclose(sample.values[has_root], slow[has_root], rtol=2e-4, atol=1e-6 * sample.values.mean())
    assert_allclose(sample.values.mean(axis=2), slow.mean(axis=2), rtol=3e-6)


@pytest.mark.parametrize("shifted", [False, True])
def test_the_controls_have_the_stated_means(shifted):
    lines, stream, maps = tilted_lines(random_tree(2, widest=0.45), [1], shifted=shifted)
    sums, _ = lines.sums(stream.points(maps, range(2048)), Quantity.TAIL, 16, with_controls=True)
    found = sums[:, -native.CONTROLS :].mean(axis=0) / (16 * native.LANES)
    assert_allclose(found, lines.controls.means(), atol=0.01, rtol=0.01)


@pytest.mark.parametrize("quantity", list(Quantity))
@pytest.mark.parametrize(("seed", "side"), [(3, -1), (6, 1)])
def test_every_quantity_against_the_tree(seed, side, quantity):
    d = lnsum(**random_tree(seed))
    at = at_probits(d, np.sort(side * np.array([1.3, 1.9, 2.4])))
    found = SharedSampler(d._law.model).integrate(at, quantity, Tolerance(1e-3))
    assert list(found.rule) == ["shared lines"] * 3
    assert found.is_shared.all()
    exact = np.exp(d._law.engine.integrate(at, quantity, EXACT).log_value)
    assert (abs(np.exp(found.log_value) - exact) / quantity.sizes(exact))[:, quantity.needed].max() < 1e-3


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 3e-4])
def test_where_one_term_makes_the_tail_the_modes_of_the_others_still_count(rtol):
    d = lnsum(**random_tree(1074, widest=2))
    at = at_probits(d, [3.8])
    found = SharedSampler(d._law.model).integrate(at, Quantity.DENSITY, Tolerance(rtol))
    assert_allclose(found.log_value, d._law.engine.integrate(at, Quantity.DENSITY, EXACT).log_value, atol=rtol, rtol=0)


def test_a_tail_that_a_faint_wide_term_makes_gets_lines_of_its_own():
    d = lnsum(0, sigma=[0.3, 0.4, 0.5, 0.3, 0.4, 0.5, 3.6], corr=0.1, weights=[1] * 6 + [1e-5])
    at = at_probits(d, [3.8])
    found = SharedSampler(d._law.model).integrate(at, Quantity.DENSITY, Tolerance(1e-3))
    assert found.evaluations[0] < 2e6
    assert_allclose(found.log_value, d._law.engine.integrate(at, Quantity.DENSITY, EXACT).log_value, atol=1e-3, rtol=0)


def six_terms_run(widening, **changes):
    """On the tail of 1e-2, for lines along the diagonal."""
    d = lnsum(np.zeros(6), sigma=0.4, corr=0.3)
    model = d._law.model
    direction = model.sign @ model.covariance.factor
    direction /= np.linalg.norm(direction)
    proposal = normal_proposal(model, direction, 2.3 * direction, np.zeros(6), model.sign)
    proposal = replace(proposal, scale=widening * proposal.scale, **changes)
    return QuantityRun(SharedLines(model, proposal, Thresholds.at(d.isf([0.01]), 0.0), 1e-6), Quantity.TAIL, 1e-4, 0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_race_goes_on_with_the_better_lines(order):
    good, bad = six_terms_run(1.1), six_terms_run(0.5)
    found = Race([good, bad][::order]).until(Tolerance(2e-5), 1e10, map)
    assert found.converged.all()
    assert abs(found.log_value[0, 0] - np.log(0.01)) < found.error[0, 0] < 2e-5
    assert bad.blocks <= 64
    assert found.log_value[0, 0] == pytest.approx(good.log_tail[0], abs=1e-12)


def test_a_lattice_beats_sobol_points_on_a_few_wide_axes():
    lattice, sobol = six_terms_run(1.9, is_lattice=True), six_terms_run(1.9)
    for run in lattice, sobol:
        run.advance(256, map)
        assert abs(run.log_tail[0] - np.log(0.01)) < run.error[0]
    assert lattice.error[0] < sobol.error[0] / 3


def error_of_a_run(d, probit):
    """Of a fixed number of lines from the first proposal. The true tail lies within it."""
    model, at = d._law.model, at_probits(d, [probit])
    levels = SharedSampler(model)._levels
    chosen = adaptation.Adaptation(model, levels, at, main_line(model, levels, at), Tolerance(1e-4), 0)
    run = QuantityRun(SharedLines(model, next(chosen.proposals()), at, 1e-6), Quantity.DENSITY, 1e-6, 0)
    run.advance(256, map)
    assert abs(run.log_tail[0] - special.log_ndtr(-abs(probit))) < run.error[0]
    return run.error[0]


@pytest.mark.parametrize(("seed", "probit"), [(5, 1.8), (13, -2.0), (28, 2.3)])
def test_balanced_lines_leave_the_controls_less_error(seed, probit, monkeypatch):
    d = lnsum(**random_tree(seed))
    with_balance = error_of_a_run(d, probit)
    monkeypatch.setattr(adaptation, "balanced", lambda trial, *_: trial.lines.proposal)
    assert with_balance < 0.7 * error_of_a_run(d, probit)


def test_steep_terms_do_not_spoil_the_controls(monkeypatch):
    d = lnsum(**random_tree(500, widest=6))
    held_down = error_of_a_run(d, -2.0)
    monkeypatch.setattr(controls, "_MOST_SHARES", np.inf)
    assert held_down < 0.8 * error_of_a_run(d, -2.0)


@pytest.mark.parametrize("seed", [7, 15])
def test_controls_take_out_most_of_the_error_of_a_signed_sum(seed, monkeypatch):
    d = lnsum(**random_tree(seed))
    with_controls = error_of_a_run(d, 1.0)
    monkeypatch.setattr(shared_run, "_CONTROL_GAIN", np.inf)
    assert with_controls < error_of_a_run(d, 1.0) / 3


def test_a_long_run_grows_little_more_than_it_must():
    lines = tilted_lines(random_tree(2), [1], shifted=False)[0]
    whole, stepped = (QuantityRun(lines, Quantity.TAIL, 1e-6, 0) for _ in range(2))
    stepped.advance(256, map)
    assert [stepped.next_size(growth) for growth in (1.01, 1.2, 1.9, 9)] == [288, 320, 512, 1024]
    for size in 288, 352:
        stepped.advance(size, map)
    whole.advance(352, map)
    assert_allclose(stepped.log_tail, whole.log_tail, atol=1e-6)


@pytest.mark.slow
def test_bounds_cover_the_truth_with_control_variates():
    misses = []
    for seed in range(24):
        d = lnsum(**random_tree(seed, widest=0.8))
        for probit in -2.3, -1, 0.1, 1, 2.3:
            at = at_probits(d, [probit])
            found = SharedSampler(d._law.model, seed=seed).integrate(at, Quantity.DENSITY, Tolerance(1e-3))
            exact = d._law.engine.integrate(at, Quantity.DENSITY, EXACT)
            misses.append(abs(found.log_value - exact.log_value) / found.error)
    assert np.mean(np.array(misses) > 1) < 0.025
    assert np.sqrt(np.mean(np.square(misses))) < 0.38  # a true bound of 3.5 standard errors gives about 0.3


@pytest.mark.parametrize(("seed", "probit"), [(7, -2), (46, -2), (76, -3)])
def test_bounds_hold_where_the_controls_have_mass_that_a_short_run_misses(seed, probit):
    d = lnsum(**random_tree(seed))
    at, truth = at_probits(d, [probit]), special.log_ndtr(probit)
    runs = [SharedSampler(d._law.model, seed=k).integrate(at, Quantity.TAIL, Tolerance(1e-3)) for k in range(6)]
    assert np.sqrt(np.mean([((run.log_value[0, 0] - truth) / run.error[0, 0]) ** 2 for run in runs])) < 0.6


@pytest.mark.parametrize("probit", [3.6, 4.4])
def test_bounds_allow_for_ridges_too_small_to_be_sampled(probit):
    d = lnsum(**random_tree(404))
    at, truth = at_probits(d, [probit]), special.log_ndtr(-probit)
    runs = [SharedSampler(d._law.model, seed=k).integrate(at, Quantity.DENSITY, Tolerance(1e-3)) for k in range(6)]
    assert max(abs(run.log_value[0, 0] - truth) / run.error[0, 0] for run in runs) < 1


@pytest.mark.parametrize(("weight", "sigma"), [(1e-4, 2.2), (1e-2, 1.2)])
def test_a_rare_jump_of_one_small_term_is_seen(weight, sigma):
    d = lnsum(0, sigma=[0.1] * 11 + [sigma], weights=[1] * 11 + [weight], corr=0.0)
    at = at_probits(d, [3.0])
    found = SharedSampler(d._law.model).integrate(at, Quantity.TAIL, Tolerance(1e-3))
    assert abs(found.log_value[0, 0] - special.log_ndtr(-3.0)) < found.error[0, 0] < 1e-3


@pytest.mark.parametrize(("n", "sigma", "x"), [(60, 0.25, 97), (20, 0.3, 43.9), (20, 0.3, 36.4)])
def test_the_bound_holds_between_the_mode_of_all_terms_and_the_modes_of_one(n, sigma, x):
    d = lnsum(np.zeros(n), sigma=sigma)
    at = Thresholds.at(np.array([float(x)]), 0.0)
    found = SharedSampler(d._law.model).integrate(at, Quantity.TAIL, Tolerance(1e-2))
    assert abs(found.log_value[0, 0] - d.logsf(x)) < found.error[0, 0] < 1e-2


@pytest.mark.parametrize(
    "name",
    ["stocks-long-short-10d", "asian-spread-3x12", "banded-12"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in DENSE if "1y" in name or "two-factor-l" in name],
)
def test_dense_sums(name):
    d = lnsum(**dense_parameters(name))
    assert d.method == "cmc"
    for point in DENSE[name]["points"]:
        tail = np.exp(min(point["logcdf"], point["logsf"]))
        assert worst_error(d, point) < (1e-4 if tail > 5e-4 else 1e-3) + point["error"], point


def test_the_curve_depends_on_neither_history_nor_workers_and_is_smooth():
    given = dense_parameters("stocks-long-short-1y")
    one, two = lnsum(**given, rtol=1e-3), lnsum(**given, rtol=1e-3, workers=2)
    q = special.ndtr(np.linspace(-4, 4, 17))
    assert_array_equal(one.ppf(q), [two.ppf(p) for p in q[::-1]][::-1])
    pieces = one._law.curve._pieces
    sign, log_size = pieces.coordinate.to_x(np.array([interval.left[0] for interval in pieces.intervals[2:-1]]))
    below, above = (sign * np.exp(log_size) + step for step in (-1e-9, 1e-9))
    assert_allclose(one.pdf(below), one.pdf(above), rtol=1e-6)
    assert (one.cdf(below) < one.cdf(above)).all()


def test_a_panel_that_disagrees_with_its_neighbour_is_sampled_again(monkeypatch):
    exact, integrate, asked = lnsum(np.zeros(6), sigma=0.4, corr=0.3), SharedSampler.integrate, []

    def unlucky(self, at, quantity, tolerance):
        found = integrate(self, at, quantity, tolerance)
        asked.append(tolerance.rtol)
        found.log_value += 2e-3 * (len(asked) == 2)  # the first is the median
        return found

    x = exact.ppf([0.2, 0.3, 0.4])
    monkeypatch.setattr(SharedSampler, "integrate", unlucky)
    assert_allclose(lnsum(exact.mu, cov=exact.cov, method="cmc", rtol=1e-3).pdf(x), exact.pdf(x), rtol=3e-4)
    assert asked == [1e-3, 1e-3, 4e-4]


@pytest.mark.parametrize(("noise", "tolerances"), [(0, [1, 1, 5]), (3e-4, [1, 1, 5, 1])])
def test_extra_nodes_come_from_a_rough_batch_if_its_noise_is_smooth(noise, tolerances, monkeypatch):
    given, integrate, asked = random_tree(21), SharedSampler.integrate, []

    def rough(self, at, quantity, tolerance):
        found = integrate(self, at, quantity, tolerance)
        asked.append(tolerance.rtol / 1e-4)
        if asked[-1] > 1:
            found.log_value += 3e-4 + noise * np.cos(np.arange(len(at)) ** 2)[:, None]
        return found

    exact = lnsum(**given)
    x = exact.ppf(np.linspace(0.52, 0.86, 50))
    monkeypatch.setattr(SharedSampler, "integrate", rough)
    assert_allclose(lnsum(**given, method="cmc").pdf(x), exact.pdf(x), rtol=1e-4)
    assert asked == pytest.approx(tolerances)


def test_a_batch_that_has_settled_gets_its_extra_nodes_at_ten_tolerances(monkeypatch):
    integrate, asked = SharedSampler.integrate, []

    def settles(self, at, quantity, tolerance):
        found = integrate(self, at, quantity, tolerance)
        asked.append((len(at), tolerance.rtol))
        if len(at) == 5:
            found.error[:] = 3e-3
            found.log_value[2] += 5e-3
        return found

    exact = lnsum(np.zeros(6), sigma=0.4, corr=0.3)
    x = exact.ppf([0.2, 0.3, 0.4])
    monkeypatch.setattr(SharedSampler, "integrate", settles)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # it depends on how far the nine nodes beat their tolerance
        assert_allclose(lnsum(exact.mu, cov=exact.cov, method="cmc", rtol=1e-3).pdf(x), exact.pdf(x), rtol=2e-3)
    assert asked[:3] == [(1, 1e-3), (5, 1e-3), (9, 1e-2)]


@pytest.mark.parametrize(("blocks", "room", "stops"), [(128, 1.4, True), (128, 1, False), (64, 1.4, False)])
def test_only_a_long_run_uses_the_room_in_its_tolerance(blocks, room, stops):
    lines = tilted_lines(random_tree(2), [1], shifted=False)[0]
    known, run = (QuantityRun(lines, Quantity.TAIL, 1e-6, 0) for _ in range(2))
    known.advance(blocks, map)
    run.first_size = blocks
    assert Race([run]).until(Tolerance(known.error.max() / 0.7, room=room), 1e10, map).converged.all()
    assert (run.blocks == blocks) == stops


@pytest.mark.parametrize("seed", [41, 305, 317])
def test_the_second_panel_ends_just_past_one_percent(seed):
    d = lnsum(**random_tree(seed), method="cmc", rtol=1e-3)
    d.ppf([0.01, 0.99])
    intervals = d._law.curve._pieces.intervals
    assert_allclose([-intervals[0].right[1], intervals[-1].left[1]], 2.45, atol=0.12)


def test_a_panel_that_stops_short_of_one_percent_is_followed_by_a_short_one(monkeypatch):
    monkeypatch.setattr(SharedSampler, "breakpoints", np.empty(0))
    d = lnsum(**random_tree(41), method="cmc", rtol=1e-3)
    assert lnsum(**random_tree(41)).cdf(d.ppf(0.01)) == pytest.approx(0.01, rel=1e-3)
    outer, inner = (interval.left[1] for interval in d._law.curve._pieces.intervals[1:3])
    assert -2.9 < outer < special.ndtri(0.01) < inner < -2.1


def test_a_far_panel_gets_more_nodes_rather_than_a_warning():
    given = random_tree(138, widest=0.45)
    exact = lnsum(**given)
    x = exact.isf([1e-7, 1e-9])
    assert_allclose(lnsum(**given, method="cmc").sf(x), [1e-7, 1e-9], rtol=1e-3)


def test_a_tolerance_out_of_reach_is_given_up_early():
    def grown(error, spent):
        return stopping.forecast(np.zeros(1), np.array([error]), Tolerance(1e-4), spent, 1e9)

    assert grown(5e-5, 1e7) == (1, True)
    assert grown(5e-5, 1e6) == (2, True)  # more is cheap
    assert grown(2e-4, 1e8).growth > 2  # in reach
    assert grown(5e-4, 1e6).growth > 2  # too early to tell
    assert grown(5e-4, 1e8) == (1, False)  # within ten tolerances already
    assert 1 < grown(1e-3, 1e8).growth < 3  # goes on, but only to ten


def test_a_run_that_is_as_slow_as_random_points_does_not_overrun_the_budget():
    given = np.log([0.1]), np.array([5.4e-4]), Tolerance(1e-4), 1e9, 3e10  # nine aims: 27 or 81 times the work
    assert stopping.forecast(*given).growth == pytest.approx(27)
    assert stopping.forecast(*given, stopping.Pace(until=1)) == (1, False)


@pytest.mark.slow
def test_a_wide_sum_settles_and_names_the_quick_tolerance(monkeypatch):
    monkeypatch.setattr(shared_sampler, "_WIDE_BUDGET", 0.05)
    d, point = lnsum(**dense_parameters("cells-18-angle")), DENSE["cells-18-angle"]["points"][0]
    with pytest.warns(AccuracyWarning, match="rtol=1e-03"):
        assert worst_error(d, point) < 1e-3
