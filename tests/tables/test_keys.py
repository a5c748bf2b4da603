"""Keys and ids stay what they are, however a file has written them."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn import clone

from skexperts import ForecastCombiner, PerSeries

from shops import PAST, REST, TABLE, N, combiner, y

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize(
    "model", [combiner(), PerSeries(combiner(by=None), "shop")], ids=["by", "PerSeries"]
)
DATES = pd.date_range("2020-01-01", periods=3)
HOURS = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Berlin")


def with_keys(rows, keys):
    return TABLE[rows].assign(shop=pd.Series(keys).take(np.arange(N // 2) % 3).array)


@both
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([7, 8, 9], ["7", "8", "9"]),
        (["007", "008", "009"], [7, 8, 9]),
        ([7, 8, 9], [7.0, 8.0, 9.0]),
        ([7, 8, 9], ["7.0", "8.0", "9.0"]),
        (np.float32([0.1, 0.2, 0.3]), [0.1, 0.2, 0.3]),
        (["Bath", "York", "Ély"], [" Bath", "York ", "E\u0301ly"]),
        (["a", "b", "c"], [b"a", b"b", b"c"]),
        (DATES.as_unit("ns"), DATES.as_unit("s")),
        (DATES, DATES.date),
        (DATES.date, DATES.strftime("%Y-%m-%d")),
        (DATES.tz_localize("UTC"), DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DATES.to_period("D"), DATES.strftime("%Y-%m-%d")),
        (DATES - DATES[0], (DATES - DATES[0]).astype(str)),
        ((DATES - DATES[0]).as_unit("ns"), (DATES - DATES[0]).as_unit("ms")),
    ],
    ids=lambda keys: repr(keys[1]),
)
def test_a_key_of_another_type_is_the_same_series(model, before, after):
    model = clone(model).fit(with_keys(PAST, before), y[PAST])
    known = list(model.weights_)
    expected = clone(model).fit(TABLE[PAST], y[PAST]).partial_fit_predict(TABLE[REST], y[REST])
    model = pickle.loads(pickle.dumps(model))
    assert_array_equal(model.predict(with_keys(REST, after))[:3], expected[:3])
    assert_array_equal(model.partial_fit_predict(with_keys(REST, after), y[REST]), expected)
    assert list(model.weights_) == known


@both
@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (["Bath", "b", "c"], ["bath", "b", "c"], "'shop' holds 'bath'.*'Bath'"),
        (["7", "b", "c"], ["007", "b", "c"], "'007'.*'7'"),
        (["a", "b", "c"], ["a", "b", "nan"], "'nan', which is taken for a series"),
        ([2**60 + 1, 2, 3], [2.0**60, 2, 3], "too large to tell whole numbers apart"),
    ],
)
def test_a_key_in_doubt_is_named_and_kept_apart(model, before, after, message):
    model = clone(model).fit(with_keys(PAST, before), y[PAST])
    with pytest.warns(UserWarning, match=message):
        model.partial_fit(with_keys(REST, after), y[REST])
    assert len(model.weights_) == 4


def test_keys_that_one_table_holds_apart_are_never_merged():
    model = combiner().fit(with_keys(PAST, ["7", "007", "x"]), y[PAST])
    assert len(model.weights_) == 3
    with pytest.warns(UserWarning, match="holds 7, which looks like the series '7'"):
        model.predict(TABLE[REST][:1])
    glued = pd.concat([with_keys(PAST, [7, 8, 9]), with_keys(REST, ["7", 8, 9])])
    with pytest.warns(UserWarning, match="holds 7, which looks like the series '7'"):
        assert len(combiner().fit(glued, y).weights_) == 4


def test_each_part_of_a_key_may_change_its_type():
    model = combiner(by=["shop", "kind"]).fit(TABLE[PAST].assign(kind="1"), y[PAST])
    model.partial_fit(TABLE[REST].assign(kind=1).astype({"shop": str}), y[REST])
    assert list(model.weights_) == [(7, "1"), (8, "1"), (9, "1")]


GAPS = {
    "None": pd.Series(["a", None], dtype=object),
    "text": pd.Series(["a", None], dtype="string"),
    "nullable": pd.Series([1, None], dtype="Int64"),
    "NaN": pd.Series([1, np.nan]),
    "NaT": pd.Series(pd.to_datetime(["2024-01-01", None])),
    "zoned NaT": pd.Series(pd.to_datetime(["2024-01-01", None], utc=True)),
    "category": pd.Series(["2024-01-01", None], dtype="category"),
}


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("gap", GAPS.values(), ids=GAPS)
def test_a_missing_key_time_or_id_is_refused(gap, container):
    table = container(pd.DataFrame({"gap": gap, "one": 1, "a": 1.0}))
    for model in (combiner(by="gap", time="one"), PerSeries(ForecastCombiner(), "gap")):
        with pytest.raises(ValueError, match=r"'gap' is missing.*row 1"):
            model.fit(table, [1, 2])
    if gap.iloc[0] != "a":
        with pytest.raises(ValueError, match=r"'gap' is missing.*row 1"):
            combiner(by="one", time="gap").fit(table, [1, 2])
    for ids in (table["gap"], container(pd.DataFrame({"gap": gap, "one": 1}))):
        with pytest.raises(ValueError, match=r"id is NaN or missing.*row 1"):
            ForecastCombiner().issue(np.ones((2, 2)), ids)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "when",
    [
        datetime.date(2024, 1, 1),
        datetime.datetime(2024, 1, 1, 5),
        datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC),
        datetime.timedelta(hours=3),
    ],
    ids=str,
)
def test_ids_are_the_plain_values(container, when):
    model = ForecastCombiner()
    model.issue(np.ones((2, 2)), container({"shop": ["a", "b"], "when": [when, when]}))
    assert model.observe([1.0], [("a", when)]).pending_ == [("b", when)]


ZONED = {
    "pandas": HOURS,
    "UTC": HOURS.tz_convert("UTC"),
    "polars": pl.Series(HOURS),
    "arrow": pa.array(HOURS),
    "objects": list(HOURS.to_pydatetime()),
    "texts": [str(hour) for hour in HOURS],
}


@pytest.mark.parametrize("issued", ZONED)
@pytest.mark.parametrize("observed", ZONED)
def test_zoned_ids_are_instants_also_in_the_repeated_hour(issued, observed):
    model = ForecastCombiner("ftl")
    model.issue(np.arange(10.0).reshape(5, 2), ZONED[issued])
    waiting = model.pending_
    assert model.observe([0.0], ZONED[observed][3:4]).pending_ == waiting[:3] + waiting[4:]


def test_ids_may_be_a_nanosecond_apart_or_come_back_as_texts():
    model, ticks = ForecastCombiner(), np.arange(3).astype("M8[ns]")
    model.issue(np.ones((3, 2)), ticks)
    assert model.observe([1.0], pd.Index(ticks)[1:2]).pending_ == list(pd.Index(ticks[[0, 2]]))
    model.issue(np.ones((2, 2)), [7, 8])
    assert model.observe([1.0], ["8"]).pending_[2:] == [7]
    with pytest.raises(ValueError, match="id '7' is not pending"):
        model.observe([1.0, 1.0], [7, "7"])
