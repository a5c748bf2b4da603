"""Retrain against clones that are fitted by hand."""

import copy
import itertools
import pickle
import signal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skexperts import ExpertWarning, Retrain

N = 130
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3))
y = X @ [1.0, 2.0, 3.0] + rng.normal(size=N)
codes = np.digitize(y, [-1.5, 1.5])
letters = np.array(["a", "b", "c"])[codes]
texts = [f"item {word}{word} of {t % 7}0" for t, word in enumerate(letters)]
COLUMNS = {"text": texts, "kind": letters, "x": np.where(X[:, 0] > 1, np.nan, X[:, 0])}
ON_FRAMES = make_pipeline(
    make_column_transformer(
        (TfidfVectorizer(), "text"),
        (OneHotEncoder(handle_unknown="ignore"), ["kind"]),
        (SimpleImputer(), ["x"]),
    ),
    Ridge(),
)


def feed(model, X, y, cuts=None, **params):
    for a, b in itertools.pairwise(range(len(y) + 1) if cuts is None else cuts):
        model.partial_fit(X[a:b], y[a:b], **params)
    return model


@parametrize_with_checks([Retrain(Ridge()), Retrain(LogisticRegression())])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("Retrain", Retrain(Ridge()))


@pytest.mark.parametrize(
    ("estimator", "rows", "outcomes"),
    [
        (Ridge(), X, y),
        (Ridge(), X, np.column_stack([y, -y])),
        (Ridge(), sparse.csr_array(X), y),
        (make_pipeline(StandardScaler(copy=False), Ridge(copy_X=False)), X, y),
        (make_pipeline(StandardScaler(copy=False), Ridge()), pd.DataFrame(X), pd.Series(y)),
        (ON_FRAMES, pd.DataFrame(COLUMNS).astype({"kind": "category"}), y),
        (ON_FRAMES, pl.DataFrame(COLUMNS).cast({"kind": pl.Categorical}), pl.Series(y)),
        (make_pipeline(TfidfVectorizer(), LogisticRegression()), texts, letters.tolist()),
        (make_pipeline(DictVectorizer(), Ridge()), [{"x": x} for x in X[:, 2]], y),
        (DecisionTreeClassifier(random_state=0), X, np.column_stack([codes, codes > 0])),
    ],
)
def test_any_rows_and_any_cuts_give_the_fit_on_the_window(estimator, rows, outcomes):
    original = copy.deepcopy(rows)
    expected = clone(estimator).fit(copy.deepcopy(rows[70:120]), outcomes[70:120])
    expected = expected.predict(copy.deepcopy(rows))
    for cuts in ([0, N], [0, 3, 119, 120, N], [0, *range(65, 125), N]):
        model = feed(Retrain(estimator, every=40, window=50), rows, outcomes, cuts)
        stored = pickle.dumps(model)
        assert b"skexperts._" not in stored
        assert pickle.loads(stored).predict(rows) == pytest.approx(expected)
    assert repr(rows) == repr(original)


class Counting(DummyRegressor):
    fits = []  # noqa: RUF012

    def fit(self, X, y):
        self.fits.append((y[0], y[-1] + 1))
        return super().fit(X, y)


def test_when_it_refits():
    steps, model = np.arange(N), Retrain(Counting(), every=12, window=20)
    Counting.fits.clear()
    waits = []
    for t in range(40):
        waits.append(model.__skexperts_rows_until_refit__())
        model.partial_fit(X[t : t + 1], steps[t : t + 1])
    assert Counting.fits == [(0, 1), (0, 2), (0, 4), (0, 8), (0, 12), (4, 24), (16, 36)]
    assert waits[:14] == [1, 1, 2, 1, 4, 3, 2, 1, 4, 3, 2, 1, 12, 11]
    Counting.fits.clear()
    model.partial_fit(X[40:], steps[40:]).fit(X[:25], steps[:25])
    feed(model, X, steps, range(25, 50))
    assert Counting.fits == [(100, 120), (5, 25), (17, 37), (29, 49)]


@pytest.mark.parametrize("every", [7, 10**9])
def test_memory_is_bounded(every):
    model = Retrain(DummyRegressor(), every, window=10).fit(X, y)
    sizes = [len(pickle.dumps(feed(model, X[:70], y[:70]))) for _ in range(6)]
    assert max(sizes) < 1.02 * sizes[0]


