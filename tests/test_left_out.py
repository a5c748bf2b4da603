"""An expert that is nearly always left out is named once, whichever way the model is used."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from river import dummy, stats
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import SGDRegressor

from skexperts import ForecastCombiner, OnlineEnsembleRegressor, PerSeries, backtest
from skexperts.river import EnsembleRegressor

from helpers import regression
from shops import PAST, REST, TABLE, N, combiner, y

DIRTY = TABLE.assign(cents=100 * TABLE["a"])


@pytest.fixture
def named():
    """Return a function that lists the experts named so far."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        yield lambda: [
            str(w.message).split("'")[1] for w in said if "nearly always left out" in str(w.message)
        ]


@pytest.mark.parametrize("delay", [0, 2])
def test_in_a_backtest(named, delay):
    report = backtest(combiner(), DIRTY, y, delay=delay)
    assert named() == ["cents"]
    assert "'cents' was left out" in repr(report)


def test_not_on_a_clean_table(named):
    combiner().fit(TABLE, y)
    assert named() == []


def test_once_across_a_restart(named):
    model = combiner().fit(DIRTY[PAST], y[PAST])
    pickle.loads(pickle.dumps(model)).partial_fit(DIRTY[REST], y[REST])
    assert named() == ["cents"]


def test_once_for_all_the_models_of_per_series(named):
    PerSeries(ForecastCombiner(), by="shop").fit(DIRTY.drop(columns="day"), y)
    assert named() == ["cents"]


def test_in_a_daily_job(named):
    X = DIRTY.assign(ds=DIRTY["day"] + pd.Timedelta(days=1))
    model = combiner(target_time="ds")
    for start in range(0, N, 3):
        today = X[start : start + 3]
        model.issue(today)
        model.observe(y[today.index], ids=today[["shop", "ds"]])
    assert named() == ["cents"]


def test_among_learners(named):
    X, target = regression(60)
    stuck = FrozenEstimator(DummyRegressor(strategy="constant", constant=1e4).fit(X, target))
    OnlineEnsembleRegressor([("sgd", SGDRegressor()), ("stuck", stuck)]).fit(X, target)
    assert named() == ["stuck"]


@pytest.mark.parametrize("max_pending", [0, 10])
def test_in_river(named, max_pending):
    experts = [
        dummy.StatisticRegressor(stat) for stat in (stats.Mean(), stats.EWMean(), stats.Sum())
    ]
    model = EnsembleRegressor(experts, max_pending=max_pending)
    for t, outcome in enumerate(np.tile(y, 3)):
        model.predict_one({"t": t})
        model.learn_one({"t": t}, outcome)
    assert named() == ["StatisticRegressor_3"]
