import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skexperts._data.panel.timing import Timing
from skexperts._engine.schedule import Schedule
from skexperts._mixing.mixer import Mixer

COVERAGES = np.array([0.8, 0.9, 0.95])


def new(n_experts=5, coverage=COVERAGES):
    return Mixer("auto", "squared_error", n_experts, coverage=coverage)


def table(n=5000, noise=stats.norm, size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    signal = 3 * np.sin(np.arange(n) / 20)
    F = signal[:, None] + rng.normal(0, 0.05, (n, 5))
    return F, signal + size * noise.rvs(size=n, random_state=rng)


def play(F, y, mixer=None, weights=None, **timing):
    mixer = mixer or new(F.shape[1])
    schedule = Schedule.late(y[:, None], weights, *Timing(**timing).arrivals(len(y), None))
    return mixer.play(mixer.rounds(F[:, :, None]), schedule).intervals


def play_panel(F, y, series, times, mixer=None):
    mixer = mixer or new(F.shape[1])
    mixer.reserve(series.max() + 2)
    schedule = Schedule.online(y[:, None])._replace(due=np.searchsorted(times, times))
    return mixer.play(mixer.rounds(F[:, :, None], series + 1, times * 1.0), schedule).intervals


def panel(n_series, n_times):
    rng = np.random.default_rng(0)
    times, series = np.divmod(np.arange(n_series * n_times), n_series)
    unit = 10 ** rng.uniform(-3, 3, n_series)[series]
    F = unit[:, None] * rng.normal(10, 0.3, (len(unit), 5))
    return F, unit * rng.normal(10, 1, len(unit)), series, times


def covered(intervals, y):
    return (intervals[:, 0] <= y[:, None]) & (y[:, None] <= intervals[:, 1])


def widths(intervals):
    return intervals[:, 1] - intervals[:, 0]


def score(intervals, y):
    outside = np.maximum(intervals[:, 0] - y[:, None], y[:, None] - intervals[:, 1]).clip(0)
    return (widths(intervals) + 2 / (1 - COVERAGES) * outside).mean(axis=0)


JUMP = np.arange(5000) >= 2500


@pytest.mark.parametrize("timing", [{}, {"delay": 24}], ids=str)
@pytest.mark.parametrize(
    "data",
    [
        {},
        {"noise": stats.t(2)},
        {"noise": stats.cauchy},
        {"noise": stats.expon},
        {"size": np.where(JUMP, 10, 1)},
        {"size": np.where(JUMP, 1e6, 1)},
        {"size": np.where(JUMP, 1, 1e6)},
    ],
    ids=["normal", "heavy", "cauchy", "skewed", "jump", "leap", "drop"],
)
def test_the_coverage_is_reached_by_nested_intervals(data, timing):
    F, y = table(**data)
    intervals = play(F, y, **timing)
    assert_allclose(covered(intervals, y).mean(axis=0), COVERAGES, atol=0.015)
    known = intervals[1 + timing.get("delay", 0) :]
    assert np.isfinite(known).all()
    assert (np.diff(np.hstack([known[:, 0, ::-1], known[:, 1]])) >= 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_on_independent_noise_the_score_is_close_to_the_ideal(seed):
    F, y = table(seed=seed)
    signal = table(size=0.0)[1]
    ideal = signal[:, None, None] + np.outer([-1, 1], stats.norm.ppf(0.5 + COVERAGES / 2))
    assert (score(play(F, y)[1:], y[1:]) < 1.03 * score(ideal[1:], y[1:])).all()


def test_outcomes_that_come_in_large_blocks_cost_little():
    F, y = table(20_000)
    prompt, late, y = play(F, y)[2000:], play(F, y, block=1000)[2000:], y[2000:]
    assert_allclose(covered(late, y).mean(axis=0), COVERAGES, atol=0.015)
    assert (score(late, y) < 1.07 * score(prompt, y)).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_width_follows_a_change_of_regime_quickly(factor):
    sizes = 1e6 * np.where(JUMP, factor, 1)
    relative = widths(play(*table(size=sizes)))[:, 1] / sizes
    assert 0.6 < np.median(relative[2560:2660]) / np.median(relative[2000:2500]) < 1.6


def test_the_width_follows_the_experts_disagreement():
    rng = np.random.default_rng(0)
    hard = rng.random(3000) < 0.3
    size = np.where(hard, 5.0, 1.0)
    F, y = size[:, None] * rng.normal(size=(3000, 15)), size * rng.normal(size=3000)
    intervals = play(F, y)[500:]
    width, hard = widths(intervals)[:, 1], hard[500:]
    assert width[hard].mean() > 3 * width[~hard].mean()
    assert covered(intervals, y[500:])[hard, 1].mean() > 0.8  # 0.67 at a constant width


@pytest.mark.parametrize("row", [0, 2, 300])
@pytest.mark.parametrize("wild", [1e3, 1e12, -1e300])
@pytest.mark.parametrize("who", ["outcome", "expert"])
def test_one_wild_value_does_not_widen_them_for_long(who, wild, row):
    F, y = table(500)
    usual = widths(play(F, y))
    (y if who == "outcome" else F[:, 0])[row] = wild
    ratios = (widths(play(F, y))[1:] / usual[1:])[row + 20 : row + 100]
    assert np.median(ratios) < 1.35
    assert ratios.max() < 2


def test_an_expert_that_diverges_does_not_widen_them():
    F, y = table(1000)
    usual = widths(play(F, y))
    F[300:, 0] = (-2.0) ** np.arange(700)
    assert widths(play(F, y))[320:].mean() < 1.05 * usual[320:].mean()


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
def test_the_unit_does_not_matter(unit):
    F, y = table(300)
    assert_allclose(play(F * unit, y * unit), play(F, y) * unit, rtol=1e-6)


def test_the_prediction_stays_as_it_is_and_lies_inside():
    F, y = table(300, stats.expon)
    mixers = new(), new(coverage=None)
    ours, bare = (m.play(m.rounds(F[:, :, None]), Schedule.online(y[:, None])) for m in mixers)
    assert_array_equal(ours.values, bare.values)
    assert covered(ours.intervals, ours.values[:, 0]).all()


def test_before_any_error_it_is_the_whole_line():
    assert (play(*table(9), delay=3)[:4] == [[-np.inf], [np.inf]]).all()


def test_the_coverages_keep_the_order_given():
    F, y = table(100)
    assert_array_equal(play(F, y, new(coverage=[0.9, 0.95, 0.8])), play(F, y)[:, :, [1, 2, 0]])


@pytest.mark.parametrize("delay", [0, 7])
def test_an_outcome_has_no_effect_before_it_arrives(delay):
    F, y = table(100)
    before = play(F, y, delay=delay)
    y[50] += 30
    changed = (play(F, y, delay=delay) != before).any(axis=(1, 2))
    assert changed.argmax() == 51 + delay


def test_cuts_restarts_and_predictions_in_between_change_nothing():
    F, y = table(200)
    mixer, parts = new(), []
    for rows in np.split(np.arange(200), [1, 2, 3, 50, 51, 120]):
        stored = pickle.dumps(mixer)
        mixer.predict(mixer.rounds(F[:9, :, None]))
        assert pickle.dumps(mixer) == stored
        mixer = pickle.loads(stored)
        parts.append(play(F[rows], y[rows], mixer))
    assert_array_equal(np.concatenate(parts), play(F, y))
    assert len(pickle.dumps(mixer)) == len(stored)


def test_outcomes_may_come_in_any_order():
    F, y = table()
    arrival = np.arange(5000) + np.random.default_rng(0).integers(1, 50, 5000)
    rows, mixer = arrival.argsort(), new()
    due = np.searchsorted(arrival[rows], np.arange(5000), side="right")
    schedule = Schedule(due, rows, y[rows, None], np.ones(5000))
    intervals = mixer.play(mixer.rounds(F[:, :, None]), schedule).intervals
    assert_allclose(covered(intervals, y).mean(axis=0), COVERAGES, atol=0.015)


def test_the_coverage_is_weighted_and_the_weights_have_no_unit():
    matters = np.random.default_rng(1).random(5000) < 0.5
    F, y = table(size=np.where(matters, 1, 5))
    weights = np.where(matters, 1, 1e-4)
    intervals = play(F, y, weights=weights)
    assert_allclose(covered(intervals, y)[matters].mean(axis=0), COVERAGES, atol=0.015)
    equal = [Mixer("uniform", "squared_error", 5, coverage=0.9) for _ in range(2)]
    assert_allclose(play(F, y, equal[0], weights), play(F, y, equal[1], weights * 2.0**40))


def test_rows_without_forecasts_get_wide_intervals_and_leave_the_others_alone():
    F, y = table(3000, size=0.1)
    usual = widths(play(F, y))
    silent = np.arange(3000) % 10 == 9
    F[silent], F[::3, :2] = np.nan, np.nan
    intervals = play(F, y)
    assert np.isfinite(intervals[1:]).all()
    assert (covered(intervals, y)[silent].mean(axis=0) > COVERAGES).all()
    assert np.median(widths(intervals)[~silent]) < 1.15 * np.median(usual)


def test_exact_forecasts_give_a_point_until_errors_return():
    F, y = table(3000)
    F[:100], y[:100], F[500:2500], y[500:2500] = 7.0, 7.0, 7.0, 7.0
    intervals = play(F, y)
    assert (intervals[np.r_[1:100, 600:2500]] == 7).all()
    for rows in (slice(100, 300), slice(2500, 2700)):
        assert_allclose(covered(intervals, y)[rows].mean(axis=0), COVERAGES, atol=0.085)


@pytest.mark.parametrize("rate", [0.05, 0.5, 20])
def test_counts_are_covered_and_never_negative(rate):
    rng = np.random.default_rng(0)
    F, y = rate * rng.uniform(0.8, 1.2, (5000, 3)), rng.poisson(rate, 5000) * 1.0
    intervals = play(F, y)
    assert intervals[1:].min() >= 0
    assert (covered(intervals, y).mean(axis=0) > COVERAGES - 0.015).all()


def test_the_largest_numbers_do_not_overflow():
    rng = np.random.default_rng(0)
    values = rng.choice([-1.7e308, 1.7e308, 0, 5e-324, 1], (400, 3))
    assert np.isfinite(play(values[:, :2], values[:, 2])[1:]).all()


def test_calibration_on_a_sample_makes_up_for_its_last_rows():
    F, y = table(1000, size=np.where(np.arange(1000) < 970, 1, 4))
    mixer, weights = new(coverage=[0.9, 0.5]), np.random.default_rng(0).uniform(0.5, 2, 1000)
    play(F, y, mixer)
    advice = mixer.rounds(F[:, :, None])
    mixer.stages[-1].calibrate(advice.forecasts, mixer.predict(advice), y[:, None], weights)
    inside = covered(mixer.predict(advice).intervals, y)
    assert_allclose(np.average(inside, axis=0, weights=weights), [0.9, 0.5], atol=0.003)


def test_each_series_has_its_scale_and_the_order_within_a_time_does_not_matter():
    F, y, series, times = panel(100, 12)
    intervals = play_panel(F, y, series, times)
    assert_allclose(covered(intervals, y)[times > 1].mean(axis=0), COVERAGES, atol=0.04)
    order = np.lexsort((np.random.default_rng(0).random(len(y)), times))
    shuffled = play_panel(F[order], y[order], series[order], times)
    assert_allclose(shuffled, intervals[order], rtol=1e-9)


def test_a_time_may_be_taught_in_several_calls():
    F, y, series, times = panel(20, 6)
    whole, cut = new(), new()
    for mixer, cuts in ((whole, []), (cut, [3, 19])):
        mixer.reserve(21)
        for rows in np.split(np.arange(120), 6):
            advice = mixer.rounds(F[rows, :, None], series[rows] + 1, times[rows] * 1.0)
            mixer.predict(advice)
            for part in np.split(np.arange(20), cuts):
                updates = part - 20, y[rows[part], None], np.ones(len(part))
                mixer.play(advice, Schedule(part[:0], *updates))
    assert_array_equal(whole.predict(advice).intervals, cut.predict(advice).intervals)


def test_a_new_series_starts_from_the_others():
    F, y, series, times = panel(400, 12)
    kept = (series < 200) | (times == 11)
    intervals = play_panel(F[kept], y[kept], series[kept], times[kept])[-400:]
    relative = widths(intervals)[:, 1] / F[-400:].mean(axis=1)
    assert 0.8 < np.median(relative[200:]) / np.median(relative[:200]) < 1.25
    assert covered(intervals, y[-400:])[200:, 1].mean() == pytest.approx(0.9, abs=0.06)


@pytest.mark.parametrize("coverage", [90, 0, 1, -0.1, np.nan, True, "0.9", [], [0.5, 95], [[0.9]]])
def test_a_bad_coverage_is_refused(coverage):
    with pytest.raises(ValueError, match="coverage must be a fraction between 0 and 1"):
        new(coverage=coverage)


def test_the_errors_say_what_to_do():
    with pytest.raises(ValueError, match=r"For 90%, write 0\.9\."):
        new(coverage=90)
    with pytest.raises(ValueError, match="single output; y has 2"):
        Mixer("auto", "squared_error", 3, width=2, coverage=0.9)


def test_the_same_source_runs_uncompiled():
    F, y, series, times = panel(4, 30)
    F[17], F[30, 0], y[41], F[:8], y[:8] = np.nan, 1e308, -1e308, 0.0, 0.0
    mixer = Mixer("uniform", "squared_error", 5, coverage=COVERAGES)
    mixer.reserve(5)
    rounds = mixer.rounds(F[:, :, None], series + 1, times * 1.0), Schedule.online(y[:, None])
    code = (
        "import pickle, sys; mixer, rounds = pickle.load(sys.stdin.buffer); "
        "pickle.dump(mixer.play(*rounds).intervals, sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        input=pickle.dumps((mixer, rounds)),
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert_allclose(pickle.loads(done.stdout), mixer.play(*rounds).intervals, rtol=1e-9)