@pytest.mark.parametrize("form", [np.asarray, pl.DataFrame, lambda X: pd.DataFrame(X, copy=False)])
def test_a_buffer_may_be_reused(form):
    model, row, outcome = Retrain(Ridge(), every=10), np.empty((2, 3), order="F"), np.empty(2)
    for t in range(0, 20, 2):
        row[:], outcome[:] = X[t : t + 2], y[t : t + 2]
        model.partial_fit(form(row), outcome)
    assert_allclose(model.estimator_.coef_, Ridge().fit(X[:20], y[:20]).coef_)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_the_kind_of_table_may_change():
    names = ["a", "b", "c"]
    forms = [
        np.array,
        sparse.csr_array,
        lambda X: pd.DataFrame(X, columns=names),
        lambda X: pl.DataFrame(X, names),
    ]
    for first, later in itertools.permutations(forms, 2):
        model = Retrain(Ridge(tol=1e-12), every=10).fit(first(X[:10]), y[:10])
        model.partial_fit(later(X[10:20]), y[10:20])
        assert_allclose(model.predict(later(X)), Ridge().fit(X[:20], y[:20]).predict(X), 1e-6)


@pytest.mark.parametrize(
    "frame",
    [
        lambda rows: pd.DataFrame(rows).astype({"kind": "category"}),
        lambda rows: pl.DataFrame(rows).cast({"kind": pl.Categorical}),
    ],
)
def test_single_rows_keep_their_categories_and_numbers(frame):
    rows = [{"kind": str(letters[t]), "x": [1, 0.5, None][t % 3]} for t in range(40)]
    trees = HistGradientBoostingRegressor(max_iter=3, min_samples_leaf=2)
    model = Retrain(trees, every=30).fit(frame(rows[:10]), y[:10])
    for t in range(10, 40):
        model.partial_fit(frame(rows[t : t + 1]), y[t : t + 1])
    assert model.estimator_.is_categorical_.tolist() == [True, False]
    assert_allclose(model.predict(frame(rows)), trees.fit(frame(rows), y[:40]).predict(frame(rows)))


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_last_step(routing):
    weights, pipeline = np.linspace(0, 3, N), make_pipeline(StandardScaler(), Ridge())
    expected = clone(pipeline).fit(X, y, ridge__sample_weight=np.r_[np.ones(30), weights[30:]])
    with config_context(enable_metadata_routing=routing):
        model = Retrain(pipeline, every=N).partial_fit(X[:30], y[:30])
        model.partial_fit(X[30:], y[30:], sample_weight=weights[30:])
    assert_allclose(model.predict(X), expected.predict(X))


@pytest.mark.parametrize("wrap", [clone, TransformedTargetRegressor])
def test_ignored_weights_are_named_once(wrap):
    with pytest.warns(ExpertWarning, match="ignores sample_weight") as caught:
        feed(Retrain(wrap(KNeighborsRegressor()), every=10), X, y, sample_weight=2.0)
    assert len(caught) == 1


@pytest.mark.parametrize("labels", [["a", "b", "c"], [1, 2, 3], [-1, 1, 1], [False, True, True]])
@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_take_any_labels(library, labels):
    module = pytest.importorskip(library)
    if library == "xgboost":
        booster = module.XGBClassifier(n_estimators=3, n_jobs=1)
    else:
        booster = module.LGBMClassifier(n_estimators=3, n_jobs=1, verbose=-1)
    targets, model = np.array(labels)[codes], Retrain(booster, every=60)
    model.partial_fit(X[:2], targets[[0, 0]], classes=np.unique(targets))
    assert_array_equal(model.predict_proba(X[:1])[0], model.classes_ == targets[0])
    model = feed(clone(model), X, targets, [0, 1, 2, 5, N])
    expected = booster.fit(X[:120], np.unique(targets[:120], return_inverse=True)[1])
    assert_allclose(model.predict_proba(X), expected.predict_proba(X))
    assert_array_equal(model.predict(X), np.unique(targets)[expected.predict(X)], strict=True)


@pytest.mark.parametrize("labels", [["a", "b", "c"], [1, 2, 3]])
def test_class_weights_name_the_users_labels_even_if_the_window_lacks_one(labels):
    targets, rest = np.array(labels)[codes], np.flatnonzero(codes > 0)[:40]
    logistic = LogisticRegression(class_weight={labels[0]: 5, labels[1]: 2})
    model = Retrain(logistic, every=40, window=40).fit(X, targets)
    assert_allclose(model.predict_proba(X), logistic.fit(X[-40:], targets[-40:]).predict_proba(X))
    model.partial_fit(X[rest], targets[rest])
    expected = LogisticRegression(class_weight={labels[1]: 2}).fit(X[rest], targets[rest])
    assert_allclose(model.predict_proba(X), np.c_[np.zeros(N), expected.predict_proba(X)])
    assert_array_equal(model.classes_[model.decision_function(X).argmax(1)], expected.predict(X))


@pytest.mark.parametrize("cuts", [None, [0, 9]])
def test_a_fit_knows_nothing_of_later_classes(cuts):
    model = Retrain(LogisticRegression(class_weight={"c": 2}))
    with pytest.raises(NotFittedError, match="class_weight"):
        feed(model, X[:9], list("ababababc"), cuts).predict(X)


