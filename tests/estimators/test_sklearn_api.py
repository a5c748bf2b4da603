"""The estimators as scikit-learn sees them."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import linear_model, optim, preprocessing
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import (
    LinearRegression,
    Ridge,
    SGDClassifier,
    SGDRegressor,
)
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_set_output_transform_pandas,
    check_transformer_get_feature_names_out_pandas,
    parametrize_with_checks,
)

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    OnlinePipeline,
    PerSeries,
    QuantileCombiner,
)
from skexperts.combiners import SafetyNet

from helpers import PlainSGD, regression, two_sgds

X, y = regression(300)


def classifier():
    experts = [("log", SGDClassifier("log_loss", alpha=0.01)), ("hinge", SGDClassifier())]
    return OnlineEnsembleClassifier(experts)


def expected_failures(estimator):
    order = "It shuffles the rows, and a repeated row is two rounds: here row order matters."
    failures = {
        "check_sample_weight_equivalence_on_dense_data": order,
        "check_sample_weight_equivalence_on_sparse_data": order,
    }
    if isinstance(estimator, OnlinePipeline):
        inherited = "Like scikit-learn's Pipeline, it fits its steps in place."
        failures["check_estimators_overwrite_params"] = inherited
        failures["check_dont_overwrite_parameters"] = inherited
    return failures


@parametrize_with_checks(
    [
        ForecastCombiner(),
        two_sgds(),
        OnlineEnsembleRegressor([("general", PlainSGD(shuffle=False))], "biased", batch_size=10),
        classifier(),
        OnlineEnsembleRegressor([("sgd", SGDRegressor(random_state=0))], cv=2),
        OnlineEnsembleClassifier([("sgd", SGDClassifier("log_loss", random_state=0))], cv=2),
        OnlinePipeline([("scale", StandardScaler()), ("mix", two_sgds())]),
        PerSeries(ForecastCombiner(), by=0),
        QuantileCombiner([0.5]),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        check_dataframe_column_names_consistency,
        check_set_output_transform_pandas,
        check_transformer_get_feature_names_out_pandas,
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_scikit_learns_checks_of_names(check):
    check("OnlineEnsembleRegressor", two_sgds())


def test_nested_parameters():
    model = two_sgds().set_params(fast__eta0=0.2, combiner__beta=3, safe="drop")
    assert model.get_params()["fast__eta0"] == 0.2
    assert clone(model).get_params()["combiner__beta"] == 3
    assert model.fit(X, y).named_estimators_["safe"] == "drop"
    assert model.weights_.tolist() == [1]
    model.set_params(combiner=SafetyNet(), combiner__favorite__forgetting=0.9)
    assert model.combiner.favorite.forgetting == 0.9
    with pytest.raises(ValueError, match="Invalid parameter 'slow'"):
        model.set_params(slow__eta0=1)


def test_nested_parameters_of_a_river_expert():
    expert = preprocessing.StandardScaler() | linear_model.LinearRegression(optim.SGD(0.1))
    model = OnlineEnsembleRegressor([("r", expert)]).set_params(r__LinearRegression__l2=0.5)
    assert model.estimators[0][1]["LinearRegression"].l2 == 0.5
    assert expert["LinearRegression"].l2 == 0


def test_model_selection():
    pipeline = make_pipeline(StandardScaler(), two_sgds())
    grid = {"onlineensembleregressor__safe__eta0": [1e-6, 0.05]}
    pipeline.set_params(onlineensembleregressor__fast="drop")
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3)).fit(X, y)
    assert [*search.best_params_.values()] == [0.05]
    wrapped = TransformedTargetRegressor(two_sgds(), transformer=StandardScaler())
    assert cross_val_score(wrapped, X, 1e6 * y, cv=TimeSeriesSplit(3)).min() > 0.9


def test_uniform_over_batch_models_is_a_voting_regressor():
    experts = [("ridge", Ridge(50)), ("ols", FrozenEstimator(LinearRegression().fit(X, y)))]
    ours, theirs = OnlineEnsembleRegressor(experts, "uniform"), VotingRegressor(experts)
    assert_allclose(ours.fit(X, y).predict(X), theirs.fit(X, y).predict(X))
    assert_allclose(ours.transform(X), theirs.transform(X))


def test_set_output_and_the_diagram():
    frame = pd.DataFrame(X, columns=[*"abc"], index=np.arange(300) + 5)
    model = two_sgds().set_output(transform="pandas").fit(frame, y)
    table = model.transform(frame)
    assert [*table] == ["onlineensembleregressor_fast", "onlineensembleregressor_safe"]
    assert table.index.equals(frame.index)
    assert isinstance(model.predict(frame), np.ndarray)
    assert all(word in estimator_html_repr(model) for word in ("fast", "safe", "SGDRegressor"))


def test_metadata_routing():
    weight = np.random.default_rng(0).uniform(0.1, 2, 300)
    experts = [("sgd", SGDRegressor()), ("ridge", make_pipeline(StandardScaler(), Ridge(50)))]
    expected = OnlineEnsembleRegressor(experts).fit(X, y, weight).predict(X)
    with config_context(enable_metadata_routing=True):
        model = OnlineEnsembleRegressor(experts)
        assert_array_equal(
            make_pipeline(model).fit(X, y, sample_weight=weight).predict(X), expected
        )
        params = {"sample_weight": weight}
        assert (
            cross_validate(model, X, y, params=params, error_score="raise")["test_score"].min()
            > 0.8
        )
        declines = SGDRegressor().set_fit_request(sample_weight=False)
        model = OnlineEnsembleRegressor([("sgd", declines)])
        assert_array_equal(model.fit(X, y, weight).predict(X), clone(model).fit(X, y).predict(X))


def test_predicting_changes_nothing_and_the_size_does_not_grow():
    model = two_sgds().partial_fit(X, y)
    stored = pickle.dumps(model)
    model.predict(X), model.transform(X), model.weights_
    assert pickle.dumps(model) == stored
    assert len(pickle.dumps(model.partial_fit(*regression(50_000)))) == len(stored)


def test_importing_skexperts_leaves_out_river_and_matplotlib():
    code = "import sys, skexperts; assert not {'river', 'matplotlib', 'dask'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["cv", "warm_up", "max_pending", "correction", "coverage"])
def test_an_expert_may_share_its_name_with_a_newer_argument(name):
    X = np.random.default_rng(0).normal(size=(30, 2))
    model = OnlineEnsembleRegressor([(name, SGDRegressor())])
    arguments = model.get_params(deep=False)
    model.set_params(**arguments, **{f"{name}__eta0": 0.2})
    assert clone(model).fit(X, X[:, 0]).named_estimators_[name].eta0 == 0.2
    model.set_params(**{name: SGDRegressor(eta0=0.3)}).set_params(**model.get_params())
    assert model.get_params()[name].eta0 == 0.3
    assert getattr(model, name) == arguments[name]


def test_deep_and_unknown_parameters_of_a_river_expert():
    union = preprocessing.StandardScaler() + preprocessing.MinMaxScaler()
    model = OnlineEnsembleRegressor([("r", union | linear_model.LinearRegression(l2=0.1))])
    model.set_params(
        r__LinearRegression__optimizer__lr=0.02, r__TransformerUnion__StandardScaler__with_std=False
    )
    union, learner = model.estimators[0][1].steps.values()
    assert (learner.optimizer.learning_rate, learner.l2) == (0.02, 0.1)
    assert not union["StandardScaler"].with_std
    for key in ("linearregression__l2", "LinearRegression__l3", "LinearRegression__l2__x"):
        with pytest.raises(ValueError, match="Invalid parameter"):
            model.set_params(**{f"r__{key}": 1})


def test_a_river_wrapper_whose_tags_raise():
    expert = preprocessing.TargetStandardScaler(linear_model.LinearRegression())
    model = OnlineEnsembleRegressor([("wrapped", expert)])
    assert cross_val_score(model, X, y, cv=2, error_score="raise").min() > 0.8
    assert "wrapped" in estimator_html_repr(model)
