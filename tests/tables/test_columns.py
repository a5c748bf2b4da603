"""Columns that moved, were padded, or are no forecasts at all."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn import clone

from skexperts import ForecastCombiner, PerSeries, QuantileCombiner, backtest

from helpers import two_sgds
from shops import PAST, REST, TABLE, N, combiner, y

pytestmark = pytest.mark.filterwarnings("error")
CURVES = TABLE[["shop", "day"]].assign(
    **{f"{name}:{q}": TABLE[name] + 20 * q - 10 for name in "abc" for q in (0.1, 0.9)}
)
MODELS = {
    "by": (combiner(), TABLE),
    "PerSeries": (PerSeries(ForecastCombiner(), "shop"), TABLE.drop(columns="day")),
    "quantiles": (QuantileCombiner(by="shop", time="day"), CURVES),
}
every_model = pytest.mark.parametrize(("model", "table"), MODELS.values(), ids=MODELS)


def daily(model, table):
    """Return the predictions of a daily job, and its warnings."""
    predicted = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for start in range(0, N, 3):
            predicted.append(model.issue(table[start : start + 3]))
            model.observe(y[start : start + 3])
    return np.concatenate(predicted), [str(warning.message) for warning in caught]


@every_model
@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_named_columns_may_be_reordered_and_padded(model, table, container):
    expected = clone(model).partial_fit_predict(table, y)[REST]
    untidy = table[REST][table.columns[::-1]].rename(columns=" {} ".format).reset_index(drop=True)
    model = clone(model).fit(table[PAST], y[PAST])
    assert_array_equal(model.partial_fit_predict(container(untidy), y[REST].to_numpy()), expected)


def test_one_padded_level_belongs_to_its_expert():
    model = QuantileCombiner(by="shop", time="day")
    assert model.fit(CURVES.rename(columns={"a:0.9": " a:0.9"}), y).experts_ == [*"abc"]


@every_model
@pytest.mark.parametrize("name", ["Unnamed: 0", "", "index", "__index_level_0__"])
def test_a_saved_index_is_left_out_and_named(model, table, name):
    expected = clone(model).partial_fit_predict(table, y)
    saved = table.reset_index(names=name)
    with pytest.warns(UserWarning, match=f"Left out of X: '{name}'.*saved row index"):
        assert_array_equal(clone(model).partial_fit_predict(saved, y), expected)


def test_a_saved_index_is_named_once_and_may_come_and_go():
    saved = pd.read_csv(io.StringIO(TABLE.to_csv()))
    predicted, messages = daily(model := combiner(), saved)
    assert_array_equal(predicted, daily(combiner(), TABLE)[0])
    assert len(messages) == 1
    expected = model.predict(TABLE)
    with pytest.warns(UserWarning, match="Unnamed: 0"):
        assert_array_equal(combiner().fit(TABLE, y).predict(saved), expected)


def test_a_forecaster_may_be_called_index():
    assert combiner().fit(TABLE.rename(columns={"a": "index"}), y).n_features_in_ == 3


def test_a_saved_index_among_features_is_named():
    features = pd.read_csv(io.StringIO((TABLE[[*"abc"]] / 300).to_csv()))
    with pytest.warns(UserWarning, match="'Unnamed: 0' of X looks like a saved row index"):
        two_sgds().partial_fit(features[:5], y[:5])


@pytest.mark.parametrize("name", ["by", "PerSeries"])
@pytest.mark.parametrize("precision", [float, np.float32])
def test_the_outcome_among_the_forecasts_is_named_once_in_small_calls(name, precision):
    model, table = MODELS[name]
    messages = daily(clone(model), table.assign(actual=y.astype(precision)))[1]
    assert len(messages) == 1
    assert "Column 'actual' of X equals y" in messages[0]


def test_a_forecaster_may_be_right_about_a_few_values():
    steps = np.repeat(np.arange(12.0), 6)
    naive = pd.DataFrame({"naive": np.roll(steps, 1), "zero": 0.0})
    model = ForecastCombiner()
    for row in range(N):
        model.partial_fit(naive[row : row + 1], steps[row : row + 1])
    assert model.weights_.argmax() == 0


@pytest.mark.parametrize("name", ["by", "quantiles"])
def test_experts_that_take_turns_are_named_once(name):
    model, table = MODELS[name]
    table, odd = table.copy(), (np.arange(N) // 3) % 2 == 1
    for column in table.columns[2:]:
        table.loc[odd == column.startswith("a"), column] = np.nan
    messages = daily(clone(model), table)[1]
    assert len(messages) == 1
    assert "['b', 'c'] never answer in the same row as ['a']" in messages[0]
    with pytest.warns(UserWarning, match="never answer in the same row"):
        backtest(model, table, y)


def test_a_successor_and_experts_that_meet_through_a_third_are_fine():
    early, odd = np.arange(N) < 30, np.arange(N) % 2 == 1
    table = TABLE.assign(a=TABLE.a.where(early), b=TABLE.b.where(~early)).drop(columns="c")
    assert not daily(combiner(), table)[1]
    assert not daily(combiner(), TABLE.assign(a=TABLE.a.where(odd), b=TABLE.b.where(~odd)))[1]


def test_a_new_column_points_to_add_expert():
    model = combiner().fit(TABLE, y)
    with pytest.raises(ValueError, match=r"add_expert\('d'\)"):
        model.predict(TABLE.assign(d=1.0))
