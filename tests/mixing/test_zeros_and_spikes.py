"""Zeros, spikes and a stray negative or absurd outcome, in each stage that follows the mix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import datasets
from scipy.stats import norm

from skexperts import ForecastCombiner, QuantileCombiner, backtest

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
corrections = pytest.mark.parametrize("correction", ["bias", "recent"])


def rmse(predictions, y):
    return np.sqrt(np.mean((np.asarray(predictions) - y) ** 2))


def long_table(forecasts, n_series):
    """Return rows that take turns among the series. The times start below 0."""
    time, series = np.divmod(np.arange(len(forecasts)), n_series)
    return pd.DataFrame(forecasts).rename(columns=str).assign(series=series, time=time - 50)


def replay(X, y, delay=0, **options):
    model = ForecastCombiner(by="series", time="time", **options)
    return backtest(model, X, y, delay=delay, verbose=False)


def demand(rate=0.05, n_items=30, n_days=365, base=0.0, noise=0.0, seed=0):
    """Return four unbiased forecasts of intermittent demand, and that demand."""
    rng = np.random.default_rng(seed)
    shape = n_days + 30, n_items
    spikes = (rng.random(shape) < rate) * (1.0 + rng.poisson(8, shape))
    sold = pd.DataFrame(spikes + base + noise * rng.normal(size=shape))
    models = sold, sold.shift(6), sold.ewm(alpha=0.05).mean(), sold.expanding().mean()
    forecasts = np.column_stack([model.shift(1)[30:].to_numpy().ravel() for model in models])
    return long_table(forecasts, n_items), sold[30:].to_numpy().ravel()


@pytest.mark.parametrize("correction", [None, "bias", "recent"])
@pytest.mark.parametrize(
    ("options", "delay"),
    [
        ({}, 0),
        ({"seed": 1}, 7),
        ({"rate": 0.15}, 0),
        ({"n_items": 100, "n_days": 80}, 0),
        ({"base": 3.0}, 0),
        ({"base": 3.0, "noise": 0.3}, 0),
    ],
    ids=str,
)
def test_intermittent_demand_keeps_its_volume(options, delay, correction):
    X, y = demand(**options)
    base = options.get("base", 0.0)
    predicted = np.asarray(replay(X, y, delay, correction=correction).predictions)
    assert (predicted.mean() - base) / (y.mean() - base) == pytest.approx(1, abs=0.12)
    assert rmse(predicted, y) < 1.03 * rmse(X["3"], y)


def test_an_expert_that_always_says_zero_does_not_win_on_intermittent_demand():
    X, y = demand()
    assert np.mean(replay(X.assign(zero=0.0), y).predictions) > 0.85 * y.mean()


@corrections
def test_a_correction_keeps_the_volume_of_a_single_series(correction):
    X, y = demand(n_items=1, n_days=3000)
    plain, corrected = (np.mean(replay(X, y, correction=c).predictions) for c in (None, correction))
    assert corrected == pytest.approx(plain, rel=0.06)


def test_sudden_drops_do_not_teach_the_correction_to_overshoot():
    flow = pd.Series([litres for _, litres in datasets.WaterFlow()])
    models = flow, flow.shift(23), flow.ewm(alpha=0.3).mean(), flow.rolling(24).mean()
    X, y = np.column_stack([model.shift(1)[24:] for model in models]), flow[24:].to_numpy()
    plain, corrected = (
        rmse(ForecastCombiner(correction=c).partial_fit_predict(X, y), y) for c in (None, "recent")
    )
    assert corrected < plain


def solar(per_day=24, n_experts=3, base=0.0, night=0.0, bias=1.0):
    """Return forecasts, outcomes, and each row's number of steps since sunrise; 0 at night."""
    rng = np.random.default_rng(0)
    step = np.arange(100 * per_day) % per_day - per_day // 4
    step[(step < 0) | (step >= per_day // 2)] = 0
    weather = np.repeat(rng.uniform(0.3, 1, 100), per_day)
    expected = 100 * np.sin(2 * np.pi * step / per_day) * weather
    X = bias * expected[:, None] * rng.lognormal(0, 0.15, (len(step), n_experts))
    X += base + night * rng.random(X.shape)
    return X, base + expected * rng.lognormal(0, 0.15, len(step)), step


def ends(X, y, delay=0, **options):
    report = backtest(ForecastCombiner(coverage=0.9, **options), X, y, delay=delay, verbose=False)
    return report.intervals.reshape(-1, 2).T


@pytest.mark.parametrize("delay", [0, 5, 24])
@pytest.mark.parametrize(
    "options", [{}, {"per_day": 96}, {"n_experts": 1}, {"night": 0.02}], ids=str
)
def test_intervals_cover_at_dawn_and_by_day_and_are_narrow_at_night(options, delay):
    X, y, step = solar(**options)
    low, high = ends(X, y, delay)
    covered = (low <= y) & (y <= high)
    late = np.arange(len(y)) >= len(y) // 5
    assert covered[late & (step == 1)].mean() > 0.8
    assert covered[late & (step > 0)].mean() == pytest.approx(0.9, abs=0.03)
    assert (high - low)[late & (step == 0)].mean() < 0.1


def test_the_night_may_rest_at_another_value_than_zero():
    X, y, step = solar(base=7.0)
    low, high = ends(X, y)
    assert ((low <= y) & (y <= high))[step == 1].mean() > 0.8


def test_a_series_that_starts_with_zeros_has_an_interval_for_its_first_sale():
    X, y, step = solar()
    first = step.argmax() - step.max() + 1
    low, high = ends(X, y)
    assert not y[:first].any()
    assert low[first] <= y[first] <= high[first] < np.inf


def test_one_absurd_outcome_at_night_is_soon_forgotten():
    X, y, _ = solar()
    usual = np.diff(ends(X, y), axis=0)[0]
    y[722] = 1e6
    assert np.diff(ends(X, y), axis=0)[0, 750:].mean() < 1.05 * usual[750:].mean()


@corrections
@pytest.mark.parametrize("night", [0.0, 0.02])
def test_the_bias_of_the_day_is_not_added_to_the_night(correction, night):
    X, y, step = solar(bias=0.8, night=night)
    predicted = ForecastCombiner(correction=correction).partial_fit_predict(X, y)
    assert np.abs(predicted[step == 0]).mean() < 0.05
    assert rmse(predicted, y) < 0.8 * rmse(ForecastCombiner().partial_fit_predict(X, y), y)


@corrections
@pytest.mark.parametrize(("forecast", "outcome"), [(0, 5), (5, 0), (1, 1000)])
def test_a_lasting_error_is_corrected_even_from_or_to_zero(correction, forecast, outcome):
    model = ForecastCombiner(correction=correction)
    model.fit(np.full((400, 2), forecast), np.full(400, outcome))
    assert model.predict([[forecast] * 2])[0] == pytest.approx(outcome, rel=0.05, abs=0.25)


@corrections
@pytest.mark.parametrize("n_series", [1, 10])
@pytest.mark.parametrize("time", [0, 1, 3, 100])
def test_one_absurd_outcome_costs_a_correction_little(correction, n_series, time):
    rng = np.random.default_rng(0)
    mean = rng.normal(20, 3, 400 * n_series)
    X = long_table(mean[:, None] + rng.normal(2, 0.5, (len(mean), 3)), n_series)
    y = rng.normal(mean, 0.5)
    spoilt = np.where(np.arange(len(y)) == time * n_series, 1e6, y)
    clean, dirty = (
        np.asarray(replay(X, outcomes, combiner="uniform", correction=correction).predictions)
        for outcomes in (y, spoilt)
    )
    assert rmse(dirty[::n_series], y[::n_series]) < 1.05 * rmse(clean[::n_series], y[::n_series])


def counts(negative_rows):
    y = np.random.default_rng(0).poisson(1.5, 600).astype(float)
    y[negative_rows] = -3
    return y


@pytest.mark.parametrize("rows", [[0], [50], [150, 300, 450]], ids=str)
def test_stray_negative_counts_make_no_quantile_or_interval_negative(rows):
    y = counts(rows)
    curves = np.tile([[0, 1, 3], [0, 1.5, 3], [0, 2, 3]], (600, 1, 1))
    assert QuantileCombiner([0.05, 0.5, 0.95]).partial_fit_predict(curves, y).min() == 0
    assert ends(curves[:, :, 1], y)[0, 1:].min() == 0


@corrections
def test_a_stray_negative_count_makes_no_correction_negative(correction):
    y = np.tile([9.0, 9.0, 9.0, 0.0], 50)
    X = y[:, None] + [3, 4]
    y[51] = -3
    assert ForecastCombiner(correction=correction).fit(X, y).predict([[1, 2]])[0] == 0


def test_frequent_negative_outcomes_are_covered_though_no_forecast_is_negative():
    y = np.random.default_rng(0).normal(1, 1, 2000)
    low, _ = ends(np.tile([0.9, 1.1], (2000, 1)), y)
    assert (y < low).mean() == pytest.approx(0.05, abs=0.015)


def test_a_series_that_can_be_negative_leaves_the_counts_beside_it_alone():
    y = np.column_stack([counts([]), np.random.default_rng(1).normal(-1, 1, 600)]).ravel()
    X = long_table(np.tile([[1, 2], [-1.1, -0.9]], (600, 1)), 2)
    low = replay(X, y, coverage=0.9).intervals.reshape(-1, 2)[40:, 0]
    assert low[0::2].min() == 0
    assert low[1::2].max() < 0


def promotions(n=2000, every=30, height=100.0, n_experts=3, n_series=1):
    """Return curves of which only the first foresees promotions, the outcomes, and their means."""
    rng = np.random.default_rng(0)
    time, series = np.divmod(np.arange(n), n_series)
    expected = np.where((time + 7 * series) % every == every - 1, height, 20.0)
    means = rng.normal(20, 1, (n, n_experts, 1))
    means[:, 0, 0] = expected * rng.normal(1, 0.03, n)
    return means + np.sqrt(means) * norm.ppf(LEVELS), rng.poisson(expected) * 1.0, expected


def replay_curves(F, y, n_series=1, delay=0):
    X = long_table(F.reshape(len(F), -1), n_series)
    X.columns = [*(f"e{k}:{q}" for k in range(F.shape[1]) for q in LEVELS), "series", "time"]
    return backtest(QuantileCombiner(by="series", time="time"), X, y, delay=delay, verbose=False)


def pinball(curves, y):
    errors = y[:, None] - np.asarray(curves)
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1)


@pytest.mark.parametrize("delay", [0, 10])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"every": 7},
        {"every": 90},
        {"height": 1000.0},
        {"height": 1.0},
        {"n_experts": 2},
        {"n_experts": 10},
        {"n_series": 20},
    ],
    ids=str,
)
def test_quantiles_follow_the_one_expert_that_foresees_promotions(options, delay):
    F, y, _ = promotions(**options)
    report = replay_curves(F, y, options.get("n_series", 1), delay)
    assert pinball(report.predictions, y)[1000:].mean() < 1.12 * pinball(F[:, 0], y)[1000:].mean()


