"""What is kept from one call to the next must never show in a result."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import tree
from sklearn import clone
from sklearn.linear_model import Perceptron, SGDClassifier, SGDRegressor
from sklearn.multioutput import MultiOutputRegressor

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    backtest,
)
from skexperts._estimators import series_models
from skexperts._mixing import workspace
from skexperts.river import EnsembleRegressor

from helpers import Mean, PlainSGDClassifier, forecasts, regression

pytestmark = pytest.mark.filterwarnings("ignore:Some rows have no", "ignore:.*takes no sample")
X, y = regression(60)


@pytest.mark.parametrize("options", [{}, {"correction": "recent", "coverage": [0.9, 0.5]}])
def test_models_that_take_turns_neither_mix_nor_overwrite_their_results(options):
    tables = [forecasts(30, seed=seed) for seed in range(2)]
    models, predicted = [ForecastCombiner(**options) for _ in tables], [[], []]
    for t in range(30):
        for model, (F, outcomes), its in zip(models, tables, predicted, strict=True):
            its.append(model.partial_fit_predict(F[t : t + 1], outcomes[t : t + 1]))
    for table, its in zip(tables, predicted, strict=True):
        alone = ForecastCombiner(**options).partial_fit_predict(*table)
        assert_array_equal(np.concatenate(its), alone)


def test_a_row_that_nobody_answers_has_no_weights_from_an_earlier_call():
    F, outcomes = forecasts(8)
    backtest(ForecastCombiner(), F, outcomes)
    F[5] = np.nan
    assert not np.nan_to_num(backtest(ForecastCombiner(), F, outcomes).weights[5]).any()


def set_in_place(sgd):
    sgd.coef_[0, 0] += 5


@pytest.mark.parametrize(
    "change",
    [
        lambda sgd: sgd.set_params(alpha=0.5),
        lambda sgd: setattr(sgd, "coef_", sgd.coef_ + 1),
        lambda sgd: setattr(sgd, "intercept_", sgd.intercept_ - 1),
        lambda sgd: sgd.class_weight.update({True: 7}),
        lambda sgd: sgd.partial_fit(X[:1], y[:1] > 0),
        set_in_place,
    ],
)
def test_a_change_to_a_compiled_expert_counts_from_the_next_row(change):
    def run(kind):
        expert = kind("log_loss", class_weight={True: 2}, learning_rate="constant", eta0=0.1)
        model = OnlineEnsembleClassifier([("it", expert)])
        model.partial_fit(X[:30], y[:30] > 0, classes=[False, True])
        change(model.estimators_[0])
        return model.partial_fit_predict_proba(X[30:], y[30:] > 0)

    assert_allclose(run(SGDClassifier), run(PlainSGDClassifier), rtol=1e-9)


@pytest.mark.parametrize(
    ("expert", "outcomes"),
    [
        (SGDRegressor(), y),
        (SGDRegressor(average=True, learning_rate="optimal", penalty="l1"), y),
        (SGDClassifier(average=True), np.arange(60) % 3),
        (Perceptron(), y > 0),
        (MultiOutputRegressor(SGDRegressor()), np.c_[y, -y]),
    ],
)
@pytest.mark.parametrize("rows", [X, pd.DataFrame(X, columns=[*"abc"])], ids=["array", "frame"])
def test_a_first_row_leaves_the_model_that_scikit_learn_would(expert, outcomes, rows):
    classes = {} if outcomes.dtype.kind == "f" else {"classes": np.unique(outcomes)}
    kind = OnlineEnsembleClassifier if classes else OnlineEnsembleRegressor
    theirs = clone(expert)
    theirs.partial_fit(rows[:1], outcomes[:1], **classes)
    ours = kind([("it", expert)]).partial_fit(rows[:1], outcomes[:1], **classes).estimators_[0]
    assert vars(ours).keys() == vars(theirs).keys()
    for mine, its in zip(*(getattr(m, "estimators_", [m]) for m in (ours, theirs)), strict=True):
        assert mine.t_ == its.t_
        assert_allclose(mine.coef_, its.coef_, rtol=1e-12)
        assert_allclose(mine.intercept_, its.intercept_, rtol=1e-12)


TABLE = np.column_stack([np.arange(60) % 2, X])


@pytest.fixture
def copies(monkeypatch):
    """Take every model for a large one, and collect the copies that are made."""
    monkeypatch.setattr(series_models, "_SECONDS_OF_A_SMALL_COPY", 0.0)
    monkeypatch.setattr(series_models, "_SECONDS_PER_ROW", 1e-12)
    made, make = [], OnlineEnsembleRegressor._copy
    monkeypatch.setattr(OnlineEnsembleRegressor, "_copy", lambda m: made.append(m) or make(m))
    return made


def trees(fault=None):
    experts = [("tree", tree.HoeffdingTreeRegressor(5)), ("mean", Mean(fault, start=25))]
    return PerSeries(OnlineEnsembleRegressor(experts, on_error="raise"), by=0)


def row_by_row(model, start, stop):
    for t in range(start, stop):
        rows = TABLE[t : t + 1].copy()
        if t % 3:
            model.partial_fit(rows, y[t : t + 1])
        else:
            model.issue(rows, [t])
            model.observe(y[t : t + 1], [t])
        rows[:] = 99  # the caller may use its array again
    return model


def test_a_large_model_is_not_copied_for_each_row(copies):
    model = trees().partial_fit(TABLE[:10], y[:10])
    copies.clear()
    row_by_row(model, 10, 40)
    assert len(copies) == 2
    assert_array_equal(model.predict(TABLE), trees().partial_fit(TABLE[:40], y[:40]).predict(TABLE))


@pytest.mark.parametrize(
    ("fault", "error"), [("learn", Exception), ("interrupt", KeyboardInterrupt)]
)
def test_a_failed_call_changes_no_large_model(copies, fault, error):
    model, whole = (row_by_row(trees(fault), 0, 40) for _ in range(2))
    with pytest.raises(error):
        model.partial_fit(TABLE[40:], y[40:])
    assert model.n_samples_seen_ == 40
    for each in model, whole:
        row_by_row(each, 40, 46)
    assert_array_equal(model.predict(TABLE), whole.predict(TABLE))
    assert_array_equal(model.estimators_[0].regret_, whole.estimators_[0].regret_)


@pytest.mark.parametrize(
    "keep", [lambda m: m.estimators_[0], lambda m: copy.copy(m).estimators_[0]]
)
def test_a_model_that_the_user_holds_does_not_learn_on(copies, keep):
    model = row_by_row(trees(), 0, 20)
    held = keep(model)
    before = pickle.dumps(held)
    row_by_row(model, 20, 30)
    assert pickle.dumps(held) == before


def test_the_weight_of_a_very_wide_row_does_not_stick(monkeypatch):
    monkeypatch.setattr(workspace, "_MOST_CELLS", 0)
    monkeypatch.setattr("skexperts._mixing.mixer.idle_workspaces", {})
    EnsembleRegressor([Mean()]).learn_one({"a": 1.0}, 2.0, w=5.0)
    assert ForecastCombiner("uniform").partial_fit([[1, 3]], [1]).regret_.tolist() == [1, -3]
