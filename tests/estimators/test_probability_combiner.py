"""ProbabilityCombiner: the tables that it reads or refuses, and the jobs that it does."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.model_selection import cross_val_score
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from skexperts import ExpertWarning, PerSeries, ProbabilityCombiner, backtest, make_online_pipeline

from chances import LABELS, as_frame, chances

X, codes = chances(40)
FRAME, y = as_frame(X), LABELS[codes]
PAIRS, happened = chances(40, n_classes=2)


def online(X, y, **options):
    return ProbabilityCombiner(**options).partial_fit_predict_proba(X, y)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.iloc[:, [2, 1, 3, 0, 5, 4, 8, 6, 7]],
        FRAME.rename(columns=lambda name: f" {name.replace(':', ': ')} "),
        FRAME.set_axis(pd.MultiIndex.from_product([list("abc"), LABELS]), axis=1),
        pl.DataFrame(FRAME.to_dict("list")),
        X.tolist(),
        X.reshape(40, -1),
        pd.DataFrame(X.reshape(40, -1)),
    ],
    ids=["named", "shuffled", "padded", "two levels", "polars", "lists", "flat", "numbered"],
)
def test_all_layouts_agree(table):
    model = ProbabilityCombiner()
    assert_allclose(model.partial_fit_predict_proba(table, y), online(X, codes), rtol=1e-9)
    assert_array_equal(model.classes_, LABELS)
    assert_array_equal(model.predict(table), LABELS[model.predict_proba(table).argmax(axis=1)])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "table",
    [
        PAIRS[:, :, 1],
        pd.DataFrame(PAIRS[:, :, 1], columns=list("abc")),
        as_frame(PAIRS[:, :, 1:], ["yes"]),
        as_frame(PAIRS[:, :, :1], ["no"]),
        as_frame(PAIRS, ["no", "yes"]).drop(columns=["a:no", "c:yes"]),
    ],
    ids=["array", "plain names", "second", "first", "some of each"],
)
def test_one_column_is_enough_for_two_classes(table):
    assert_allclose(online(table, np.array(["no", "yes"])[happened]), online(PAIRS, happened))


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["2", "10"], [2, 10]),
        (["0.0", "1.0"], [0, 1]),
        (["0", "1"], [0.0, 1.0]),
        (["0", "1"], [False, True]),
        (["false", "TRUE"], [False, True]),
        (["-1", "+1"], [-1, 1]),
        (["01", "1"], ["01", "1"]),
        (["A", "a"], ["A", "a"]),
    ],
)
@pytest.mark.parametrize("n_first", [1, 40])
def test_classes_have_the_type_of_the_outcomes(names, labels, n_first):
    table, y = as_frame(PAIRS, names), np.array(labels)[happened]
    model = ProbabilityCombiner().partial_fit(table[:n_first], y[:n_first])
    assert repr(model.classes_.tolist()) == repr(labels)
    expected = ProbabilityCombiner().partial_fit(PAIRS[:n_first], happened[:n_first])
    assert_allclose(model.predict_proba(table), expected.predict_proba(PAIRS))


@pytest.mark.parametrize("kind", [int, bool, str, float])
def test_outcomes_of_any_type_find_rows_that_were_issued_first(kind):
    table, model = as_frame(PAIRS[:, :, 1:], [1]), ProbabilityCombiner()
    assert model.issue(table).dtype.kind == "i"
    model.observe(happened.astype(kind))
    expected = ProbabilityCombiner()
    expected.issue(PAIRS)
    assert_allclose(model.regret_, expected.observe(happened).regret_)


def test_renaming_the_classes_changes_nothing():
    names = np.array(["z", "m", "b"])
    assert_allclose(online(as_frame(X, names), names[codes])[:, ::-1], online(FRAME, y), 1e-6)


def test_later_tables_are_matched_by_name():
    model = ProbabilityCombiner().fit(FRAME, y)
    expected = model.predict_proba(FRAME)
    assert_array_equal(model.predict_proba(FRAME.iloc[:, ::-1]), expected)
    assert_array_equal(model.predict_proba(X), expected)
    with pytest.warns(UserWarning, match="Left out of X: 'Unnamed: 0'"):
        assert_array_equal(model.predict_proba(FRAME.reset_index(names="Unnamed: 0")), expected)
    with pytest.raises(ValueError, match=r"no column for the experts \['c'\]"):
        model.predict(FRAME.iloc[:, :6])
    with pytest.raises(ValueError, match="'a:tie' of X is for none of the classes"):
        model.predict(FRAME.rename(columns={"a:draw": "a:tie"}))


def test_a_row_of_weight_zero_may_have_any_label():
    model = ProbabilityCombiner().fit(FRAME, ["void", *y[1:]], sample_weight=np.arange(40) > 0)
    assert_array_equal(model.regret_, ProbabilityCombiner().fit(FRAME[1:], y[1:]).regret_)


def test_rounding_is_rescaled():
    rounded = X.round(2)
    assert_allclose(online(rounded, y), online(rounded / rounded.sum(axis=2, keepdims=True), y))


def test_a_class_without_a_cell_has_no_chance_if_the_others_sum_to_one():
    votes = np.eye(3)[X.argmax(axis=2)]
    votes[:, 0] = [0.4, 0.0, 0.6]
    pivoted = as_frame(np.where(votes > 0, votes, np.nan)).drop(columns="a:loss")
    assert_allclose(online(pivoted, y), online(votes, y))


def test_an_expert_with_any_other_gap_sleeps():
    gappy, asleep = np.full((2, 40, 3, 3), 1 / 3)
    gappy[:, 1:] = asleep[:, 1:] = X[:, 1:]
    gappy[::2, 0, 1] = asleep[::2, 0] = np.nan
    assert_array_equal(online(gappy, y), online(asleep, y))


@pytest.mark.parametrize("calibrate", [False, True])
def test_a_row_without_forecasts_gets_the_shares_of_the_classes(calibrate):
    model = ProbabilityCombiner(calibrate=calibrate).fit(FRAME, y)
    with pytest.warns(ExpertWarning, match="row 0 of X. Their prediction is the classes' shares"):
        predicted = model.predict_proba(FRAME[:1] * np.nan)
    assert_allclose(predicted[0], np.bincount(codes) / 40, atol=0.04)


def changed(value, row=7, expert=1):
    cells = X.copy()
    cells[row, expert] = value
    return as_frame(cells)


@pytest.mark.parametrize(
    ("table", "labels", "message"),
    [
        (changed([20, 30, 50]), y, "'b:draw' of X holds 20 in row 7.*like percentages"),
        (changed([3.4, 2.1, 3.8]), y, "'b:draw' of X holds 3.4 in row 7.*like odds"),
        (changed([0.5, -0.2, 0.7]), y, "'b:loss' of X holds -0.2 in row 7.*Negative"),
        (
            changed([0.3, 0.5, 0.26]),
            y,
            r"\['b:draw', 'b:loss', 'b:win'\] of X sum to 1.06 in row 7",
        ),
        (changed(0), y, "sum to 0 in row 7.*write NaN"),
        (FRAME, np.where(codes, y, "tie"), "No column of X has the label 'tie'"),
        (FRAME, codes, "No column of X has the label [012]"),
        (FRAME.assign(odd=0.5), y, "'odd' of X does not name an expert and a class"),
        (FRAME.assign(**{"a: win": 0.5}), y, "'a:win' and 'a: win' of X are the same"),
        (FRAME.drop(columns="a:win"), y, r"\['a:draw', 'a:loss'\] of X sum to"),
    ],
)
def test_bad_input_is_refused_by_name_and_nothing_is_lost(table, labels, message):
    with pytest.raises(ValueError, match=message):
        ProbabilityCombiner().fit(table, labels)
    model = ProbabilityCombiner().fit(FRAME, y)
    before = model.predict_proba(FRAME)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(table, labels)
    assert_array_equal(model.predict_proba(FRAME), before)


@pytest.mark.parametrize(
    ("table", "labels", "message"),
    [
        (100 * PAIRS[:, :, 1], happened, "column . of X holds .* percentages"),
        (100 * X, y, r"column \(0, .\) of X holds"),
        (X, np.where(happened, "a", "b"), "3 classes, but only 2 class.* `classes`"),
        (PAIRS, y, r"shape \(rows, experts, 3\)"),
        (PAIRS[:, :2, 1], y, "not 3 classes for each expert"),
        (pd.DataFrame(PAIRS[:, :, 1], columns=list("abc")), y, "'a' of X does not name"),
        (FRAME.rename(columns=lambda name: f"{name[2:]}:{name[0]}"), y, "expert must come first"),
        (PAIRS[:, :, 1], PAIRS[:, 0, 1], "Unknown label type"),
        (FRAME, np.eye(3)[codes], "1d array of labels"),
        (as_frame(PAIRS, ["0:0", "1:0"]), np.where(happened, "1:0", "0:0"), "with a colon"),
    ],
)
def test_a_first_table_whose_classes_are_unclear_is_refused(table, labels, message):
    with pytest.raises(ValueError, match=message):
        ProbabilityCombiner().fit(table, labels)


def test_declared_classes_name_what_the_table_does_not():
    model = ProbabilityCombiner().partial_fit(X[:1], y[:1], classes=LABELS)
    assert_array_equal(model.classes_, LABELS)
    with pytest.raises(ValueError, match="the class 'win', which `classes` lacks"):
        ProbabilityCombiner().partial_fit(FRAME, y, classes=LABELS[:2])
    with pytest.raises(ValueError, match=r"calibrate .* must be True or False"):
        ProbabilityCombiner(calibrate="isotonic").fit(FRAME, y)


def test_likely_misreadings_get_a_warning():
    pairs, codes = chances(150, n_classes=2)
    with pytest.warns(UserWarning, match="probability of 'ok', but they are lower"):
        ProbabilityCombiner().fit(pairs[:, :, 1], np.where(codes, "fraud", "ok"))
    with pytest.warns(UserWarning, match="Column 'y' of X equals y"):
        ProbabilityCombiner().fit(pd.DataFrame({"a": pairs[:, 0, 1], "y": codes}), codes)
    with pytest.warns(UserWarning, match="pairs that sum to 1"):
        ProbabilityCombiner().fit(PAIRS.reshape(40, -1), happened)
    with pytest.warns(UserWarning, match="read in the sorted order"):
        ProbabilityCombiner().partial_fit(X, y, classes=LABELS[::-1])
    with pytest.warns(UserWarning, match="sorted by class"):
        ProbabilityCombiner().fit(pairs[codes.argsort()], np.sort(codes))


@pytest.mark.parametrize("labels", [LABELS, ["win"]])
def test_named_experts_come_and_go(labels):
    table = as_frame(X[:, :, -len(labels) :], labels)
    outcomes = y if len(labels) == 3 else np.where(y == "win", y, "other")
    model = ProbabilityCombiner().fit(table.filter(regex="^[ab]"), outcomes)
    with pytest.raises(ValueError, match="Call add_expert first"):
        model.predict(table)
    model.add_expert("c").remove_expert("a").partial_fit(table.filter(regex="^[bc]"), outcomes)
    assert model.experts_ == ["b", "c"]
    assert list(model.feature_names_in_) == list(table.filter(regex="^[bc]"))


def test_per_series_is_a_model_for_each():
    table = FRAME.assign(league=np.arange(40) % 2)
    report = backtest(PerSeries(ProbabilityCombiner(), by="league"), table, y)
    assert_allclose(report.probabilities[1::2], online(FRAME[1::2], y[1::2]))
    model = report.model.partial_fit(table.assign(league=2)[:1], y[:1])
    assert_array_equal(model.classes_, LABELS)
    assert model.predict_proba(table).shape == (40, 3)


def test_it_works_in_a_pipeline_and_in_cross_validation():
    pipeline = make_online_pipeline(FunctionTransformer(lambda X: X / 100), ProbabilityCombiner())
    expected = backtest(ProbabilityCombiner(), FRAME, y, initial=2).probabilities
    assert_allclose(backtest(pipeline, 100 * FRAME, y, initial=2).probabilities, expected, 1e-6)
    scores = cross_val_score(ProbabilityCombiner(), X, y, cv=2, scoring="neg_log_loss")
    assert (scores > -1.5).all()


def test_a_daily_job_with_horizons_repeats_its_backtest():
    cells, _ = chances(48)
    day, rest = np.divmod(np.arange(48), 4)
    cutoff = pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D")
    ds = cutoff + pd.to_timedelta(1 + rest // 2, "D")
    table = as_frame(cells).assign(town=np.array(["Bath", "York"])[rest % 2], cutoff=cutoff, ds=ds)
    actuals = table[["town", "ds"]].drop_duplicates()
    actuals["y"] = y[: len(actuals)]
    model = ProbabilityCombiner(by="town", time="cutoff", target_time="ds")
    report = backtest(model, table, table.merge(actuals, how="left")["y"])
    for today, rows in table.groupby("cutoff"):
        known = actuals[actuals["ds"] <= today]
        model.observe(known["y"], ids=known[["town", "ds"]])
        assert_array_equal(model.issue(rows), report.predictions[rows.index])
        assert_allclose(model.predict_proba(rows), report.probabilities.loc[rows.index])
        model = pickle.loads(pickle.dumps(model))
    assert set(model.weights_) == {("Bath", 1), ("Bath", 2), ("York", 1), ("York", 2)}
    assert "log loss" in str(report)


class OnAnyNumbers(ProbabilityCombiner):
    """scikit-learn's checks pass arbitrary features, which this makes probabilities of."""

    def _read(self, X, fresh=False):
        stream = super()._read(X, fresh)
        stream.X = expit(stream.X)
        return stream

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False  # as it has one column for each expert
        return tags


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [OnAnyNumbers()],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "Here row order matters."
    },
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
