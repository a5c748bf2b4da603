"""An ordinary exception never disables a model, and no warning filter is left behind."""

import functools
import os
import signal
import sys
import threading
import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import linear_model
from sklearn import clone
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skexperts import ExpertWarning, OnlineEnsembleRegressor, PerSeries, make_online_pipeline
from skexperts._engine.schedule import Schedule
from skexperts._experts.adapt import adapt, adopt
from skexperts._experts.batch import Batch
from skexperts._experts.expert_set import ExpertSet, side_by_side
from skexperts._experts.task import Task
from skexperts._workers import muted
from skexperts.river import EnsembleRegressor

from helpers import Mean, PlainSGD, RiverMean, regression, two_sgds

X, y = regression(400)


def refuses_large(X):
    if (X > 1e4).any():
        raise KeyError("unknown category")
    return X


def large_is_infinite(X):
    return np.where(X > 1e4, -np.inf, X)


@pytest.mark.parametrize(
    ("step", "error"), [(refuses_large, KeyError), (large_is_infinite, ValueError)]
)
def test_an_error_in_front_undoes_the_chunk_and_names_the_row(step, error):
    model = make_online_pipeline(StandardScaler(), FunctionTransformer(step), two_sgds())
    bad, expected = X.copy(), clone(model).partial_fit(X, y).predict(X)
    bad[350, 0] = 1e9
    model.partial_fit(X[:50], y[:50])
    with pytest.raises(error, match=r"(?s)row 300.*resume at row 50"):
        model.partial_fit(bad[50:], y[50:])
    assert_array_equal(model.partial_fit(X[50:], y[50:]).predict(X), expected)


def test_a_step_that_changes_its_width_is_refused():
    class Widening(StandardScaler):
        def transform(self, X):
            return X[:, : int(self.n_samples_seen_)]

    model = make_online_pipeline(Widening(), two_sgds()).partial_fit(X[:1], y[:1])
    with pytest.raises(ValueError, match="expecting 1 features"):
        model.partial_fit(X[1:2], y[1:2])
    assert np.isfinite(model.predict(X)).all()


def test_infinity_inside_an_expert_is_its_failure():
    huge = X.copy()
    huge[40] = 1e308
    expert = make_pipeline(StandardScaler(with_std=False), SGDRegressor(eta0=100.0))
    with pytest.warns(ExpertWarning, match="'it' failed at row 40"):
        model = OnlineEnsembleRegressor([("it", expert), ("mean", Mean())]).fit(huge[:50], y[:50])
    assert np.isfinite(model.predict(X)).all()


def test_a_warning_that_is_an_error_leaves_the_model_whole():
    model = OnlineEnsembleRegressor([("it", Mean("nan", 30, 40)), ("sgd", SGDRegressor())])
    model.partial_fit(X[:10], y[:10])
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(ExpertWarning, match="resume at row 266"),
    ):
        model.partial_fit(X[10:], y[10:])
    assert model.partial_fit(X[266:], y[266:]).estimators_[0].n_ == 400


def test_a_loss_that_raises_leaves_rows_unscored_but_seen():
    def loss(outcome, forecast):
        if outcome == y[30]:
            raise ZeroDivisionError
        return (outcome - forecast) ** 2

    model = two_sgds(loss=loss).partial_fit(X[:10], y[:10])
    regret = model.regret_
    with pytest.raises(ZeroDivisionError, match=r"(?s)not scored.*resume at row 50"):
        model.partial_fit(X[10:50], y[10:50])
    assert_array_equal(model.regret_, regret)


def test_a_worker_that_dies_changes_nothing():
    class Dies(Mean):
        home = os.getpid()

        def predict(self, X):
            return super().predict(X) if os.getpid() == self.home else os._exit(1)

    model = OnlineEnsembleRegressor([("a", Mean()), ("b", Dies())], n_jobs=2)
    model.partial_fit(X[:10], y[:10])
    with pytest.raises(RuntimeError, match="resume at row 10"):
        model.partial_fit(X[10:], y[10:])
    model.set_params(n_jobs=1).partial_fit(X[10:], y[10:])
    assert [expert.n_ for expert in model.estimators_] == [400, 400]


@pytest.fixture
def timeout():
    """Return a function that makes a signal handler raise TimeoutError."""

    def handler(*_):
        raise TimeoutError

    previous = signal.signal(signal.SIGTERM, handler)
    yield functools.partial(signal.raise_signal, signal.SIGTERM)
    signal.signal(signal.SIGTERM, previous)


