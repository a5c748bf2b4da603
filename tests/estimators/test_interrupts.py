"""After one Ctrl-C nothing is lost, and n_samples_seen_ says where to resume."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.linear_model import Ridge

from skexperts import ForecastCombiner, OnlineEnsembleRegressor
from skexperts._engine.jit import kernels
from skexperts._engine.jit.kernels import Kernel
from skexperts._signals import DeferredInterrupt

from helpers import Mean, regression


class Keyboard:
    """Presses Ctrl-C at its `at`-th tick."""

    at = np.inf

    @classmethod
    def tick(cls):
        cls.at -= 1
        if cls.at == 0:
            signal.raise_signal(signal.SIGINT)


@pytest.fixture(autouse=True)
def keyboard():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    Keyboard.at = np.inf
    signal.signal(signal.SIGINT, previous)


def squared(y_true, y_pred):
    Keyboard.tick()
    return (y_true - y_pred) ** 2


def interrupted(call, *arguments, at=1):
    Keyboard.at = at
    with pytest.raises(KeyboardInterrupt):
        call(*arguments)


def panel(n_days, sorted_by):
    """Return three shops' forecasts for two horizons. The last outcomes are not known."""
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product([range(3), range(n_days), [1, 2]], names=["shop", "day", "h"])
    X = X.to_frame(index=False).sort_values(sorted_by, kind="stable", ignore_index=True)
    X["ds"] = X["day"] + X.pop("h")
    y = rng.normal(100, 10, (3, n_days + 2))[X["shop"], X["ds"]]
    return X.assign(a=rng.normal(y, 1), b=rng.normal(y, 3)), np.where(X["ds"] < n_days, y, np.nan)


@pytest.mark.parametrize("n_days", [20, 120], ids=["one chunk", "three chunks"])
@pytest.mark.parametrize("sorted_by", ["day", "shop"])
@pytest.mark.parametrize("has_target_time", [False, True])
@pytest.mark.parametrize("n_known_days", [0, 5])
def test_a_long_table_resumes_as_if_nothing_had_happened(
    n_days, sorted_by, has_target_time, n_known_days
):
    X, y = panel(n_days, sorted_by)
    if not has_target_time:
        X, y = X.assign(day=X["day"] + X.pop("ds")), np.nan_to_num(y, nan=100)
        if sorted_by == "day":
            order = X["day"].argsort(kind="stable").to_numpy()
            X, y = X.iloc[order], y[order]
    keys = {"by": "shop", "time": "day", "target_time": "ds" if has_target_time else None}
    whole, cut = (ForecastCombiner("ftl", squared, **keys) for _ in range(2))
    is_known = (X["day"] < n_known_days).to_numpy()
    for model in (whole, cut) if n_known_days else ():
        model.partial_fit(X[is_known], y[is_known])
    X, y = X[~is_known], y[~is_known]

    whole.partial_fit(X, y)
    interrupted(cut.partial_fit, X, y, at=30)
    row = getattr(cut, "n_samples_seen_", 0) - is_known.sum()
    can_resume = n_days == 20 or (sorted_by == "day" and not has_target_time)
    assert (row > 0) == can_resume
    if row < len(X):
        cut.partial_fit(X[row:], y[row:])
    assert sorted(cut.pending_) == sorted(whole.pending_)
    assert cut.n_samples_seen_ == whole.n_samples_seen_
    for series, regret in whole.regret_.items():
        assert_array_equal(cut.regret_[series], regret)


class Ticking(Mean):
    def partial_fit(self, X, y):
        Keyboard.tick()
        return super().partial_fit(X, y)

    def predict(self, X):
        Keyboard.tick()
        return super().predict(X)


X, y = regression(600)


def ensemble():
    return OnlineEnsembleRegressor([("it", Ticking()), ("mean", Mean())]).partial_fit(X[:9], y[:9])


def test_a_call_with_one_row_is_finished():
    model = ensemble()
    interrupted(model.partial_fit, X[9:10], y[9:10])
    assert pickle.dumps(model) == pickle.dumps(ensemble().partial_fit(X[9:10], y[9:10]))


@pytest.mark.parametrize("n_rows", [1, 600])
def test_rows_whose_predictions_never_arrived_can_be_issued_again(n_rows):
    model = ensemble()
    interrupted(model.issue, X[:n_rows], range(n_rows))
    assert (model.n_samples_seen_, model.pending_) == (9, [])
    assert_array_equal(model.issue(X[:n_rows], range(n_rows)), ensemble().predict(X[:n_rows]))


def test_pending_lists_the_rows_still_to_observe():
    model, whole = ensemble(), ensemble()
    model.issue(X), whole.issue(X)
    interrupted(model.observe, y, at=300)
    assert 0 < len(model.pending_) < 300
    model.observe(y[model.pending_], model.pending_)
    assert_array_equal(model.regret_, whole.observe(y).regret_)


class TickingRidge(Ridge):
    def fit(self, X, y):
        Keyboard.tick()
        return super().fit(X, y)


@pytest.mark.parametrize(("cv", "at"), [(3, 2), (None, 2), (None, 20)])
def test_a_fit_that_cannot_be_resumed_leaves_the_old_model(cv, at):
    experts = [("ridge", TickingRidge()), ("it", Ticking())]
    model = OnlineEnsembleRegressor(experts, cv=cv).fit(X[:99], y[:99])
    before = pickle.dumps(model)
    interrupted(model.fit, X, y, at=at)
    assert pickle.dumps(model) == before


def test_no_press_during_the_compilers_work_stops_a_chunk(monkeypatch):
    def impatient(*_):
        for _ in range(3):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(kernels.cache, "load", impatient)
    kernel, finished = Kernel(lambda x: x + 1, 1, 1), []
    monkeypatch.setattr(kernel, "_should_compile", lambda arguments, _: kernel._load(arguments))

    def chunk():
        with DeferredInterrupt():
            finished.append(kernel(1))

    interrupted(chunk)
    assert finished == [2]
