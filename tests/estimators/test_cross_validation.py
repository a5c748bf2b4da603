"""``cv``: tables whose order means nothing, and experts that come trained."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import linear_model, preprocessing
from scipy import sparse
from sklearn import clone, config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_predict,
    cross_validate,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from skexperts import (
    ExpertWarning,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    Retrain,
    backtest,
    make_online_pipeline,
)

from helpers import RULES, Mean, classification, regression, rmse

X, y = regression(300)
X_NEW, Y_NEW = regression(2000, seed=1)
SORTED = np.argsort(y)


class Column(RegressorMixin, BaseEstimator):
    """Predicts a column of X, plus the mean of the `shift` that it was fitted with."""

    def __init__(self, j=0):
        self.j = j

    def fit(self, X, y, sample_weight=None, shift=None, note=None):
        assert shift is None or len(shift) == len(y)
        self.shift_, self.note_ = 0.0 if shift is None else np.mean(shift), note
        return self

    def predict(self, X):
        return X[:, self.j] + self.shift_


def columns(**options):
    return OnlineEnsembleRegressor([("a", Column(0)), ("b", Column(1))], **options)


def ensemble(**options):
    experts = [
        ("sgd", SGDRegressor(random_state=0)),
        ("tree", DecisionTreeRegressor(random_state=0)),
    ]
    return OnlineEnsembleRegressor(experts, **options)


def two_regimes(n=500):
    """The first column is right in the first 80% of the rows, so its best weight is 0.8."""
    target = np.random.default_rng(0).normal(size=n)
    early, error = np.arange(n) < 0.8 * n, (-1.0) ** np.arange(n)
    return np.c_[target + error * ~early, target + error * early], target


@pytest.mark.parametrize(
    "cv",
    [
        5,
        TimeSeriesSplit(3),
        RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
        ShuffleSplit(2, random_state=0),
        list(KFold(3).split(X)),
    ],
    ids=lambda cv: type(cv).__name__,
)
def test_experts_are_refitted_and_memorising_does_not_pay(cv):
    model = ensemble(cv=cv).fit(X, y)
    for (_, expert), said in zip(model.estimators, model.transform(X).T, strict=True):
        assert_allclose(said, clone(expert).fit(X, y).predict(X))
    assert model.weights_[0] > 0.9
    assert model.n_samples_seen_ == len(y)
    assert_array_equal(clone(model).fit(X, y).predict(X), model.predict(X))


def test_the_regret_counts_each_row_once_on_its_forecasts_out_of_fold():
    model = ensemble(cv=KFold(3)).fit(X, y)
    sgd, tree = (np.sum((cross_val_predict(m, X, y, cv=3) - y) ** 2) for _, m in model.estimators)
    assert model.regret_[0] - model.regret_[1] == pytest.approx(tree - sgd)


def test_the_weights_suit_the_whole_sample_in_any_order():
    table, target = two_regimes()
    model = columns(cv=5).fit(table, target)
    assert model.weights_[0] == pytest.approx(0.8, abs=0.02)
    assert_array_equal(columns(cv=5).fit(table[::-1], target[::-1]).weights_, model.weights_)
    weight = np.where(np.arange(500) < 400, 1.0, 4.0)
    assert columns(cv=5).fit(table, target, weight).weights_[0] == pytest.approx(0.5, abs=0.03)


def test_partial_fit_carries_on_without_a_jump_and_follows_a_change():
    table, target = two_regimes()
    model = columns(cv=5).fit(table, target)
    for row in (0, -1):
        after = copy.deepcopy(model).partial_fit(table[[row]], target[[row]]).weights_
        assert_allclose(after, model.weights_, atol=0.05)
    assert model.partial_fit(table[400:], target[400:]).weights_[1] > 0.8


def test_an_online_expert_carries_on_from_its_own_fit():
    model = ensemble(cv=3).fit(X, y)
    alone = copy.deepcopy(model.estimators_[0])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X_NEW[:20], -Y_NEW[:20])
    for i in range(20):
        alone.partial_fit(X_NEW[i : i + 1], -Y_NEW[i : i + 1])
    assert_allclose(model.estimators_[0].coef_, alone.coef_)


@pytest.mark.parametrize("rule", ["ftl", "uniform", "biased", "nnls", RULES["own"]], ids=str)
def test_other_combiners(rule):
    weights = columns(cv=2, combiner=rule).fit(*two_regimes()).weights_
    assert weights[0] == 0.5 if rule == "uniform" else weights[0] > 3 * weights[1]


def test_the_loss_decides():
    # The median error is least for the first column alone.
    assert columns(cv=2, loss="absolute_error").fit(*two_regimes()).weights_[0] > 0.95


@pytest.mark.parametrize("n", [100, 1000])
def test_intervals_hold_new_rows(n):
    held = []
    for seed in range(5):
        table, target = regression(n, seed=seed + 2)
        rows = np.argsort(target)
        model = ensemble(cv=5, coverage=0.9).fit(table[rows], target[rows])
        low, high = model.predict_interval(X_NEW).T
        held.append(np.mean((low <= Y_NEW) & (high >= Y_NEW)))
    assert np.mean(held) == pytest.approx(0.9, abs=0.04)
    assert min(held) > 0.82


def test_river_frozen_and_online_only_experts_on_sorted_rows():
    frozen = FrozenEstimator(Ridge(500).fit(X_NEW, Y_NEW))
    river = preprocessing.StandardScaler() | linear_model.LinearRegression()
    experts = [("river", river), ("frozen", frozen), ("mean", Mean())]
    said = OnlineEnsembleRegressor(experts, cv=3).fit(X[SORTED], y[SORTED]).transform(X_NEW)
    assert rmse(said[:, 0], Y_NEW) < 0.4
    assert_allclose(said[:, 1], frozen.predict(X_NEW))
    assert_allclose(said[:, 2], y.mean())


def test_rows_of_weight_0_are_not_learned():
    weight, spoiled = np.arange(300) % 3 * 1.0, np.where(np.arange(300) % 3, y, 1e6)
    experts = [("ridge", Ridge(50)), ("knn", KNeighborsRegressor())]
    with pytest.warns(ExpertWarning, match="'knn' takes no sample weights"):
        model = OnlineEnsembleRegressor(experts, cv=3).fit(X, spoiled, weight)
    assert_allclose(model.transform(X)[:, 0], Ridge(50).fit(X, y, weight).predict(X))
    assert model.score(X_NEW, Y_NEW) > 0.9


def test_several_outputs():
    experts = [("mean", DummyRegressor()), ("ridge", Ridge())]
    model = OnlineEnsembleRegressor(experts, cv=3).fit(X, np.c_[y, -y])
    assert model.score(X_NEW, np.c_[Y_NEW, -Y_NEW]) > 0.99


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, sparse.csr_array])
def test_kinds_of_table(kind):
    experts = [("knn", KNeighborsRegressor()), ("mean", DummyRegressor())]
    model = OnlineEnsembleRegressor(experts, cv=3)
    assert_allclose(clone(model).fit(kind(X), y).weights_, model.fit(X, y).weights_)


def test_texts_and_a_precomputed_kernel():
    texts, labels = ["good fine"] * 10 + ["bad awful"] * 10, ["yes"] * 10 + ["no"] * 10
    reader = make_pipeline(TfidfVectorizer(), SGDClassifier(random_state=0))
    assert (
        OnlineEnsembleClassifier([("it", reader)], cv=2).fit(texts, labels).score(texts, labels)
        == 1
    )
    experts = [(str(alpha), KernelRidge(alpha, kernel="precomputed")) for alpha in (1e4, 1)]
    assert OnlineEnsembleRegressor(experts, cv=3).fit(X @ X.T, y).weights_[1] > 0.9


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("loss", ["brier", "log_loss"])
def test_a_class_that_is_missing_from_a_fold(loss):
    table, labels = classification(120, ("b", "c"))
    labels[0] = "a"
    experts = [("sgd", SGDClassifier("log_loss", random_state=0)), ("lr", LogisticRegression())]
    model = OnlineEnsembleClassifier(experts, loss=loss, cv=3).fit(table, labels)
    assert model.partial_fit(table[:2], labels[:2]).predict_proba(table).shape == (120, 3)
    assert model.score(table, labels) > 0.9


def test_a_class_without_rows_can_be_learned_later():
    table, labels = classification(300, ("a", "b", "c"))
    sgd = make_pipeline(StandardScaler(), SGDClassifier("log_loss", alpha=0.01))
    model = OnlineEnsembleClassifier([("sgd", sgd)], cv=2).fit(table, labels, labels != "c")
    assert "c" not in model.predict(table)
    assert model.partial_fit(table, labels).score(table[labels == "c"], ["c"] * 100) > 0.7


def test_an_expert_that_fails_on_some_rows_is_scored_on_the_others():
    frame = pd.DataFrame({"x": X[:, 2], "town": ["rare"] + ["p"] * 299})
    encode = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    experts = [("mean", DummyRegressor()), ("ridge", make_pipeline(encode, Ridge()))]
    model = OnlineEnsembleRegressor(experts, cv=3)
    with pytest.warns(ExpertWarning, match="'ridge' gave no forecast for 1 of the 300 rows"):
        assert model.fit(frame, y).weights_[1] > 0.9
    assert [failure[:2] for failure in model.failures_] == [("ridge", 0)]
    before = model.predict(frame)
    with pytest.raises(RuntimeError, match="unknown categories"):
        model.set_params(on_error="raise").fit(frame, -y)
    assert_array_equal(model.predict(frame), before)


def test_an_expert_that_fails_in_every_fold_is_not_trusted():
    experts = [("knn", KNeighborsRegressor(250)), ("mean", DummyRegressor())]
    with pytest.warns(ExpertWarning, match="'knn'"):
        assert OnlineEnsembleRegressor(experts, cv=2).fit(X, y).weights_.tolist() == [0, 1]


@pytest.mark.parametrize("routing", [False, True])
def test_groups_keep_twins_out_of_each_others_folds(routing):
    groups = np.arange(300) // 5
    table, target = X[groups], y[groups] + 3 * Y_NEW[groups]
    assert ensemble(cv=KFold(5, shuffle=True, random_state=0)).fit(table, target).weights_[1] > 0.9
    with config_context(enable_metadata_routing=routing):
        assert ensemble(cv=GroupKFold(5)).fit(table, target, groups=groups).weights_[1] < 0.4
        with pytest.raises((TypeError, ValueError), match="groups"):
            ensemble(cv=5).fit(table, target, groups=groups)


def test_fit_parameters_are_routed():
    weight = np.random.default_rng(0).uniform(0.1, 2, 300)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        columns(cv=2).fit(X, y, shift=y)
    with config_context(enable_metadata_routing=True):
        experts = [
            ("asks", make_pipeline(Column().set_fit_request(shift=True, note=True))),
            ("alias", Ridge(50).set_fit_request(sample_weight="trust")),
            ("river", linear_model.LinearRegression()),
            ("gone", "drop"),
        ]
        params = {"shift": pd.Series(y, index=SORTED), "note": "hello", "trust": weight}
        model = OnlineEnsembleRegressor(experts, cv=2)
        asks, alias, _ = make_pipeline(model).fit(X, y, **params)[0].estimators_
        assert (asks[0].shift_, asks[0].note_) == (pytest.approx(y.mean()), "hello")
        assert_allclose(alias.coef_, Ridge(50).fit(X, y, weight).coef_)
        params = {"sample_weight": weight, "groups": np.arange(300) % 6}
        scores = cross_validate(ensemble(cv=GroupKFold(2)), X, y, params=params, cv=GroupKFold(2))
        assert scores["test_score"].min() > 0.9
        with pytest.raises(ValueError, match="not explicitly set as requested"):
            columns(cv=2).fit(X, y, shift=y)
        with pytest.raises(ValueError, match="Set cv"):
            columns().fit(X, y, shift=y)


def test_n_jobs_changes_nothing():
    model = ensemble(cv=3, n_jobs=2).fit(X, y)
    expected = ensemble(cv=3).fit(X, y).partial_fit_predict(X_NEW, Y_NEW)
    assert_array_equal(model.partial_fit_predict(X_NEW, Y_NEW), expected)


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "at least 2"),
        (True, "at least 2"),
        (0.2, "cv must be None"),
        ("prefitted", "cv must be None"),
        ([], "no splits"),
        ([([0, 1], [300])], "row numbers below 300"),
        ([([0, 1], [1, 2])], "rows that it trains on"),
    ],
)
def test_bad_cv(cv, message):
    with pytest.raises(ValueError, match=message):
        ensemble(cv=cv).fit(X, y)


def test_a_backtest_never_looks_ahead():
    assert_array_equal(
        backtest(ensemble(cv=3), X, y).predictions, backtest(ensemble(), X, y).predictions
    )
    live = ensemble(cv=3).fit(X[:100], y[:100]).partial_fit_predict(X[100:], y[100:])
    assert_array_equal(backtest(ensemble(cv=3), X, y, initial=100).predictions, live)


@pytest.mark.parametrize("front", [[], [StandardScaler(), PCA(3)]])
def test_each_series_is_cross_validated(front):
    inner = make_online_pipeline(*front, ensemble(cv=3)) if front else ensemble(cv=3)
    table = np.c_[np.arange(300) % 2, X]
    model = PerSeries(inner, by=0).fit(table, y).partial_fit(table[:2], y[:2])
    alone = clone(inner).fit(X[1::2], y[1::2]).partial_fit(X[1:2], y[1:2])
    assert_allclose(model.predict(table[1::2]), alone.predict(X[1::2]))


def veterans():
    river = preprocessing.StandardScaler() | linear_model.LinearRegression()
    for row, outcome in zip(X_NEW[:300].tolist(), Y_NEW.tolist(), strict=False):
        river.learn_one(dict(enumerate(row)), outcome)
    sgd = make_pipeline(PCA(3), SGDRegressor(random_state=0)).fit(X_NEW, Y_NEW)
    experts = [("sgd", sgd), ("ridge", Ridge(500).fit(X_NEW, Y_NEW)), ("river", river)]
    return OnlineEnsembleRegressor(experts, cv="prefit")


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_prefit_starts_from_copies_and_the_online_ones_keep_learning(method):
    model = veterans()
    given = pickle.dumps(model.estimators)
    said = getattr(model, method)(X[:5], y[:5]).transform(X)
    assert max(rmse(said[:, k], y) for k in (0, 2)) < 0.4
    assert_allclose(said[:, 1], model.estimators[1][1].predict(X))
    assert model.estimators_[0][-1].t_ == model.estimators[0][1][-1].t_ + 5
    assert pickle.dumps(model.estimators) == given


def test_prefit_survives_cloning():
    expected = veterans().partial_fit_predict(X[:20], y[:20])
    assert rmse(expected, y[:20]) < 0.6
    report = backtest(veterans(), X[:20], y[:20])
    assert_allclose(report.predictions, expected)
    assert "refit" not in str(report)
    by_series = PerSeries(veterans(), by=3).partial_fit_predict(np.c_[X, [0] * 300][:20], y[:20])
    assert by_series[0] == pytest.approx(expected[0])
    model = veterans().set_params(sgd="drop", ridge="drop")
    search = GridSearchCV(model, {"river__LinearRegression__l2": [0.0, 1e-3]}, cv=2)
    assert search.fit(X[:10], y[:10]).best_score_ > 0.9


def test_prefit_classifiers_bring_their_classes():
    table, labels = classification(200, ("a", "b", "c"))
    experts = [("lr", LogisticRegression().fit(table, labels))]
    for method in ("fit", "partial_fit"):
        model = getattr(OnlineEnsembleClassifier(experts, cv="prefit"), method)(
            table[:1], labels[:1]
        )
        assert_allclose(model.predict_proba(table), experts[0][1].predict_proba(table))
    with pytest.raises(ValueError, match="Encode y as it was"):
        model.fit(table, np.arange(200) % 3)


def test_prefit_needs_trained_experts():
    for experts in ([("sgd", SGDRegressor())], [*veterans().estimators, ("new", Ridge())]):
        with pytest.raises(NotFittedError, match="was never fitted"):
            OnlineEnsembleRegressor(experts, cv="prefit").fit(X, y)
    with pytest.warns(UserWarning, match="'new' was never fitted. It starts from nothing"):
        veterans().add_expert("new", SGDRegressor()).fit(X, y)


def test_with_prefit_a_newcomer_keeps_its_training():
    newcomers = {"online": SGDRegressor().fit(X, -y), "batch": Ridge().fit(X, -y)}
    model = veterans().fit(X[:5], y[:5])
    for name, newcomer in newcomers.items():
        assert_allclose(model.add_expert(name, newcomer).transform(X)[:, -1], newcomer.predict(X))


@pytest.mark.filterwarnings("ignore:correction=.recent. has learned")
@pytest.mark.parametrize("correction", ["bias", "recent"])
def test_a_correction_suits_the_whole_sample(correction):
    table, target = two_regimes()
    target = target + 3
    rows = np.argsort(target)
    model = columns(cv=5, correction=correction).fit(table[rows], target[rows])
    assert rmse(model.predict(table), target) == pytest.approx(0.4, abs=0.03)


def test_a_retrained_expert_carries_on():
    model = OnlineEnsembleRegressor([("ridge", Retrain(Ridge(), every=50, window=100))], cv=3)
    assert model.fit(X, y).score(X, y) > 0.99
    assert model.partial_fit(X, -y).score(X, -y) > 0.99