def test_a_timeout_stops_a_hung_expert_and_leaves_the_model_whole(timeout):
    class Hangs(Mean):
        def predict(self, X):
            if self.n_ == 30 and not vars(self).setdefault("hung", []):
                self.hung.append(True)
                timeout()
                pytest.fail("the timeout was held back")
            return super().predict(X)

    model = OnlineEnsembleRegressor([("a", Hangs()), ("b", SGDRegressor())])
    regret = model.partial_fit(X[:10], y[:10]).regret_
    with pytest.raises(TimeoutError, match=r"(?s)not scored.*resume at row 266"):
        model.partial_fit(X[10:], y[10:])
    assert_array_equal(model.regret_, regret)
    assert model.partial_fit(X[266:], y[266:]).estimators_[1].t_ == 1 + 10 + 134
    assert model.failures_ == []


def test_an_exit_from_a_signal_handler_leaves_the_model_usable():
    class Exits(Mean):
        def predict(self, X):
            return sys.exit() if len(X) == 1 else super().predict(X)

    model = OnlineEnsembleRegressor([("it", Exits())]).partial_fit(X[:1], y[:1])
    with pytest.raises(SystemExit):
        model.partial_fit(X[1:], y[1:])
    assert_allclose(model.predict(X[:2]), y[0])


def test_a_batch_may_hold_only_updates_or_only_rows_to_forecast():
    order, none = np.arange(20)[::-1], np.empty(0, dtype=np.intp)
    updates = Batch(X[:0], X[order], Schedule(none, order - 20, y[order, None], np.ones(20)))
    questions = Batch(X[:5], X[:0], Schedule.predict_only(5, 1))
    models = [SGDRegressor(), PlainSGD(), RiverMean()]
    expert_set = ExpertSet([adapt(str(k), model, Task()) for k, model in enumerate(models)], X)
    assert expert_set.judge(expert_set.run(updates, 1, 1, {}), 20, False, True) is None
    compiled, general, mean = side_by_side(expert_set.run(questions, 1, 1, {}))[:, :, 0].T
    assert_allclose(compiled, general, rtol=1e-9)
    assert_allclose(mean, y[:20].mean())


def test_a_timeout_is_never_taken_for_an_experts_failure(timeout):
    class SlowFit(Ridge):
        def fit(self, X, y):
            return timeout() if len(y) == 16 else super().fit(X, y)

    class SlowUpdate(RiverMean):
        def learn_one(self, x, y):
            return timeout() if x else super().learn_one(x, y)

    with pytest.raises(TimeoutError):
        OnlineEnsembleRegressor([("it", SlowFit())]).fit(X, y)
    model = EnsembleRegressor([SlowUpdate(), RiverMean()])
    model.learn_one({}, 3.0)
    with pytest.raises(TimeoutError):
        model.learn_one({"a": 1.0}, 5.0)
    assert (model.predict_one({}), model.failures) == (3, [])


def test_threads_leave_the_warning_filters_alone():
    ridges = OnlineEnsembleRegressor([(str(k), Ridge(k + 1)) for k in range(4)], n_jobs=2)
    series, table = PerSeries(ridges, by=0, n_jobs=2), np.c_[np.arange(100) % 2, X[:100]]
    ridges.fit(X[:20], y[:20])  # imports may add filters
    before = list(warnings.filters)
    for model in [ridges, series] * 3:
        with joblib.parallel_config("threading"):
            model.fit(table, y[:100])
        assert warnings.filters == before


def test_muting_one_thread_leaves_the_others_heard():
    other = threading.Thread(target=warnings.warn, args=["heard"])
    with warnings.catch_warnings(record=True, action="always") as caught, muted():
        warnings.warn("muted", stacklevel=1)
        other.start(), other.join()
    assert [str(warning.message) for warning in caught] == ["heard"]


@pytest.mark.parametrize("kind", [SGDRegressor, PlainSGD])
def test_an_expert_carries_on_from_its_models_own_fit(kind):
    weights, start = np.linspace(1, 2, 400), {"coef_init": np.ones(3)}
    trained = kind(random_state=0).fit(X, y, sample_weight=weights, coef_init=np.ones(3))
    fitted, adopted = adapt("it", kind(random_state=0), Task()), adopt("it", trained, Task())
    fitted.fit(X, y, weights, **start)
    trained.partial_fit(X[:1], y[:1])
    for expert in (fitted, adopted):
        expert.learn(X[:1], y[:1], None)
        assert_allclose(expert.predict(X).forecasts[:, 0], trained.predict(X), rtol=1e-9)


def test_a_model_without_fit_is_fitted_by_its_updates():
    for model in (Mean(), linear_model.LinearRegression(intercept_lr=0.1)):
        expert = adapt("it", model, Task())
        expert.fit(X, y)
        assert expert.predict(X).forecasts.mean() == pytest.approx(y.mean(), abs=0.3)
