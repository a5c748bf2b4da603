"""Every rule, when experts join a model of several series, or have no weight."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from skexperts import ForecastCombiner, OnlineEnsembleRegressor
from skexperts._engine import engine

from helpers import RULES, forecasts, regression

F, y = forecasts(90, noise=(1.0, 2.0, 0.1))
TABLE = np.column_stack([np.arange(90) % 3, np.arange(90) // 3, F])


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_an_added_expert_is_no_newcomer_in_a_later_series(rule):
    model = ForecastCombiner(rule, by=0, time=1).fit(TABLE[:30, :4], y[:30]).add_expert()
    model = pickle.loads(pickle.dumps(model.partial_fit(TABLE[30:], y[30:])))
    model.issue([[7, 30, 1.0, 2.0, 3.0]])
    first = ForecastCombiner(rule)
    first.issue([[1.0, 2.0, 3.0]])
    assert (model.weights_[7][2] > 0) == (first.weights_[2] > 0)


@pytest.mark.parametrize("name", [name for name in RULES if name != "Auto"])  # it would share
def test_each_series_inherits_as_it_would_alone(name, monkeypatch):
    monkeypatch.setattr(engine, "_SERIES_AT_ONCE", 3)

    def run(X, outcomes, **keys):
        third = len(X) // 3
        model = ForecastCombiner(RULES[name], **keys).fit(X[:third, :-1], outcomes[:third])
        model.add_expert().partial_fit(X[third:-third], outcomes[third:-third]).remove_expert(0)
        return model.partial_fit_predict(np.delete(X, -3, axis=1)[-third:], outcomes[-third:])

    together = run(TABLE, y, by=0, time=1)
    for s in range(3):
        assert_allclose(together[s::3], run(F[s::3], y[s::3]), rtol=1e-9)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_predict_is_what_the_stream_gives_for_the_next_row(rule):
    rng, (X, outcomes) = np.random.default_rng(0), regression(41)
    slopes = np.linalg.lstsq(X, outcomes)[0] + rng.normal(size=(8, 3)) * np.c_[[0.3] * 3 + [2] * 5]
    experts = [FrozenEstimator(LinearRegression().fit(X, X @ its)) for its in slopes]
    model = OnlineEnsembleRegressor([(str(k), e) for k, e in enumerate(experts)], rule)
    predicted = model.partial_fit(X[:40], outcomes[:40]).predict(X[40:])
    assert_allclose(predicted, model.partial_fit_predict(X[40:], outcomes[40:]))
