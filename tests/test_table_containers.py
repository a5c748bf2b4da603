"""Tables keep their meaning when they are stacked, copied and stored, in every container."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB

from skexperts import OnlineEnsembleClassifier, Retrain
from skexperts._data.frames import tables
from skexperts._data.frames.stacking import stacked
from skexperts._data.frames.window import conformed

FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


def cells(X):
    return [None if tables.is_missing(v) else v for v in tables.column(X, 0).tolist()]


@pytest.mark.parametrize("library", FRAMES)
@pytest.mark.parametrize(
    "parts",
    [
        [[1, 2], [1.5], [3]],
        [[None], [1.5], [2]],
        [[True], [2.5]],
        [["007"], [None]],
    ],
)
def test_stacking_keeps_values_whose_types_differ(library, parts):
    whole = stacked([FRAMES[library]({"x": part}) for part in parts])
    assert cells(whole) == [value for part in parts for value in part]


def test_a_column_of_gaps_has_no_say_in_the_type():
    assert cells(stacked([pd.DataFrame({"x": v}) for v in (["007"], [np.nan])])) == ["007", None]
    gap = pl.DataFrame({"x": pl.Series([None], dtype=pl.String)})
    assert cells(stacked([gap, pl.DataFrame({"x": [1.5]})])) == [None, 1.5]
    assert cells(stacked([gap.to_arrow(), pa.table({"x": [1.5]})])) == [None, 1.5]


def test_stacking_unites_categories():
    first = pd.DataFrame({"x": pd.Categorical(["c", None], categories=["a", "c"])})
    second = pd.DataFrame({"x": pd.Categorical(["b"])})
    frames = [first, second, pd.DataFrame({"x": ["d"]})]
    whole = stacked(frames)
    assert whole["x"].cat.categories.tolist() == ["a", "b", "c", "d"]
    arrow = [pa.Table.from_pandas(frame) for frame in frames]
    assert pa.types.is_dictionary(stacked(arrow)["x"].type)
    polars = [pl.from_arrow(table) for table in arrow]
    assert stacked(polars)["x"].dtype == pl.Categorical
    for parts in frames, arrow, polars:
        assert cells(stacked(parts)) == ["c", None, "b", "d"]
        assert cells(stacked(parts[:2])) == ["c", None, "b"]
    enums = [pl.DataFrame({"x": pl.Series([v], dtype=pl.Enum([v, "z"]))}) for v in "ab"]
    assert stacked(enums)["x"].dtype == pl.Enum(["a", "z", "b"])


@pytest.mark.parametrize("first", FRAMES)
@pytest.mark.parametrize("second", FRAMES)
def test_rows_move_between_containers(first, second):
    columns = {"text": ["a", None], "x": [1.0, 2.0]}
    like = FRAMES[first](columns)
    moved = conformed(FRAMES[second](columns), like)
    assert cells(stacked([like, moved])) == ["a", None, "a", None]
    assert tables.column(moved, 1).tolist() == [1.0, 2.0]


@pytest.mark.parametrize("library", FRAMES)
def test_retrain_takes_batches_whose_numbers_change_type(library):
    model = Retrain(Ridge(), every=2)
    for part in [1, 2], [1.5, 2.5], [3, 4]:
        model.partial_fit(FRAMES[library]({"x": part}), [1.0, 2.0])
    whole = Ridge().fit(np.c_[[1, 2, 1.5, 2.5, 3, 4]], [1.0, 2.0] * 3)
    assert model.estimator_.coef_ == pytest.approx(whole.coef_)


NULL_CATEGORY = pa.Table.from_pandas(pd.DataFrame({"y": pd.Categorical(["a", "b", None])}))


def test_a_null_category_is_missing():
    assert tables.missing(tables.column(NULL_CATEGORY, 0)).tolist() == [False, False, True]
    assert tables.missing(NULL_CATEGORY).ravel().tolist() == [False, False, True]
    assert tables.parse_table(NULL_CATEGORY)[1].ravel().tolist() == [True, True, False]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize(
    "y",
    [
        NULL_CATEGORY,
        NULL_CATEGORY["y"],
        pl.Series(["a", "b", None], dtype=pl.Categorical),
        pd.Series(["a", "b", pd.NA], dtype="string"),
        np.array(["2024-01-01", "2024-01-02", "NaT"], dtype="M8[D]"),
        ["a", "b", pd.NaT],
        ["a", "b", np.nan],
    ],
)
def test_a_missing_label_is_refused_however_it_is_stored(y):
    for model in OnlineEnsembleClassifier([("nb", GaussianNB())]), Retrain(GaussianNB()):
        with pytest.raises(ValueError, match="row 2"):
            model.fit([[0.0], [1.0], [2.0]], y)


def test_a_copy_shares_nothing():
    values, embedding = np.arange(3.0), np.ones(2)
    frames = [pd.DataFrame(values[:, None], copy=False), pl.DataFrame({"x": values})]
    copies = [tables.copied(X) for X in [*frames, pa.table({"x": values})]]
    nested = tables.copied(pd.DataFrame({"x": [embedding, embedding]}, index=[0, 0]))
    values[:] = embedding[:] = -1
    assert [cells(X) for X in copies] == [[0.0, 1.0, 2.0]] * 3
    assert_array_equal(nested["x"].iloc[0], [1, 1])


def untidy_frames():
    days = pd.date_range("2025-10-26 00:30", periods=3, freq="h", tz="UTC", name="at")
    days = days.tz_convert("Europe/Berlin")
    frame = pd.DataFrame(
        {
            "x": np.float32([1, 2, np.nan]),
            "text": ["a", None, "c"],
            "mixed": pd.Series(["a", "b", "c"], dtype=object),
            "kind": pd.Categorical(["b", None, "a"], categories=["b", "z", "a"], ordered=True),
            "count": pd.array([2**60 + 1, None, 3]),
            "zoned": days,
            "day": days.tz_localize(None),
            "month": pd.PeriodIndex(["2025-01", None, "2025-03"], freq="M"),
        }
    )
    return [frame, frame.set_index("zoned"), frame.set_index(["text", "day"]), frame[:0], frame[[]]]


@pytest.mark.parametrize("library", ["pickle", "skops.io"])
def test_a_stored_table_comes_back_whole(library):
    io = pytest.importorskip(library)

    def again(X):
        return tables.restored_table(io.loads(io.dumps(tables.stored_table(X))))

    for frame in untidy_frames():
        assert_frame_equal(again(frame), frame)
    assert again(NULL_CATEGORY).equals(NULL_CATEGORY)
    texts = tables.as_table(["a", {"b": 1}])
    assert tables.as_given(again(texts)) == ["a", {"b": 1}]
    assert b"Documents" not in pickle.dumps(tables.stored_table(texts))
    assert tables.restored_table(texts) is texts
