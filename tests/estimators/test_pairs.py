"""Features that work alone also work in pairs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import validate_data

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    backtest,
    make_online_pipeline,
)

from helpers import forecasts, regression, two_sgds

X, y = regression(120)
FRAME = pd.DataFrame(X, columns=[*"abc"])
LABELS = np.r_[np.arange(60) % 2, np.arange(60) % 3]
BLOBS = LABELS[:, None] + 0.1 * np.random.default_rng(0).normal(size=(120, 2))


class Subclass(Pipeline):
    pass


class Clipping(Pipeline):
    def predict(self, X):
        return super().predict(X).clip(0)


def test_a_subclass_of_pipeline_is_replayed_and_says_what_is_lost():
    steps = [("scale", StandardScaler()), ("mix", two_sgds())]
    expected = backtest(Pipeline(steps), X, y).predictions
    assert_array_equal(backtest(Subclass(steps), X, y).predictions, expected)
    many = PerSeries(Subclass(steps), by="shop")
    assert_array_equal(many.partial_fit_predict(FRAME.assign(shop=1), y), expected)
    with pytest.warns(UserWarning, match="Clipping has its own predict"):
        backtest(Clipping(steps), X, y)


@pytest.mark.parametrize("wrap", ["bare", "pipeline", "per series"])
def test_a_class_may_first_occur_after_the_initial_rows(wrap):
    model = OnlineEnsembleClassifier([("sgd", SGDClassifier("log_loss")), ("nb", GaussianNB())])
    table = BLOBS
    if wrap == "pipeline":
        model = make_online_pipeline(StandardScaler(), model)
    elif wrap == "per series":
        model, table = PerSeries(model, by=2), np.column_stack([BLOBS, np.zeros(120)])
    report = backtest(model, table, LABELS, initial=60)
    assert np.mean(report.predictions == LABELS[60:]) > 0.85


def test_a_precomputed_kernel_must_be_square():
    model = OnlineEnsembleRegressor([("k", KernelRidge(kernel="precomputed"))], cv=3)
    with pytest.raises(ValueError, match=r"'k' takes a precomputed kernel.*\(60, 120\)"):
        model.fit((X @ X.T)[60:], y[60:])


@pytest.mark.parametrize("name", ["average", "ensemble", "best expert", "best fixed mix"])
def test_an_expert_may_be_named_like_a_line_of_the_report(name):
    table = backtest(ForecastCombiner(), FRAME.rename(columns={"c": name}), y).to_frame()
    assert table.index.is_unique
    assert table.loc[name, "kind"] == "expert"


def test_issue_copies_a_frame_that_lends_its_memory():
    buffer, model, expected = X.copy(), two_sgds(), two_sgds()
    model.issue(pd.DataFrame(buffer, copy=False))
    expected.issue(X)
    buffer[:] = 7.0
    assert_array_equal(
        model.observe(y).estimators_[0].coef_, expected.observe(y).estimators_[0].coef_
    )


@pytest.mark.parametrize("blank", [np.nan, np.inf])
@pytest.mark.parametrize(
    "model", [ForecastCombiner(), two_sgds(), two_sgds(cv=3), PerSeries(two_sgds(), by=0)]
)
def test_an_outcome_of_weight_zero_may_be_anything(model, blank):
    model = clone(model).set_params(**{k: 0 for k in model.get_params() if "random_state" in k})
    table, weights = np.column_stack([np.arange(120) % 2, X]), 1.0 * (np.arange(120) != 10)
    blanked = np.where(weights > 0, y, blank)
    expected = clone(model).fit(table, y, weights).predict(table)
    assert_array_equal(model.fit(table, blanked, weights).predict(table), expected)
    model.issue(table)
    assert model.observe(blanked, sample_weight=weights).pending_ == []


@pytest.mark.parametrize("blank", [None, "unknown"])
def test_a_label_of_weight_zero_may_be_anything(blank):
    words, weights = np.array([*"xyz"], dtype=object)[LABELS], 1.0 * (np.arange(120) != 10)
    model = OnlineEnsembleClassifier([("nb", GaussianNB())])
    expected = clone(model).partial_fit_predict_proba(BLOBS, words, [*"xyz"], weights)
    words[10] = blank
    assert_array_equal(model.partial_fit_predict_proba(BLOBS, words, [*"xyz"], weights), expected)


def test_pending_texts_name_no_private_class():
    words = make_pipeline(HashingVectorizer(n_features=16), SGDRegressor(random_state=0))
    model = OnlineEnsembleRegressor([("a", words)]).partial_fit(["red", "green"], [1.0, 2.0])
    model.issue(["red pear"])
    stored = pickle.dumps(model)
    assert b"skexperts._" not in stored
    predicted = pickle.loads(stored).observe([3.0]).predict(["pear"])
    assert_array_equal(predicted, model.observe([3.0]).predict(["pear"]))


def test_a_pipeline_that_ends_in_per_series_learns_or_names_the_remedy():
    table, many = FRAME.assign(shop=np.arange(120) % 3), PerSeries(ForecastCombiner(), by="shop")
    pipeline = make_online_pipeline(FunctionTransformer(), clone(many))
    assert_array_equal(
        pipeline.partial_fit(table, y).predict(table), many.fit(table, y).predict(table)
    )
    for call in (lambda: pipeline.partial_fit_predict(table, y), lambda: pipeline.issue(table)):
        with pytest.raises(TypeError, match="inside PerSeries"):
            call()


DAYS = pd.date_range("2025-01-01", periods=120, unit="ns")


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Berlin") + pd.Timedelta(1, "ns"),
        DAYS.to_period("D"),
        pd.Index(DAYS.date),
        DAYS - DAYS[0],
        pd.MultiIndex.from_arrays([["shop"] * 120, DAYS]),
    ],
    ids=["dates", "nanoseconds", "periods", "days", "durations", "pairs"],
)
def test_skops_stores_pending_dates(index):
    model = ForecastCombiner()
    model.issue(FRAME.set_axis(index))
    stored = skops.io.dumps(model)
    loaded = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert loaded.pending_ == model.pending_ == list(index)
    outcomes = pd.Series(y, index)
    assert_array_equal(loaded.observe(outcomes).weights_, model.observe(outcomes).weights_)


def test_trained_classifiers_know_their_classes_in_a_first_issue():
    model = OnlineEnsembleClassifier([("nb", GaussianNB().fit(BLOBS, LABELS))], cv="prefit")
    assert_array_equal(model.issue(BLOBS), LABELS)


def test_a_report_of_many_experts_leaves_the_best_mix_to_the_frame():
    F, outcomes = forecasts(20, np.linspace(1, 3, 101))
    assert "The best fixed mix is in to_frame()" in str(
        backtest(ForecastCombiner("ftl"), F, outcomes)
    )


def test_a_backtest_weighs_its_rows_as_the_model_does():
    F, outcomes = forecasts(120, (1.0, 0.3, 2.0))
    weights = np.arange(120) % 4 * 0.5
    report = backtest(ForecastCombiner(), F, outcomes, sample_weight=weights)
    model = ForecastCombiner()
    assert_array_equal(report.predictions, model.partial_fit_predict(F, outcomes, weights))
    assert_allclose(report.regret[-1], model.regret_)
    table = report.to_frame()
    assert table.loc[1, "loss"] == pytest.approx(np.average((F[:, 1] - outcomes) ** 2, 0, weights))
    assert table.loc[1, "rounds"] == 90
    best = np.average((F @ report.best_mix - outcomes) ** 2, weights=weights)
    assert table.loc["best fixed mix", "loss"] == pytest.approx(best)


def test_a_subclass_may_set_the_fitted_attributes():
    class Checked(ForecastCombiner):
        def fit(self, X, y):
            return super().fit(*validate_data(self, X, y))

    assert Checked().fit(X, y).n_features_in_ == 3
