"""A job with several horizons: the live run is the backtest, and no outcome comes early."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

from skexperts import ExpertWarning, ForecastCombiner, PerSeries, QuantileCombiner, backtest

pytestmark = pytest.mark.filterwarnings("error")
KEYS = {"by": "shop", "time": "cutoff", "target_time": "ds"}
BERLIN = {"periods": 20, "tz": "Europe/Berlin"}
CALENDARS = {
    "hours in autumn": pd.date_range("2024-10-26 18:00", freq="h", **BERLIN),
    "hours in spring": pd.date_range("2024-03-30 18:00", freq="h", **BERLIN),
    "days": pd.date_range("2024-10-20", **BERLIN),
    "weeks": pd.date_range("2024-02-04", freq="7D", **BERLIN),
    "month starts": pd.date_range("2024-01-01", freq="MS", **BERLIN),
    "month ends": pd.date_range("2024-01-31", freq="ME", periods=20),
    "numbers": pd.Index(np.arange(20)),
}
DAYS = pd.date_range("2025-01-01", periods=20)


def job(calendar=DAYS, horizons=(1, 2, 3), seed=0):
    """Return the forecasts, their outcomes, and the table of outcomes."""
    rng = np.random.default_rng(seed)
    actuals = pd.DataFrame({"shop": ["a", "b"] * 20, "ds": calendar.repeat(2)})
    actuals["y"] = rng.normal(100, 10, 40)
    t, shop, h = (
        part.ravel() for part in np.meshgrid(range(2, 16), [0, 1], horizons, indexing="ij")
    )
    X = actuals.iloc[2 * (t + h) + shop].assign(cutoff=calendar[t]).reset_index(drop=True)
    y = X.pop("y")
    return X.assign(good=rng.normal(y, 2), poor=rng.normal(y + 3, 9)), y, actuals


def as_nixtla(X):
    ends = {
        f"{name}-{side}-80": X[column] + 5 * sign
        for name, column in (("Auto-ETS", "good"), ("Naive", "poor"))
        for side, sign in (("lo", -1), ("hi", 1))
    }
    return X.rename(columns={"good": "Auto-ETS", "poor": "Naive"}).assign(**ends)


def observe(model, actuals):
    return model.observe(actuals["y"], ids=actuals[["shop", "ds"]])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("calendar", CALENDARS.values(), ids=CALENDARS)
def test_the_live_job_is_the_backtest(calendar, seed):
    rng = np.random.default_rng(seed)
    X, _, actuals = job(calendar, [(1,), (1, 2, 3), (2, 4), (1, 3)][seed], seed)
    actuals.loc[rng.random(40) < 0.1, "y"] = np.nan  # these never come
    X = X[~X.cutoff.isin(rng.choice(calendar[6:], 3))].reset_index(drop=True)  # the job is skipped
    y = X.merge(actuals, how="left")["y"]
    model = ForecastCombiner(**KEYS, coverage=0.8, correction=[None, "recent", "bias", None][seed])
    if seed == 3:
        model, X = QuantileCombiner(**KEYS), as_nixtla(X)
    whole = backtest(model, X, y)

    start = calendar[[2, 8, 2, 5][seed]]  # from nothing, or after a backtest
    if (past := X.cutoff < start).any():
        model = backtest(model, X[past], y[past].mask(X.ds >= start)).model
    container = pl.from_pandas if seed % 2 else pd.DataFrame
    for today, rows in X[~past].groupby("cutoff"):
        for _ in range(rng.integers(1, 3)):
            model = pickle.loads(pickle.dumps(model))
            observe(model, container(actuals[actuals.ds <= today].sample(frac=1, random_state=0)))
            predicted = model.issue(container(rows))
            assert_allclose(predicted, whole.predictions.loc[rows.index], rtol=1e-9)
            if seed < 3:
                intervals = model.predict_interval(container(rows))
                assert_allclose(intervals, whole.intervals[rows.index], rtol=1e-9)
    assert model.weights_.keys() == whole.model.weights_.keys()


@pytest.mark.parametrize("calendar", CALENDARS.values(), ids=CALENDARS)
@pytest.mark.parametrize("options", [{}, {"initial": 60}, {"delay": 2}, {"block": 3}], ids=str)
def test_an_outcome_changes_no_prediction_made_before_it_was_known(calendar, options):
    X, y, _ = job(calendar, (-1, 0, 1, 3))
    model = ForecastCombiner(**KEYS, correction="recent")
    changed = y.mask(X.ds == calendar[10], y + 30)
    before, after = (backtest(model, X, v, **options).predictions for v in (y, changed))
    # The last row for that time is made one step after it, and blocks start at steps 2, 5, 8...
    first = 14 if "block" in options else 12
    assert X.cutoff[before.index[before != after]].min() == calendar[first]


@pytest.mark.parametrize(
    ("delay", "first"),
    [(0, 10), (2, 12), (datetime.timedelta(days=2), 12), (datetime.timedelta(hours=1), 11)],
)
def test_a_delay_counts_from_the_target_time(delay, first):
    X, y, _ = job(CALENDARS["days"])
    days, model = CALENDARS["days"], ForecastCombiner(**KEYS)
    changed = y.mask(X.ds == days[10], y + 30)
    before, after = (backtest(model, X, v, delay).predictions for v in (y, changed))
    assert X.cutoff[before != after].min() == days[first]
    if delay and not isinstance(delay, int):
        assert_array_equal(backtest(model, X, y, X.ds + delay).predictions, before)


def test_it_is_the_job_with_horizons_and_delays_by_hand():
    X, y, _ = job()
    h = (X.ds - X.cutoff).dt.days
    by_hand = ForecastCombiner(by=["shop", "h"], time="cutoff")
    expected = backtest(by_hand, X.drop(columns="ds").assign(h=h), y, delay=h - 1)
    model = ForecastCombiner(**KEYS)
    assert_allclose(model.partial_fit_predict(X, y), expected.predictions, rtol=1e-9)
    assert_allclose(model.weights_["b", 3], expected.model.weights_["b", 3], rtol=1e-9)


def test_initial_rows_are_played_and_not_reported():
    X, y, _ = job()
    report = backtest(ForecastCombiner(**KEYS), X, y, initial=30)
    pd.testing.assert_series_equal(
        report.predictions, backtest(report.model, X, y).predictions[30:]
    )


LATE = pd.to_timedelta(np.arange(20) % 7, "min")


@pytest.mark.parametrize(
    ("calendar", "late", "expected"),
    [
        (CALENDARS["hours in autumn"], LATE, {1, 2}),
        (CALENDARS["days"], LATE, {1, 2}),
        (CALENDARS["weeks"], LATE, {7, 14}),
        (CALENDARS["month starts"], LATE, {1, 2}),
        (CALENDARS["month ends"], LATE, {1, 2}),
        (pd.period_range("2020Q1", periods=20, freq="Q"), None, {3, 6}),
        (pd.bdate_range("2025-01-01", periods=20), LATE, {1, 2, 3, 4}),
        (pd.date_range("2025-01-01", periods=20, freq="15min"), LATE, {1, 2}),
        (pd.Index(np.arange(20) / 10), None, {0.1, 0.2}),
    ],
)
def test_horizons_count_steps(calendar, late, expected):
    X, y, _ = job(calendar, (1, 2))
    if late is not None:
        X["cutoff"] += late[calendar.get_indexer(X.cutoff)]
    rows = X.shop == "a"
    model = ForecastCombiner(time="cutoff", target_time="ds")
    assert set(model.fit(X[rows].drop(columns="shop"), y[rows]).weights_) == expected
    several = ForecastCombiner(**KEYS | {"by": ["shop", "kind"]}).fit(X.assign(kind=5), y)
    assert set(several.weights_) == {(shop, 5, h) for shop in "ab" for h in expected}


def test_a_finer_step_renames_the_horizons_and_a_late_one_is_named():
    X, _y, _ = job(horizons=(1,))
    model = ForecastCombiner(**KEYS)
    model.issue(X[:2])
    assert model.pending_ == [("a", 0, DAYS[3]), ("b", 0, DAYS[3])]
    model.issue(X[2:])
    assert model.pending_[:2] == [("a", 1, DAYS[3]), ("b", 1, DAYS[3])]
    stray = X[-1:].assign(ds=X.ds.max() + pd.Timedelta("6h"))
    with pytest.warns(UserWarning, match=r"horizons \[1\] are now called \[4\]"):
        model.issue(stray)


def test_the_last_row_of_an_id_counts():
    X, y, actuals = job()
    draft = X[X.cutoff == DAYS[5]].assign(good=500.0)
    doubled = pd.concat([draft, X], ignore_index=True)
    report = backtest(ForecastCombiner(**KEYS), doubled, y[[*draft.index, *X.index]].to_numpy())
    assert_allclose(report.predictions[6:], backtest(report.model, X, y).predictions, rtol=1e-9)
    twice, once = ForecastCombiner(**KEYS), ForecastCombiner(**KEYS)
    twice.issue(draft), twice.issue(X), once.issue(X)
    assert twice.pending_ == once.pending_
    assert_allclose(observe(twice, actuals).regret_["a", 1], observe(once, actuals).regret_["a", 1])


def test_rows_without_an_outcome_stay_pending_after_fit():
    X, y, actuals = job()
    model = ForecastCombiner(**KEYS).fit(X, y.mask(X.ds > DAYS[16]))
    assert model.pending_[:2] == [("a", 3, DAYS[17]), ("b", 3, DAYS[17])]
    assert len(model.pending_) == (X.ds > DAYS[16]).sum()
    expected = clone(model).fit(X, y).weights_["a", 3]
    assert_allclose(observe(model, actuals).weights_["a", 3], expected, rtol=1e-9)
    assert model.pending_ == []


def test_a_call_for_each_cutoff_warns_that_it_leaks():
    X, y, _ = job()
    model = ForecastCombiner(**KEYS).partial_fit(X[:6], y[:6])
    for call in (lambda: model.predict(X[6:12]), lambda: model.partial_fit(X[6:12], y[6:12])):
        with pytest.warns(UserWarning, match="learned outcomes from after 2025-01-04"):
            call()


def test_a_row_whose_outcome_was_learned_is_not_learned_again():
    X, y, actuals = job(horizons=(0, 1))
    model = ForecastCombiner(**KEYS)
    model.issue(X[:4])
    observe(model, actuals[actuals.ds <= DAYS[3]])
    with pytest.warns(UserWarning, match="'a' for 2025-01-04 in 'ds'.*already learned"):
        model.issue(X[4:8])
    assert model.pending_ == [("a", 1, DAYS[4]), ("b", 1, DAYS[4])]
    X, y, _ = job(horizons=(0,))
    regret = model.fit(X, y).regret_["a", 0]
    with pytest.warns(UserWarning, match="already learned"):
        assert_array_equal(model.partial_fit(X[-2:], y[-2:]).regret_["a", 0], regret)


@pytest.fixture
def waiting():
    X, _, actuals = job()
    model = ForecastCombiner(**KEYS)
    model.issue(X[:12])
    return model, actuals


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a: (a.y, a[["ds", "shop"]]),
        lambda a: (a.y, a),
        lambda a: (a.y, a[["shop", "ds"]].set_axis(["store", "date"], axis=1)),
        lambda a: (a.set_index(["shop", "ds"]).y,),
        lambda a: (a.y.tolist(), list(zip(a.shop, a.ds, strict=True))),
        lambda a: (a.y.tolist(), [(shop, 1, ds) for shop, ds in zip(a.shop, a.ds, strict=True)]),
        lambda a: (a.y, a[["shop"]].assign(shop=a.shop + " ", ds=a.ds.astype(str))),
        lambda a: (pd.concat([a, a, a.assign(y=np.nan)]).y, pd.concat([a, a, a])),
    ],
)
def test_forms_of_the_outcomes(waiting, arguments):
    model, actuals = waiting
    expected = observe(pickle.loads(pickle.dumps(model)), actuals).regret_["b", 2]
    assert_array_equal(model.observe(*arguments(actuals)).regret_["b", 2], expected)
    assert model.pending_ == []
    assert_array_equal(observe(model, actuals.assign(y=0.0)).regret_["b", 2], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m, a: observe(m, pd.concat([a, a[6:7].assign(y=1.0)])),
            "two different outcomes for 2025-01-04 in the series 'a'",
        ),
        (lambda m, a: m.observe(a.y.to_numpy()), r"ids=actuals\[\['shop', 'ds'\]\]"),
        (lambda m, a: observe(m, a.assign(y=a.y.mask(a.index == 7, np.inf))), "infinity in row 7"),
        (lambda m, a: observe(m, a.assign(ds=a.ds.mask(a.index == 1))), "missing.*row 1"),
        (lambda m, a: m.observe(a.y[::-1], a), "reordering"),
        (lambda m, a: m.issue(job()[0], ids=range(84)), "Leave `ids` out"),
        (lambda m, a: m.issue(job(CALENDARS["days"])[0]), "now holds dates with a time zone"),
        (lambda m, a: m.issue(job()[0].assign(cutoff=1)), "holds numbers, but 'ds' holds dates"),
        (lambda m, a: m.issue(job()[0].assign(new=1.0)), r"add_expert\('new'\)"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(waiting, call, message):
    model, actuals = waiting
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        call(model, actuals)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "spoil",
    [
        lambda a: a.assign(shop="store " + a.shop),
        lambda a: a.assign(ds=a.ds + pd.Timedelta("12h")),
        lambda a: a.assign(ds=a.ds.dt.tz_localize("UTC")),
        lambda a: a.assign(ds=a.ds.dt.day),
    ],
)
def test_keys_that_can_never_match_get_a_warning(waiting, spoil):
    model, actuals = waiting
    with pytest.warns(UserWarning, match="No outcome can find its rows"):
        assert len(observe(model, spoil(actuals)).pending_) == 12


def test_weight_zero_forgets_and_max_pending_drops(waiting):
    model, _actuals = waiting
    model.observe([np.nan], [("a", DAYS[4])], sample_weight=0)
    assert len(model.pending_) == 10
    with pytest.warns(ExpertWarning, match=r"max_pending=11.*starting with \('a', 1"):
        model.set_params(max_pending=11).issue(job()[0][12:18])
    assert len(model.pending_) == 11


@pytest.mark.parametrize("quantiles", [False, True])
def test_an_absent_model_sleeps_with_one_warning(quantiles):
    X, _y, _actuals = job()
    model = (QuantileCombiner if quantiles else ForecastCombiner)(**KEYS)
    X = as_nixtla(X) if quantiles else X.rename(columns={"poor": "Naive"})
    gone = [column for column in X if column.startswith("Naive")]
    expected = clone(model)
    model.issue(X[:6]), expected.issue(X[:6])
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rows in (X[6:12], X[12:18]):
            asleep = rows.assign(**dict.fromkeys(gone, np.nan))
            assert_array_equal(model.issue(rows.drop(columns=gone)), expected.issue(asleep))
    assert len(caught) == 1
    assert "['Naive'], so they sleep" in str(caught[0].message)


def test_experts_come_and_go_while_rows_wait(waiting):
    model, actuals = waiting
    rows = job()[0][12:18].rename(columns={"poor": "new"})
    model.add_expert("new").remove_expert("poor").issue(rows)
    assert observe(model, actuals).pending_ == []
    assert model.feature_names_in_.tolist() == ["good", "new"]


def test_nixtlas_intervals_are_levels_and_never_point_forecasts():
    X, y, _ = job()
    table = as_nixtla(X)
    model = QuantileCombiner(**KEYS).fit(table, y)
    assert (model.experts_, model.quantiles_.tolist()) == (["Auto-ETS", "Naive"], [0.1, 0.5, 0.9])
    names = {"Auto-ETS": "a:0.5", "Auto-ETS-lo-80": "a:0.1", "Auto-ETS-hi-80": "a:0.9"}
    names |= {"Naive": "b:0.5", "Naive-lo-80": "b:0.1", "Naive-hi-80": "b:0.9"}
    expected = clone(model).partial_fit_predict(table.rename(columns=names), y)
    assert_array_equal(clone(model).partial_fit_predict(table, y), expected)
    with pytest.raises(ValueError, match="column 'y' of X does not name an expert"):
        model.fit(table.assign(y=y), y)

    points = ForecastCombiner(**KEYS)
    with pytest.warns(UserWarning, match="Left out of X: 'Auto-ETS-lo-80'.*QuantileCombiner"):
        predicted = clone(points).partial_fit_predict(table, y)
    assert_array_equal(predicted, clone(points).partial_fit_predict(X, y))
    with pytest.warns(UserWarning, match="are mixed as point forecasts"):
        points.fit(table.drop(columns=["Auto-ETS", "Naive"]), y)


def test_a_hubs_horizon_is_no_forecast():
    X, y, _ = job()
    with pytest.warns(UserWarning, match="Left out of X: 'horizon'"):
        model = ForecastCombiner(**KEYS).fit(X.assign(horizon=(X.ds - X.cutoff).dt.days), y)
    assert model.n_features_in_ == 2


@pytest.mark.parametrize("kind", [ForecastCombiner, QuantileCombiner])
@pytest.mark.parametrize(
    "keys", [{"by": "shop", "time": "cutoff"}, {"by": "shop", "time": "ds"}, {}]
)
def test_a_second_column_of_dates_names_the_argument(kind, keys):
    X, y, _ = job()
    for table in (X, X.astype({"ds": str, "cutoff": str})):
        with pytest.raises(ValueError, match=r"holds dates.*`target_time`"):
            kind(**keys).fit(table, y)


def test_times_that_are_numbers_are_named_where_they_mislead():
    X, y, _ = job(CALENDARS["numbers"], (1,))
    with pytest.warns(UserWarning, match="'ds' of X is mixed as a forecast.*`target_time`"):
        ForecastCombiner(by="shop", time="cutoff").fit(X, y)
    X, y, _ = job(DAYS.strftime("%Y%m%d").astype(int))
    with pytest.warns(UserWarning, match="such as 20250103.*convert both"):
        ForecastCombiner(**KEYS).fit(X, y)
    with pytest.raises(ValueError, match="`target_time` needs `time`"):
        ForecastCombiner(target_time="ds").fit(X, y)


def test_inside_per_series_each_runs_its_own_job():
    X, y, actuals = job()
    model = PerSeries(ForecastCombiner(time="cutoff", target_time="ds"), by="shop")
    expected = backtest(model, X, y).predictions
    for today, rows in X.groupby("cutoff"):
        observe(model, actuals[actuals.ds <= today])
        assert_allclose(model.issue(rows), expected[rows.index], rtol=1e-9)
    assert model.pending_[0] == ("a", 3, DAYS[16])
