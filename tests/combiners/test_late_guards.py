"""The default's screens and the correction when outcomes come late, and the warning of predict."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import FunctionTransformer

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleRegressor,
    PerSeries,
    backtest,
    make_online_pipeline,
)
from skexperts.river import EnsembleRegressor

from helpers import rmse

OVERRULED = "most of the weight were left out"
SWING = slice(450, 456)
seeds = pytest.mark.parametrize("seed", range(3))


class Column(RegressorMixin, BaseEstimator):
    """Passes on a column of X."""

    def __init__(self, k=0):
        self.k = k

    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return np.asarray(X)[:, self.k]


def columns(**options):
    experts = [(name, FrozenEstimator(Column(k).fit(0, 0))) for k, name in enumerate("abc")]
    return OnlineEnsembleRegressor(experts, **options)


def load(seed=0, n=500):
    """Return forecasts, the first the best, and an hourly load between 3,000 and 7,000."""
    rng = np.random.default_rng(seed)
    y = 5000 + 1500 * np.sin(np.arange(n) * 2 * np.pi / 24) + rng.normal(0, 150, n)
    return y[:, None] + rng.normal(0, [200, 900, 1000], (n, 3)), y


def swinging(X):
    X = X.copy()
    X[SWING, 0] += [9000, -12000, 14000, -14000, 12000, -9000]
    return X


def warnings_of(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in said if OVERRULED in str(warning.message)]


@seeds
def test_a_swing_of_the_best_expert_is_not_followed(seed):
    X, y = load(seed)
    predicted = backtest(ForecastCombiner(), swinging(X), y, delay=24).predictions
    assert np.abs(predicted - y)[SWING].max() < 3000


def test_nor_in_a_stream_that_follows_a_fit_with_folds():
    X, y = load()
    model = columns(cv=5).fit(X[:300], y[:300]).partial_fit(X[300:426], y[300:426])
    with pytest.warns(UserWarning, match=OVERRULED):
        predicted = model.issue(swinging(X)[SWING])
    assert np.abs(predicted - y[SWING]).max() < 3000


def test_forecasts_that_leave_the_range_together_are_followed():
    X, y = load()
    model = ForecastCombiner().fit(X, y)
    row = [20_000, 19_000, 12_000]
    assert not warnings_of(lambda: model.predict([row]))
    assert model.predict([row])[0] > 18_000


@seeds
@pytest.mark.parametrize("sign", [1, -1])
def test_flat_experts_do_not_outvote_a_leader_that_follows_a_trend(seed, sign):
    rng = np.random.default_rng(seed)
    X = np.r_[rng.uniform(50, 100, 600), rng.uniform(100, 145, 200)][:, None]
    y = sign * 2 * X[:, 0] + rng.normal(size=800)
    forest = RandomForestRegressor(10, random_state=0)
    experts = [("linear", Ridge()), ("near", KNeighborsRegressor()), ("forest", forest)]
    model = OnlineEnsembleRegressor(experts).fit(X[:600], y[:600])
    promised = model.transform(X[600:]) @ model.weights_
    assert not warnings_of(lambda: model.predict(X[600:]))
    assert rmse(model.predict(X[600:]), y[600:]) <= 1.1 * rmse(promised, y[600:])
    (message,) = warnings_of(lambda: model.predict([[400.0]]))
    assert "range screen: the forecast of 'linear' lies far from the outcomes so far" in message


@seeds
def test_the_bound_covers_a_lone_expert_that_is_rightly_left_out(seed):
    X, y = load(seed)
    for t, jump in (100, 8e3), (200, 4e4), (300, 2e5):
        X[t, 0] += jump
        y[t] += jump
    report = backtest(ForecastCombiner(), X, y)
    assert not report.weights[[100, 200, 300], 0].any()
    assert (report.regret.max(axis=1) <= report.bound).all()


def test_the_warning_names_the_leader_screen_too():
    y = np.tile([0.0, 100.0, 50.0], 40)
    X = y[:, None] + np.random.default_rng(0).normal(0, [0.05, 0.5, 0.5], (120, 3))
    model = ForecastCombiner().fit(pd.DataFrame(X, columns=[*"abc"]), y)
    (message,) = warnings_of(lambda: model.predict(pd.DataFrame({"a": [0], "b": 50, "c": 50})))
    assert "leader screen: the forecast of 'a'" in message


def by_series(X):
    return pd.DataFrame(X, columns=[*"abc"]).assign(shop="north", day=np.arange(len(X)))


MODELS = {
    "combiner": (ForecastCombiner(coverage=0.9, correction="bias"), np.asarray),
    "ensemble": (columns(), np.asarray),
    "pipeline": (make_online_pipeline(FunctionTransformer(), columns()), np.asarray),
    "by": (ForecastCombiner(by="shop", time="day"), by_series),
    "per series": (PerSeries(ForecastCombiner(time="day"), by="shop"), by_series),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["predict", "issue"])
def test_the_warning_comes_once(name, method):
    X, y = load()
    model, as_table = pickle.loads(pickle.dumps(MODELS[name]))
    X = as_table(swinging(X))
    model.fit(X[:400], y[:400])

    def job():
        for t in range(400, 500):
            getattr(model, method)(X[t : t + 1])
            if t == 452:
                model.partial_fit(X[t : t + 1], y[t : t + 1])

    assert len(warnings_of(job)) == 1


@pytest.mark.parametrize("max_pending", [0, 1000])
def test_the_warning_comes_once_in_river(max_pending):
    X, y = load()
    rows = [dict(enumerate(row)) for row in swinging(X).tolist()]
    models = [model for _, model in columns().estimators]
    model = EnsembleRegressor(models, max_pending=max_pending)
    for t in range(400):
        model.learn_one(rows[t], y[t])
    assert len(warnings_of(lambda: [model.predict_one(x) for x in rows[400:]])) == 1


def test_the_warning_changes_nothing_that_is_stored():
    X, y = load()
    model = ForecastCombiner().fit(X, y)
    before = pickle.dumps(model)
    assert warnings_of(lambda: model.predict(swinging(X)))
    assert pickle.dumps(model) == before


@seeds
@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize("kind", ["load", "walk", "with an id", "with a glitch of the worst"])
def test_no_warning_on_an_ordinary_stream(seed, delay, kind):
    X, y = load(seed, 200)
    if kind == "walk":
        walk = np.random.default_rng(seed).normal(0, 300, 200).cumsum()
        X, y = X - y[:, None] + walk[:, None], walk
    if kind == "with an id":
        X = np.column_stack([X, 1e6 + np.arange(200)])
    if kind == "with a glitch of the worst":
        X[100, 2] = 1e9
    model = ForecastCombiner()

    def job():
        for t in range(200):
            model.issue(X[t : t + 1])
            if t >= delay:
                model.observe(y[t - delay : t - delay + 1])

    assert not warnings_of(job)


def waves(seed):
    """Return forecasts, 1 to 4 weeks ahead, that all lag behind a wave in ten regions."""
    rng, rows = np.random.default_rng(seed), []
    for region in range(10):
        wave = 0.05 + np.exp(-0.5 * ((np.arange(34) - rng.uniform(9, 12)) / 3.5) ** 2)
        y = 1000 * wave * rng.lognormal(0, 0.07, 34)
        for now in range(2, 29):
            for then in range(now + 1, now + 5):
                teams = np.sqrt(y[now] * y[then]) * rng.lognormal(0, 0.2, 6)
                rows.append((region, now, then, y[then], *teams))
    X = pd.DataFrame(rows, columns=["region", "now", "then", "y", *"abcdef"])
    return X, X.pop("y")


@seeds
def test_a_wave_in_all_series_does_not_mislead_the_correction(seed):
    X, y = waves(seed)

    def errors(correction):
        model = ForecastCombiner(by="region", time="now", target_time="then", correction=correction)
        squares = (backtest(model, X, y).predictions - y) ** 2
        return squares.groupby(X["then"] - X["now"]).mean() ** 0.5

    assert (errors("bias") / errors(None)).max() < 1.1


def biased_panel():
    rng = np.random.default_rng(0)
    day, shop = np.divmod(np.arange(20 * 60), 20)
    y = rng.normal(50, 5, len(day))
    X = pd.DataFrame(y[:, None] + rng.normal(3, 1, (len(y), 3)), columns=[*"abc"])
    return X.assign(shop=shop, day=day), y


def test_a_lasting_bias_of_all_series_is_still_corrected():
    X, y = biased_panel()
    model = ForecastCombiner(by="shop", time="day", correction="bias")
    errors = (backtest(model, X, y, delay=3).predictions - y)[X["day"] >= 30]
    assert abs(errors.mean()) < 0.15 * 3  # of the bias


def test_the_outcomes_of_one_time_may_come_in_several_calls_and_any_order():
    X, y = biased_panel()
    model = ForecastCombiner(by="shop", time="day", correction="recent").fit(X[:600], y[:600])
    model.issue(X[600:620])
    twin = pickle.loads(pickle.dumps(model))
    model.observe(y[600:620])
    for rows in np.arange(619, 606, -1), np.arange(600, 607):
        twin = pickle.loads(pickle.dumps(twin.observe(y[rows], ids=rows)))
    assert_allclose(twin.predict(X[620:640]), model.predict(X[620:640]), rtol=1e-9)