def test_class_weights_are_not_taken_for_codes():
    with pytest.raises(ValueError, match="class_weight"):
        Retrain(LogisticRegression(class_weight={1: 5})).fit(X, 2 + (y > 0))


def test_too_few_rows_or_one_class_are_waited_out():
    model = feed(Retrain(KNeighborsRegressor(), every=1), X[:4], y[:4])
    with pytest.raises(NotFittedError, match="n_neighbors"):
        model.predict(X)
    assert_allclose(model.partial_fit(X[4:5], y[4:5]).predict(X), y[:5].mean())
    model = feed(Retrain(LogisticRegression(), every=50), X[:99], ["a"] * 99)
    with pytest.raises(NotFittedError, match="one class"):
        model.predict(X)
    assert model.partial_fit(X[:1], ["long"]).predict_proba(X).shape == (N, 2)


@pytest.mark.filterwarnings("error")
def test_a_model_that_predicts_nan_is_no_model():
    model = Retrain(GaussianNB()).partial_fit(X[:1], letters[:1])
    with pytest.raises(NotFittedError, match="predicts NaN"):
        model.predict_proba(X)


def test_a_misconfigured_estimator_is_not_silent():
    with pytest.raises(ValueError, match="'alpha' parameter"):
        Retrain(Ridge(alpha=-1)).partial_fit(X[:1], y[:1])
    with pytest.warns(ExpertWarning, match="no model yet.*row 32.*lbfgs"):
        feed(Retrain(Ridge(solver="lbfgs")), X[:32], y[:32])


@pytest.mark.parametrize("cuts", [None, [0, 100]])
def test_a_failed_refit_keeps_the_previous_model(cuts):
    spoiled = X.copy()
    spoiled[65] = np.nan
    with pytest.warns(ExpertWarning, match="keeps its previous model.*NaN"):
        model = feed(Retrain(Ridge(), every=20, window=40), spoiled[:100], y[:100], cuts)
    assert_allclose(model.predict(X), Ridge().fit(X[20:60], y[20:60]).predict(X))
    model.partial_fit(X[100:], y[100:])
    assert_allclose(model.predict(X), Ridge().fit(X[80:120], y[80:120]).predict(X))


@pytest.mark.parametrize(
    ("estimator", "method", "arguments", "message"),
    [
        (Ridge(), "partial_fit", (X[:1], [np.nan]), "NaN"),
        (Ridge(), "partial_fit", (X[:1, :2], [1]), "features"),
        (Ridge(), "partial_fit", (X[:1], [[1, 2]]), "shape"),
        (Ridge(), "partial_fit", (X[:1], [1], None, [-1]), "negative"),
        (Ridge(), "fit", (X[:, :2] * np.nan, y), "NaN"),
        (LogisticRegression(), "partial_fit", (X[:1], [None]), "NaN"),
        (LogisticRegression(), "partial_fit", (X[:1], [0.5]), "continuous"),
        (LogisticRegression(), "partial_fit", (X[:1], ["a"]), "Mix of label"),
        (LogisticRegression(), "partial_fit", (X[:1], [7], [0, 1, 2]), "7 is not among"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(estimator, method, arguments, message):
    model = Retrain(estimator).fit(X, codes)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        getattr(model, method)(*arguments)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("settings", [{"every": 0}, {"window": 1.5}, {"estimator": Ridge}])
def test_bad_settings(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        Retrain(**{"estimator": Ridge()} | settings).partial_fit(X, y)


@pytest.mark.parametrize("library", ["pandas", "pyarrow"])
def test_skops_stores_the_rows_of_a_frame(library):
    values = np.random.default_rng(0).normal(size=(70, 2))
    module = pytest.importorskip(library)
    make = module.table if library == "pyarrow" else module.DataFrame

    def learn(model, start, stop):
        rows = values[start:stop]
        return model.partial_fit(make({"a": rows[:, 0], "b": rows[:, 1]}), rows[:, 0])

    model = learn(learn(Retrain(Ridge(), every=20), 0, 45), 45, 50)
    saved = skops.io.dumps(model)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    assert_array_equal(
        learn(loaded, 50, 70).estimator_.coef_, learn(model, 50, 70).estimator_.coef_
    )


@pytest.mark.parametrize("base", [Ridge, RidgeClassifier])
def test_a_timeout_is_no_failed_refit(base):
    class Slow(base):
        def fit(self, X, y):
            if len(X) == 40 and not timeouts:
                signal.raise_signal(signal.SIGTERM)
            return super().fit(X, y)

    def out_of_time(number, frame):
        timeouts.append(number)
        raise TimeoutError

    timeouts, rows = [], np.random.default_rng(0).normal(size=(40, 2))
    previous = signal.signal(signal.SIGTERM, out_of_time)
    try:
        with pytest.raises(TimeoutError):
            Retrain(Slow(), every=40).partial_fit(rows, 5 + (rows[:, 0] > 0))
    finally:
        signal.signal(signal.SIGTERM, previous)
