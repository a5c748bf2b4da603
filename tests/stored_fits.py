"""Models that were fitted with ``cv``: as they left ``fit``, and later with rows pending."""

import copy

import numpy as np
from sklearn.base import is_classifier
from stored_options import Last, Slope

from skexperts import OnlineEnsembleClassifier, OnlineEnsembleRegressor

from scenarios import Frequencies, X, y


def outcomes(model):
    return y > 1 if is_classifier(model) else y


def running_models():
    experts = [("slope", Slope()), ("last", Last())]
    counts = [("a", Frequencies()), ("b", Frequencies(20.0))]
    models = {
        "plain": OnlineEnsembleRegressor(experts, cv=3),
        "corrected": OnlineEnsembleRegressor(experts, cv=3, correction="bias", coverage=0.8),
        "named": OnlineEnsembleRegressor(experts, "mlpoly", cv=3, correction="bias"),
        "prefit": OnlineEnsembleRegressor(
            [(name, copy.copy(expert).fit(X, y)) for name, expert in experts], cv="prefit"
        ),
        "classes": OnlineEnsembleClassifier(counts, loss="log_loss", cv=3),
        "calibrated": OnlineEnsembleClassifier(counts, cv=3, calibrate=True),
    }
    for name, model in [*models.items()]:
        model.fit(X[:30], outcomes(model)[:30])
        later = copy.deepcopy(model).partial_fit(X[30:40], outcomes(model)[30:40])
        later.issue(X[40:50], range(40, 50))
        models[f"{name}, later"] = later
    return models


def carry_on(name, model):
    predict = model.predict_proba if is_classifier(model) else model.predict
    said = [predict(X[50:60]), model.weights_]
    model.observe(outcomes(model)[model.pending_], model.pending_)
    model.partial_fit(X[50:70], outcomes(model)[50:70])
    said += [predict(X[70:]), model.weights_, model.regret_]
    if name.startswith("corrected"):
        said.append(model.predict_interval(X[70:]))
    return np.concatenate([np.ravel(part) for part in said])
