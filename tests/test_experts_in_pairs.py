"""Experts under features that meet: containers, mapped files, wrappers and declined weights."""

import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from river import compose, conf, dummy, ensemble, linear_model, optim, preprocessing, stats, tree
from scipy import sparse
from sklearn.cluster import MiniBatchKMeans
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skexperts import (
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    Retrain,
    make_online_pipeline,
)
from skexperts.river import EnsembleClassifier, EnsembleRegressor

rng = np.random.default_rng(0)
VALUES = rng.normal(size=(30, 3)) * (rng.random((30, 3)) < 0.6)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"])
Y = VALUES @ [5.0, -3.0, 1.0]
CONTAINERS = {
    "array": VALUES,
    "sparse": sparse.csr_array(VALUES),
    "pandas": FRAME,
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.Table.from_pandas(FRAME),
}


def scaled():
    return preprocessing.StandardScaler() | linear_model.LinearRegression()


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("first", CONTAINERS)
def test_a_river_expert_sees_the_same_row_in_any_container(first):
    model = OnlineEnsembleRegressor([("river", scaled())])
    expected = sklearn.clone(model).fit(VALUES, Y).partial_fit_predict(VALUES, Y)
    stored = pickle.dumps(model.fit(CONTAINERS[first], Y))
    for X in CONTAINERS.values():
        assert_allclose(pickle.loads(stored).partial_fit_predict(X, Y), expected)


def test_a_river_expert_of_wide_sparse_rows_gets_no_zeros_from_dense_ones():
    wide = sparse.hstack([CONTAINERS["sparse"], sparse.csr_array((30, 2000))], format="csr")
    model = OnlineEnsembleRegressor([("river", scaled())]).fit(wide, Y)
    assert len(model.estimators_[0][-1].weights) == 3
    assert_array_equal(model.predict(wide.toarray()), model.predict(wide))


def test_a_river_ensemble_gives_an_array_the_names_that_it_learned():
    model = EnsembleRegressor([scaled()])
    model.learn_many(FRAME, Y)
    assert_array_equal(copy.deepcopy(model).predict_many(VALUES), model.predict_many(FRAME))
    model = model.clone()
    model.learn_many(VALUES, Y)
    with pytest.warns(UserWarning, match="learned a table without any"):
        model.predict_many(FRAME)


def test_a_cell_may_hold_an_array():
    X = pd.DataFrame({"x": [1.0, 2.0], "u": [np.ones(2), np.zeros(2)], "v": [np.ones(3)] * 2})
    many = EnsembleRegressor([compose.Select("x") | linear_model.LinearRegression()])
    one = many.clone()
    many.learn_many(X, [1.0, 2.0])
    for x, y in zip(X.to_dict("records"), [1.0, 2.0], strict=True):
        one.learn_one(x, y)
    assert many.predict_one({"x": 1.0}) == one.predict_one({"x": 1.0}) > 0


@pytest.mark.parametrize("labels", [[True, False], [1, 0], ["b", "a"]])
def test_columns_of_probabilities_are_sorted_unless_declared(labels):
    for classes, expected in (None, sorted(labels)), (labels, labels):
        model = EnsembleClassifier([linear_model.LogisticRegression()], classes=classes)
        model.learn_many(FRAME[:2], labels)
        probabilities = model.predict_proba_many(FRAME)
        assert probabilities.columns.tolist() == expected
        assert probabilities.iloc[0].to_dict() == model.predict_proba_one(FRAME.iloc[0].to_dict())


@pytest.mark.parametrize("unknown", [0.0, np.nan, None])
@pytest.mark.parametrize("classifies", [False, True])
def test_an_outcome_of_weight_0_is_passed_over(unknown, classifies):
    if classifies:
        model, y = EnsembleClassifier([tree.HoeffdingTreeClassifier()], max_pending=99), "a"
    else:
        model, y = EnsembleRegressor([scaled()], loss="percentage_error", max_pending=99), 3.0
    only_known = model.clone()
    model.issue(FRAME[:2])
    model.observe([unknown, y], sample_weight=[0, 1])
    model.learn_many(FRAME[2:4], [y, unknown], w=[1, 0])
    model.learn_one({"a": 1.0}, unknown, w=0)
    assert not model.pending_
    only_known.learn_many(FRAME[1:3], [y, y])
    assert model.predict_many(FRAME).equals(only_known.predict_many(FRAME))
    with pytest.raises(ValueError, match="y must be"):
        model.learn_one({"a": 1.0}, None)


class Twice:
    def __init__(self, model):
        self.model, self.predict_one = model, model.predict_one

    def learn_one(self, x, y):
        self.model.predict_one(x)
        self.model.learn_one(x, y)


