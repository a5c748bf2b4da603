"""Times are exact, and rows that come twice or would see their future are noticed."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skexperts import ForecastCombiner, OnlineEnsembleRegressor, PerSeries, backtest

from helpers import Mean
from shops import PAST, REST, TABLE, N, combiner, y

pytestmark = pytest.mark.filterwarnings("error")
STEPS = np.arange(N) // 3
HOURS = pd.date_range("2024-10-26 18:00", periods=N // 3, freq="h", tz="Europe/Berlin").repeat(3)
TICKS = 1_700_000_000_000_000_000 + 30 * STEPS
SPY = OnlineEnsembleRegressor([("mean", Mean())])  # its prediction shows which outcomes it knew
ONE = TABLE.assign(y=y)[TABLE.shop == 7].set_index("day")
FORECASTS = ONE[[*"abc"]]


def predicted(table):
    return combiner(correction="recent").partial_fit_predict(table, y.to_numpy())


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize(
    "times",
    [
        TICKS,
        pd.to_datetime(TICKS),
        pd.to_datetime(TICKS).astype(str),
        HOURS,
        HOURS.astype(str),
        pd.Categorical(HOURS.astype(str)),
        HOURS - HOURS[0],
        np.datetime64("1500-01-01", "s") + STEPS,
        [f" {2000 + step}-01-01" for step in 4 * STEPS],
    ],
    ids=lambda times: repr(times[3]),
)
def test_times_of_every_kind_are_distinct_rounds(times, container):
    table = container(TABLE.assign(day=times))
    assert_allclose(predicted(table), predicted(TABLE.assign(day=STEPS)), rtol=1e-9)


@pytest.mark.parametrize("freq", ["W", "M", "Q"])
def test_periods_read_as_their_texts_do(freq):
    periods = pd.period_range("2020-01-01", periods=N // 3, freq=freq).repeat(3)
    texts = periods.astype(str)
    assert_array_equal(predicted(TABLE.assign(day=texts)), predicted(TABLE.assign(day=periods)))


def test_objects_in_the_repeated_hour_are_distinct_rounds():
    objects = pd.Series(HOURS.to_pydatetime(), dtype=object)
    assert_array_equal(predicted(TABLE.assign(day=objects)), predicted(TABLE.assign(day=HOURS)))


@pytest.mark.parametrize("start", ["2024-03-25", "2024-10-21"])
@pytest.mark.parametrize("write", [lambda days: days, lambda days: days.astype(str)])
def test_a_delay_in_days_counts_local_days(start, write):
    days = write(pd.date_range(start, periods=len(ONE), tz="Europe/Berlin"))
    report = backtest(SPY, FORECASTS.set_axis(days), ONE.y.to_numpy(), datetime.timedelta(days=2))
    assert_array_equal(report.predictions, backtest(SPY, FORECASTS, ONE.y, 2).predictions)


def test_a_delay_in_hours_counts_elapsed_time():
    table = FORECASTS.set_axis(HOURS[::3])
    report = backtest(SPY, table, ONE.y.to_numpy(), datetime.timedelta(hours=1))
    assert_array_equal(report.predictions, backtest(SPY, FORECASTS, ONE.y, 1).predictions)


@pytest.mark.parametrize(
    "write", [pd.Series, pl.Series, pa.array, lambda dates: dates.astype(str), pd.Series.tolist]
)
def test_a_delay_may_be_the_dates_of_arrival(write):
    waits = pd.to_timedelta(np.resize([0, 36, 24, np.nan, 100], N), "h")
    report = backtest(combiner(), TABLE, y, write(TABLE.day + waits))
    assert_array_equal(report.predictions, backtest(combiner(), TABLE, y, waits).predictions)
    assert "dates of arrival" in str(report)


@pytest.mark.parametrize(
    ("table", "delay", "message"),
    [
        (TABLE, TABLE.day - pd.Timedelta("1D"), "dated 2024-10-15 arrived before that date"),
        (TABLE, TABLE.day.dt.tz_localize("UTC"), "Give both a time zone, or neither"),
        (TABLE.assign(day=STEPS), TABLE.day, "needs dates"),
    ],
)
def test_impossible_dates_of_arrival_are_refused(table, delay, message):
    with pytest.raises(ValueError, match=message):
        backtest(combiner(), table, y, delay)


@pytest.mark.parametrize("model", [combiner(), PerSeries(combiner(by=None), "shop")])
def test_a_day_that_is_learned_or_issued_twice_is_named(model):
    model = pickle.loads(pickle.dumps(model.fit(TABLE[PAST], y[PAST])))
    with pytest.warns(UserWarning, match="2024-10-26 in 'day'.* was learned in an earlier call"):
        model.partial_fit(TABLE[33:36], y[33:36])
    model.issue(pl.from_pandas(TABLE[36:39]))
    with pytest.warns(UserWarning, match="2024-10-27 in 'day'.* was issued before"):
        model.issue(pl.from_pandas(TABLE[36:39]))


def test_an_older_day_that_still_waits_is_noticed_and_a_forgotten_one_is_not():
    model, day = combiner(), pl.from_pandas(TABLE[:3])
    model.issue(pl.from_pandas(TABLE[:9]))
    with pytest.warns(UserWarning, match="was issued before"):
        model.issue(day)
    model.observe(np.full(12, np.nan), sample_weight=0).issue(day)


def test_the_series_of_a_day_may_be_learned_in_several_calls():
    model = combiner().fit(TABLE[:34], y[:34]).partial_fit(TABLE[34:36], y[34:36])
    assert model.n_samples_seen_ == 36


@pytest.mark.parametrize("model", [ForecastCombiner(), SPY])
@pytest.mark.parametrize("write", [pd.Index, lambda days: days.astype(str), lambda days: days.date])
def test_dates_in_the_index_are_followed_from_call_to_call(model, write):
    table, outcomes = FORECASTS.set_axis(write(ONE.index)), ONE.y.to_numpy()
    model.fit(table[:10], outcomes[:10])
    with pytest.warns(UserWarning, match="dated 2024-10-24 in the index was learned in an earlier"):
        model.partial_fit(table[9:10], outcomes[9:10])
    model.partial_fit(table[9:10] + 1, outcomes[9:10])  # another row of that day
    with pytest.warns(UserWarning, match="2024-10-20 is older than rows that the model has"):
        model.partial_fit(table[5:12], outcomes[5:12])
    with pytest.warns(UserWarning, match="run backwards, newest first"):
        backtest(model, table[::-1], outcomes[::-1])


@pytest.mark.parametrize(
    ("first", "then", "message"),
    [
        (STEPS, TABLE.day, "held numbers, and now holds dates"),
        (TABLE.day, STEPS, "held dates, and now holds numbers"),
        (TABLE.day, TABLE.day.dt.tz_localize("UTC"), "now holds dates with a time zone"),
    ],
)
def test_a_time_column_that_changes_its_kind_is_named_and_learning_goes_on(first, then, message):
    model = combiner().fit(TABLE.assign(day=first)[PAST], y[PAST])
    with pytest.warns(UserWarning, match=message):
        rest = model.partial_fit_predict(TABLE.assign(day=then)[REST], y[REST])
    assert_allclose(rest, combiner().partial_fit_predict(TABLE, y)[REST], rtol=1e-9)


def test_times_with_and_without_a_zone_are_named():
    texts = TABLE.day.astype(str) + np.where(STEPS < 5, " 00:00", " 00:00+02:00")
    with pytest.warns(UserWarning, match="others without, such as '2024-10-15 00:00'"):
        combiner().fit(TABLE.assign(day=texts), y)


def windows():
    """Return overlapping windows of three horizons over a random walk."""
    walk = pd.Series(np.random.default_rng(0).normal(size=40).cumsum())
    parts = [{"ds": walk.index, "cutoff": walk.index - h, "y": walk, "h": h} for h in (1, 2, 3)]
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    return table.assign(shop=1, a=table.y + table.h, b=0.0)


@pytest.mark.parametrize("by", [None, "shop"])
@pytest.mark.parametrize("time", ["ds", "cutoff"])
def test_overlapping_windows_are_noticed(by, time):
    table = windows()
    with pytest.warns(UserWarning, match=f"in '{time}'.* has several rows.*`target_time`"):
        backtest(combiner(by=by, time=time), table[[time, "a", "b", *filter(None, [by])]], table.y)


def test_a_block_of_rows_for_each_time_is_usual_without_by():
    backtest(combiner(by=None), TABLE.drop(columns="shop"), y)


def test_series_on_other_calendars_are_noticed_under_a_delay_in_rounds():
    weeks = TABLE.day[0] + pd.to_timedelta(7 * STEPS + TABLE.shop - 7, "D")
    with pytest.warns(UserWarning, match="series 7 is on another calendar.*timedelta"):
        backtest(combiner(), TABLE.assign(day=weeks), y, delay=2)
    backtest(combiner(), TABLE.assign(day=weeks), y, delay=datetime.timedelta(weeks=2))
    backtest(combiner(), TABLE.assign(day=weeks), y)


@pytest.mark.parametrize(
    "model",
    [combiner(coverage=0.8), combiner(combiner="ftl"), PerSeries(combiner(by=None), "shop")],
)
@pytest.mark.parametrize("initial", [None, 9])
def test_the_order_of_the_rows_changes_nothing_in_the_report(model, initial):
    shuffled = TABLE.sample(frac=1, random_state=0)
    tidy = backtest(model, TABLE, y, delay=1, initial=initial)
    other = backtest(model, shuffled, y[shuffled.index], delay=1, initial=initial)
    assert str(other) == str(tidy)
    assert other.settled == tidy.settled
    pd.testing.assert_frame_equal(other.to_frame(), tidy.to_frame())
    for name in ("regret", "weights", "expert_predictions"):
        pd.testing.assert_frame_equal(getattr(other, name).sort_index(), getattr(tidy, name))


def test_time_by_position_inside_per_series():
    named, placed = (
        backtest(PerSeries(combiner(by=None, time=time), "shop"), TABLE, y, initial=30).predictions
        for time in ("day", 0)
    )
    pd.testing.assert_series_equal(named, placed)


def test_the_checks_keep_nothing_that_grows_with_the_rows():
    model, sizes = combiner(), []
    for start in range(0, 3000, 1000):
        table = TABLE.assign(day=STEPS + start)
        model.issue(table[:3])
        model.observe(y[:3]).partial_fit(table[3:], y[3:])
        sizes.append(len(pickle.dumps(model)))
    assert sizes[1] == sizes[2]
