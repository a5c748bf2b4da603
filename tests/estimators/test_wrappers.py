"""PerSeries and OnlinePipeline do what the model inside them does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    ProbabilityCombiner,
    QuantileCombiner,
    backtest,
    make_online_pipeline,
)

from helpers import regression, two_sgds

pytestmark = pytest.mark.filterwarnings("ignore:After one pass", "ignore:The pipeline's steps")
X, y = regression(160)
TABLE = np.column_stack([np.arange(160) % 2, X])
CLASSIFIER = OnlineEnsembleClassifier([("sgd", SGDClassifier("log_loss"))])


@pytest.mark.parametrize(
    "model", [two_sgds(), CLASSIFIER, ForecastCombiner(), QuantileCombiner(), ProbabilityCombiner()]
)
@pytest.mark.parametrize("wrap", [PerSeries, make_online_pipeline])
def test_a_wrapper_has_the_models_ways_to_learn_and_predict(model, wrap):
    def methods(estimator):
        names = [name for name in dir(estimator) if name.startswith(("partial_fit", "predict"))]
        return {name for name in [*names, "issue", "observe", "score"] if hasattr(estimator, name)}

    assert methods(wrap(model)) == methods(model)


def test_per_series_gives_probabilities_from_before_each_outcome():
    ours = PerSeries(CLASSIFIER, by=0).partial_fit_predict_proba(TABLE, y > 0, classes=[0, 1])
    alone = OnlineEnsembleClassifier(CLASSIFIER.estimators)
    assert_array_equal(ours[1::2], alone.partial_fit_predict_proba(X[1::2], y[1::2] > 0, [0, 1]))


def pipeline(step):
    experts = [("ridge", Ridge()), ("sgd", SGDRegressor(eta0=0.1))]
    return make_pipeline(step, OnlineEnsembleRegressor(experts))


@pytest.mark.parametrize(
    "step", [SimpleImputer(), StandardScaler(), SelectKBest(f_regression, k=2)]
)
def test_per_series_fits_each_pipeline_as_its_own_fit_does(step):
    ours = PerSeries(pipeline(step), by=0).fit(TABLE, y)
    alone = make_online_pipeline(*pipeline(step)).fit(X[1::2], y[1::2])
    assert_allclose(ours.predict(TABLE[1::2]), alone.predict(X[1::2]))
    assert_allclose(ours.weights_[1], alone[-1].weights_)

    together = backtest(PerSeries(pipeline(step), by=0), TABLE, y, initial=80)
    single = backtest(pipeline(step), X[1::2], y[1::2], initial=40)
    assert_allclose(together.predictions[1::2], single.predictions)


@pytest.mark.parametrize("container", ["default", "pandas"])
def test_no_expert_answers_any_method_during_the_warm_up(container):
    model = make_online_pipeline(PCA(2), two_sgds(coverage=0.9)).set_output(transform=container)
    model.partial_fit(X[:20], y[:20])
    assert_allclose(model.predict(X[:3]), y[:20].mean())
    assert model.score(X[:20], y[:20]) == pytest.approx(0)
    assert model.predict_interval(X[:3]).shape == (3, 2)
    forecasts = model.transform(X[:3])
    assert isinstance(forecasts, pd.DataFrame) == (container == "pandas")
    assert_array_equal(forecasts, np.full((3, 2), np.nan))


def test_each_series_has_its_own_parameters():
    model = PerSeries(two_sgds(), by=0).fit(np.c_[np.arange(160) % 20, X], y)
    name = model.estimator.estimators[0][0]
    model.estimators_[0].set_params(**{f"{name}__alpha": 0.5})
    alphas = [each.get_params()[f"{name}__alpha"] for each in model.estimators_.values()]
    assert alphas.count(0.5) == 1
