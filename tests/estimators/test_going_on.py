"""Mistakes that lie in wait after a batch fit: steps that move, and rows that come again."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from skexperts import OnlineEnsembleRegressor, make_online_pipeline

from helpers import regression, two_sgds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = regression(400)
SHIFTED = X[200:] + 3


def with_a_batch_expert(**options):
    experts = [("sgd", SGDRegressor(random_state=0)), ("knn", KNeighborsRegressor())]
    return OnlineEnsembleRegressor(experts, **options)


@pytest.mark.parametrize("step", [StandardScaler(), MinMaxScaler()], ids=str)
@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("late", [False, True])
def test_steps_stay_fixed_in_front_of_an_expert_that_cannot_learn(step, cv, late):
    model = make_online_pipeline(clone(step), with_a_batch_expert(cv=cv)).fit(X[:200], y[:200])
    before = model.transform(X)
    model = pickle.loads(pickle.dumps(model))
    if late:
        model.issue(SHIFTED)
        model.observe(y[200:])
    else:
        model.partial_fit(SHIFTED, y[200:])
    assert_array_equal(model.transform(X)[:, 1], before[:, 1])
    assert not np.allclose(model.transform(X)[:, 0], before[:, 0])


def test_they_learn_again_once_that_expert_is_gone():
    model = make_online_pipeline(StandardScaler(), with_a_batch_expert(cv=3)).fit(X[:200], y[:200])
    model[-1].remove_expert("knn")
    assert model.partial_fit(SHIFTED, y[200:])[0].n_samples_seen_ == 400


@pytest.mark.parametrize("kind", ["frozen", "prefit"])
def test_they_stay_fixed_for_experts_that_come_trained(kind):
    scaler = StandardScaler().fit(X[:200])
    ridge = Ridge().fit(scaler.transform(X[:200]), y[:200])
    expected = ridge.predict(scaler.transform(SHIFTED))
    expert, cv = (FrozenEstimator(ridge), None) if kind == "frozen" else (ridge, "prefit")
    model = make_online_pipeline(scaler, OnlineEnsembleRegressor([("ridge", expert)], cv=cv))
    assert_allclose(model.partial_fit_predict(SHIFTED, y[200:]), expected)


def test_an_unfitted_step_is_then_fitted_in_the_warm_up():
    frozen = OnlineEnsembleRegressor([("ridge", FrozenEstimator(Ridge().fit(X, y)))])
    model = make_online_pipeline(StandardScaler(), frozen, warm_up=50).partial_fit(X, y)
    assert_allclose(model[0].mean_, X[:50].mean(axis=0))


@pytest.mark.parametrize("scaler_is_inside", [False, True])
def test_they_stay_fixed_for_an_ensemble_in_an_ensemble(scaler_is_inside):
    inner = with_a_batch_expert(cv=2)
    inner = make_pipeline(StandardScaler(), inner) if scaler_is_inside else inner
    model = OnlineEnsembleRegressor([("inner", inner)], cv=2)
    model = model if scaler_is_inside else make_online_pipeline(StandardScaler(), model)
    model.fit(X[:200], y[:200]).partial_fit(SHIFTED[:5], y[200:205])
    assert (model.estimators_[0] if scaler_is_inside else model)[0].n_samples_seen_ == 200


def behind(*steps):
    return make_online_pipeline(*steps, two_sgds(), warm_up=10)


TABLES = {
    "array": (two_sgds(), np.asarray),
    "integers": (behind(StandardScaler()), lambda rows: (10 * rows).astype(int)),
    "sparse": (two_sgds(), sparse.csr_array),
    "pandas": (behind(StandardScaler()), pd.DataFrame),
    "polars": (two_sgds(), pl.DataFrame),
    "gaps": (
        behind(SimpleImputer()),
        lambda rows: np.where(rows == rows.min(1)[:, None], np.nan, rows),
    ),
    "texts": (behind(HashingVectorizer(n_features=16)), lambda rows: [*map(str, rows)]),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("size", [1, 7, 60])
def test_epochs_get_one_warning(kind, size):
    model, convert = TABLES[kind]
    model, rng = clone(model), np.random.default_rng(0)

    def epoch():
        for rows in np.split(rng.permutation(60), range(size, 60, size)):
            model.partial_fit(convert(X[rows]), y[rows].round())

    epoch()
    with pytest.warns(UserWarning, match="same rows have come again.*cv=5") as told:
        epoch()
    epoch()
    assert len(told) == 1


def test_the_rows_of_a_fit_count_and_so_do_epochs_over_later_rows():
    with pytest.warns(UserWarning, match="same rows"):
        with_a_batch_expert(cv=3).fit(X, y).partial_fit(X, y)
    model = with_a_batch_expert(cv=3).fit(X[:200], y[:200]).partial_fit(X[200:], y[200:])
    with pytest.warns(UserWarning, match="same rows"):
        model.partial_fit(X[200:], y[200:]).partial_fit(X[200:], y[200:])


@pytest.mark.parametrize("n_kinds", [1, 4, 20, 60, 300])
def test_rows_that_repeat_by_chance_are_no_epochs(n_kinds):
    model = two_sgds(combiner="ftl")
    for rows in np.random.default_rng(0).integers(n_kinds, size=(100, 10)):
        model.partial_fit(X[rows], y[rows])
    assert model.n_samples_seen_ == 1000
