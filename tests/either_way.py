"""Models that reach every compiled function, for a process that must compile none of them."""

import pickle
import sys
import warnings

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    QuantileCombiner,
    backtest,
)
from skexperts.losses import Huber, Pinball

from helpers import RULES, forecasts

N = 40
FIRST, SECOND = slice(0, N // 2), slice(N // 2, N)


def tables(seed=0):
    """Yield forecasts with gaps: ordinary ones, in extreme units, and of wildly mixed sizes."""
    rng = np.random.default_rng(seed)
    X, y = forecasts(N, seed=seed)
    X[:, 1:][rng.random((N, 3)) < 0.2] = np.nan
    for unit in 1.0, 1e-150, 1e149:
        yield f"{unit:g}", X * unit, y * unit
    sizes = rng.choice([0, 5e-324, 1e-300, 1e-160, 1, 3, 1e160, 1e300, 1.7e308], 3)
    values = rng.choice(sizes, (N, 5)) * rng.uniform(-1, 1, (N, 5))
    yield "wild", np.where(np.isnan(X), np.nan, values[:, 1:]), values[:, 0]


def sgd_regressors(scaler):
    robust = {"learning_rate": "optimal", "loss": "huber", "penalty": "elasticnet"}
    models = SGDRegressor(), SGDRegressor(average=5), SGDRegressor(**robust)
    experts = [(str(k), make_pipeline(scaler, model)) for k, model in enumerate(models)]
    return OnlineEnsembleRegressor([*experts, ("bare", SGDRegressor())])


def cases(seed=0):
    """Yield a name, a new model, and its rows."""
    for table, X, y in tables(seed):
        for name, rule in RULES.items():
            yield f"{name}, {table}", ForecastCombiner(rule), X, y
        for loss in "absolute_error", Pinball(0.7), Huber(0.2):
            yield f"{loss}, {table}", ForecastCombiner("boa", loss), X, y

        keyed = np.column_stack([np.arange(N) % 2, np.arange(N) // 2, X])
        stages = ForecastCombiner(by=0, time=1, correction="recent", coverage=0.8)
        yield f"stages, {table}", stages, keyed, y
        curves = np.sort(X[:, :, None] * [0.5, 0.7, 1.0])
        yield f"quantiles, {table}", QuantileCombiner([0.1, 0.5, 0.9]), curves, y

        features = np.nan_to_num(X)
        for scaler in StandardScaler(), MinMaxScaler(clip=True):
            yield f"{scaler}, {table}", sgd_regressors(scaler), features, y
        yield f"sparse, {table}", sgd_regressors(MaxAbsScaler()), sparse.csr_array(features), y
        experts = [(loss, SGDClassifier(loss)) for loss in ("log_loss", "modified_huber")]
        classifier = OnlineEnsembleClassifier(experts, loss="log_loss")
        yield f"classes, {table}", classifier, features / 10, np.arange(N) % 3
        experts = [(loss, SGDClassifier(loss)) for loss in ("hinge", "modified_huber")]
        calibrated = OnlineEnsembleClassifier(experts, calibrate=True)
        yield f"calibrated, {table}", calibrated, features / 10, np.arange(N) % 3


def learn(model, X, y, rows):
    """Return all that the user sees as `model` learns these rows: numbers, warnings, an error."""
    seen = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if is_classifier(model):
                predicted = model.partial_fit_predict_proba(X[rows], y[rows], classes=[0, 1, 2])
            else:
                predicted = model.partial_fit_predict(X[rows], y[rows])
            seen.append(predicted.tolist())
            seen.append(model.weights_)
            if getattr(model, "coverage", None):
                seen.append(model.predict_interval(X[rows][-2:]).tolist())
                seen.append(backtest(model, X[rows], y[rows], delay=1).to_frame().to_dict())
        except ValueError as error:
            seen.append(str(error))
    with np.printoptions(floatmode="unique"):
        return repr([seen, [str(warning.message) for warning in caught]])


if __name__ == "__main__":
    results = {}
    for name, model, X, y in cases(int(sys.argv[1])):
        first = learn(model, X, y, FIRST)
        halfway = pickle.dumps(model)
        results[name] = first, halfway, learn(model, X, y, SECOND)
    sys.stdout.buffer.write(pickle.dumps(results))