def test_the_weights_show_who_was_followed():
    F, y, expected = promotions()
    weights = np.asarray(replay_curves(F, y).weights)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(weights[expected == 100][10:, 0], 1)


def test_false_alarms_are_not_followed_and_end_the_trust():
    F, y, expected = promotions(3000)
    alarms = expected == 100
    for n_true, n_followed in (0, 0), (40, 8):
        outcomes = y.copy()
        outcomes[np.flatnonzero(alarms)[n_true:]] = 20
        medians = np.asarray(replay_curves(F, outcomes).predictions)[alarms, 2]
        assert medians[n_true + n_followed :].max() < 30


def test_an_expert_is_not_followed_in_the_one_series_where_it_is_wrong():
    F, y, expected = promotions(4000, every=10, n_series=10)
    wrong = (expected == 100) & (np.arange(4000) % 10 == 0)
    y[wrong] = 20
    medians = np.asarray(replay_curves(F, y, 10).predictions)[:, 2]
    assert medians[wrong][10:].max() < 35
    assert medians[(expected == 100) & ~wrong][100:].min() > 85


@pytest.mark.parametrize("row", [0, 100])
def test_one_absurd_outcome_does_not_let_wild_quantiles_in(row):
    F, y, _ = promotions(600, height=20.0)
    F[300:, 1:] *= 1e6
    usual = pinball(replay_curves(F, y).predictions, y).mean()
    spoilt = np.where(np.arange(600) == row, 1e12, y)
    assert pinball(replay_curves(F, spoilt).predictions, y).mean() < 1.05 * usual


def test_what_was_learned_of_zeros_and_spikes_survives_a_restart():
    curves = QuantileCombiner(LEVELS), promotions()[:2]
    nights = ForecastCombiner(correction="recent", coverage=0.9), solar()[:2]
    for model, (X, y) in curves, nights:
        expected = model.partial_fit_predict(X, y)[1000:]
        reopened = pickle.loads(pickle.dumps(model.fit(X[:1000], y[:1000])))
        assert_array_equal(reopened.partial_fit_predict(X[1000:], y[1000:]), expected)


def test_skill_stays_with_its_expert_when_others_come_and_go():
    F, y, _ = promotions(600)
    F = F[:, ::-1]
    model = QuantileCombiner(LEVELS).fit(F, y).remove_expert(0).add_expert()
    assert model.predict(F[-1:, [1, 2, 0]])[0, 2] > 90
    assert model.predict(F[-1:, [1, 0, 2]])[0, 2] < 35
