"""scikit-learn's pipelines and batch models give in the River classes what they give at home."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from river import linear_model, naive_bayes
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from skexperts import ExpertWarning, OnlineEnsembleClassifier, OnlineEnsembleRegressor, Retrain
from skexperts.river import EnsembleClassifier, EnsembleRegressor

from helpers import RiverMean, classification, regression, rmse

N = 130
X, y = regression(N)
FRAME = pd.DataFrame(X + 1, columns=[*"abc"])
GAPPY = FRAME.mask((np.arange(N) % 9 == 4)[:, None] & [True, False, False])
MIXED = GAPPY.assign(
    shop=np.resize(["north", "south", None, "west"], N), note=np.where(y > 2, "good day", "bad day")
)


def columns():
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    return make_column_transformer(
        (numbers, [*"abc"]),
        (OneHotEncoder(handle_unknown="ignore"), ["shop"]),
        (TfidfVectorizer(), "note"),
    )


def rows_of(table):
    if isinstance(table, list):
        return table
    return [{k: v for k, v in x.items() if not pd.isna(v)} for x in table.to_dict("records")]


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (Retrain(Ridge(), every=20, window=50), FRAME),
        (make_pipeline(StandardScaler(), Retrain(Ridge(), every=20)), FRAME),
        (Retrain(HistGradientBoostingRegressor(max_iter=20, min_samples_leaf=5), every=50), GAPPY),
        (Retrain(make_pipeline(columns(), Ridge()), every=50), MIXED),
        (make_pipeline(PolynomialFeatures(), StandardScaler(), SGDRegressor()), FRAME),
        (make_pipeline(SimpleImputer(), SGDRegressor()), GAPPY),
        (
            make_pipeline(make_column_transformer((StandardScaler(), [*"cba"])), SGDRegressor()),
            FRAME,
        ),
        (make_pipeline(columns(), SGDRegressor()), MIXED),
        (make_pipeline(DictVectorizer(), SGDRegressor()), rows_of(MIXED)),
    ],
)
def test_a_regressor(model, table):
    theirs = OnlineEnsembleRegressor([("a", model), ("b", RiverMean())])
    expected = theirs.partial_fit_predict(table, y)
    ours, actual = EnsembleRegressor([model, RiverMean()]), []
    for t, x in enumerate(rows_of(table)):
        ours = pickle.loads(pickle.dumps(ours)) if t == 60 else ours
        actual.append(ours.predict_one(x))
        ours.learn_one(x, y[t])
    assert_allclose(actual, expected, atol=1e-9)
    assert rmse(actual[110:], y[110:]) < 0.8 * y[110:].std()
    assert ours.failures == []


@pytest.mark.parametrize(
    "model",
    [
        Retrain(LogisticRegression(), every=20),
        make_pipeline(PolynomialFeatures(), SGDClassifier("log_loss", alpha=0.1)),
    ],
)
def test_a_classifier(model):
    labels, models = classification(N, [*"pqr"])[1], [model, naive_bayes.GaussianNB()]
    theirs = OnlineEnsembleClassifier([*zip("ab", models, strict=True)])
    theirs.partial_fit(FRAME, labels, classes=[*"pqr"])
    ours = EnsembleClassifier(models, classes=[*"pqr"])
    ours.learn_many(FRAME, labels)
    assert_allclose(ours.predict_proba_many(FRAME), theirs.predict_proba(FRAME), atol=1e-9)


def test_a_retrained_classifier_keeps_its_rows_at_a_new_label():
    labels = classification(N, [*"pqr"])[1]
    order = np.argsort((labels == "r") & (np.arange(N) < 60), kind="stable")
    model = EnsembleClassifier([Retrain(LogisticRegression(), every=10)])
    model.learn_many(FRAME.iloc[order], labels[order])
    assert model[0].n_samples_seen_ > N - 5
    assert (model.predict_many(FRAME) == labels).mean() > 0.85


def test_a_category_that_the_warm_up_did_not_see_puts_the_expert_to_sleep():
    model = make_pipeline(OneHotEncoder(), SGDRegressor())
    ours = EnsembleRegressor([model, RiverMean()])
    ours.learn_many(MIXED[["note"]][:100], y[:100])
    with pytest.warns(ExpertWarning, match="handle_unknown"):
        ours.learn_one({"note": "new"}, 1.0)


def test_a_batch_model_is_refused_with_its_remedies():
    with pytest.raises(ValueError, match=r"Retrain.*FrozenEstimator"):
        EnsembleRegressor([linear_model.LinearRegression(), Ridge()])


@pytest.mark.parametrize("average", [True, 10])
def test_an_averaged_sgd_grows_as_if_a_new_feature_had_been_zero(average):
    rows = np.random.default_rng(0).normal(size=(40, 2))
    rows[:20, 1] = 0
    late, early = (EnsembleRegressor([SGDRegressor(average=average)]) for _ in range(2))
    for a, b in rows.tolist():
        late.learn_one({"a": a, "b": b} if b else {"a": a}, a + 3 * b)
        early.learn_one({"a": a, "b": b}, a + 3 * b)
    assert not late.failures
    assert late.predict_one({"a": 1, "b": 1}) == pytest.approx(early.predict_one({"a": 1, "b": 1}))


@pytest.mark.parametrize("average", [True, 10])
def test_an_averaged_sgd_takes_a_new_label(average):
    model = EnsembleClassifier([SGDClassifier("log_loss", average=average, alpha=0.01)])
    for t in range(150):
        label = "abc"[t % (2 if t < 20 else 3)]
        model.learn_one({name: float(name == label) for name in "abc"}, label)
    assert not model.failures
    assert [model.predict_one({label: 1.0}) for label in "abc"] == [*"abc"]