@pytest.mark.parametrize(
    "wrap",
    [conf.RegressionJackknife, lambda m: ensemble.EWARegressor([m, scaled()]), Twice],
)
def test_a_wrapper_that_predicts_inside_learn_one_leaves_no_row_pending(wrap):
    def run(max_pending):
        models = [
            linear_model.LinearRegression(optim.SGD(0.1)),
            dummy.StatisticRegressor(stats.Mean()),
        ]
        inner = EnsembleRegressor(models, max_pending=max_pending)
        wrapper = wrap(inner)
        for t, y in enumerate(Y.tolist()):
            wrapper.predict_one({"odd": t % 2})
            wrapper.learn_one({"odd": t % 2}, y)
        return inner.pending_, inner.regret

    assert run(100) == run(0)


def test_the_twin_of_a_river_ensemble_is_untrained_and_predicts_alike():
    models = [linear_model.LinearRegression(optim.SGD(rate)) for rate in (0.01, 0.1)]
    inner, front = EnsembleRegressor(models), compose.Select("a", "b")
    model, expected = front | inner, []
    for x, y in zip(FRAME.to_dict("records"), Y.tolist(), strict=True):
        expected.append(model.predict_one(x))
        model.learn_one(x, y)
    twin = inner.__skexperts_twin__([front])
    assert not any(expert[-1].weights for _, expert in twin.estimators)
    assert_allclose(twin.partial_fit_predict(FRAME, Y), expected)


def network():
    return MLPRegressor(hidden_layer_sizes=2, random_state=0)


def clusters():
    return MiniBatchKMeans(2, random_state=0)


MAPPED = {
    "classifier": OnlineEnsembleClassifier([("nb", GaussianNB())]),
    "Retrain": OnlineEnsembleRegressor([("r", Retrain(Ridge(), every=20, window=25))]),
    "pipeline as expert": OnlineEnsembleRegressor(
        [("p", make_pipeline(StandardScaler(), clusters(), network()))], warm_up=5
    ),
    "steps in front": make_online_pipeline(
        clusters(), OnlineEnsembleRegressor([("n", network())]), warm_up=5
    ),
    "plain last step": make_online_pipeline(StandardScaler(), clusters(), network()),
    "warming up": make_online_pipeline(SimpleImputer(), SGDRegressor(random_state=0), warm_up=40),
    "by series": PerSeries(OnlineEnsembleRegressor([("n", network())]), by="shop"),
}


@pytest.mark.parametrize("name", MAPPED)
def test_a_model_loaded_from_a_mapped_file_goes_on_learning(name, tmp_path):
    model, X = sklearn.clone(MAPPED[name]), FRAME.assign(shop=np.arange(30) % 2)
    if name == "classifier":
        y = Y > 0
        model.partial_fit(X, y, classes=[False, True])
    else:
        y = Y
        model.partial_fit(X, y)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r").partial_fit(X, y)
    assert_allclose(loaded.predict(X), model.partial_fit(X, y).predict(X))


def test_a_river_ensemble_loaded_from_a_mapped_file_goes_on_learning(tmp_path):
    model = EnsembleRegressor([network(), linear_model.BayesianLinearRegression()])
    model.learn_many(FRAME, Y)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    for each in model, loaded:
        each.learn_many(FRAME, Y)
    assert not loaded.failures
    assert_allclose(loaded.predict_many(FRAME), model.predict_many(FRAME))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("inside", [lambda m: m, lambda m: OnlineEnsembleRegressor([("r", m)])])
def test_retrain_passes_on_no_weights_that_were_declined(method, inside):
    def predictions(request, weights):
        ridge = Ridge().set_fit_request(sample_weight=request)
        model = inside(Retrain(make_pipeline(SimpleImputer(), ridge), every=10))
        return getattr(model, method)(VALUES, Y, sample_weight=weights).predict(VALUES)

    with sklearn.config_context(enable_metadata_routing=True):
        plain, weights = predictions(False, None), np.arange(1.0, 31.0)
        assert_allclose(predictions(False, weights), plain)
        assert not np.allclose(predictions(True, weights), plain)


def test_a_pipeline_that_holds_frames_back_survives_skops():
    io = pytest.importorskip("skops.io")
    X = FRAME.set_axis(pd.date_range("2025-01-01", periods=30))
    model = sklearn.clone(MAPPED["warming up"]).partial_fit(X, Y)
    stored = io.dumps(model)
    loaded = io.loads(stored, trusted=io.get_untrusted_types(data=stored))
    assert_array_equal(loaded.partial_fit(X, Y).predict(X), model.partial_fit(X, Y).predict(X))
