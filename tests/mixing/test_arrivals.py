"""Calibration is held back while the rows that still wait bias those that are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from river import base

from skexperts import ProbabilityCombiner, backtest
from skexperts.river import EnsembleClassifier


def events(n=600, factors=(1, 1, 1), seed=0):
    """Return chances whose odds are off by these factors, and whether each event happened."""
    rng = np.random.default_rng(seed)
    chance = rng.beta(2, 4, n)
    odds = (chance / (1 - chance))[:, None] * factors * rng.lognormal(0, 0.3, (n, len(factors)))
    return pd.DataFrame(odds / (1 + odds), columns=[*"abc"]), rng.random(n) < chance


def delays(kind, y):
    rng = np.random.default_rng(1)
    any_time = rng.integers(0, 200, len(y))
    return {
        "yes before the deadline": np.where(y, any_time, 200),
        "yes at once": np.where(y, 0, 200),
        "no before the deadline": np.where(y, 200, any_time),
        "no never": np.where(y, 5, np.inf),
        "all alike": np.full(len(y), 200),
        "any time": any_time,
        "most never": np.where(rng.random(len(y)) < 0.7, np.inf, 0),
    }[kind]


def over_the_average(X, y, delay, rows=slice(None)):
    chances = backtest(ProbabilityCombiner(), X, y, delay=delay).probabilities[True]
    return ((chances - y)[rows] ** 2).mean() / ((X.mean(axis=1) - y)[rows] ** 2).mean()


@pytest.mark.parametrize("factors", [(1, 1, 1), (1, 0.4, 3)])
@pytest.mark.parametrize(
    "kind", ["yes before the deadline", "yes at once", "no before the deadline", "no never"]
)
def test_a_class_that_is_known_early_does_no_harm(kind, factors):
    X, y = events(factors=factors)
    assert over_the_average(X, y, delays(kind, y)) < 1.05


@pytest.mark.parametrize("kind", ["all alike", "any time", "most never"])
def test_delays_that_do_not_depend_on_the_class_hold_nothing_back(kind):
    X, y = events(factors=(3, 3, 3))
    assert over_the_average(X, y, delays(kind, y), slice(300, None)) < 0.9


def test_calibration_resumes_once_the_waiting_rows_are_few():
    X, y = events(1500, factors=(3, 3, 3))
    assert over_the_average(X, y, delays("yes before the deadline", y), slice(900, None)) < 0.9


class Passing(base.Classifier):
    """Gives one of the features as the chance."""

    def __init__(self, name):
        self.name = name

    def learn_one(self, x, y):
        pass

    def predict_proba_one(self, x):
        return {False: 1 - x[self.name], True: x[self.name]}


def test_a_live_job_holds_back_as_the_backtest_does():
    X, y = events(300)
    delay = np.where(y, 3, 40)
    arrivals = np.arange(300) + delay
    expected = backtest(ProbabilityCombiner(), X, y, delay=delay).probabilities[True]
    assert_allclose(expected[15:40], X.mean(axis=1)[15:40])

    model = ProbabilityCombiner()
    rivers = EnsembleClassifier(
        map(Passing, "abc"), classes=[False, True], max_pending=100, calibrate=True
    )
    rows = X.to_dict("records")
    for t, x in enumerate(rows):
        model.issue(X[t : t + 1], classes=[False, True])
        assert model.predict_proba(X[t : t + 1])[0, 1] == pytest.approx(expected[t])
        rivers.predict_one(x)
        assert rivers.predict_proba_one(x)[True] == pytest.approx(expected[t])
        due = np.flatnonzero(arrivals == t)
        model.observe(y[due], ids=due)
        for row in due:
            rivers.learn_one(rows[row], y[row])
        if t == 30:
            model, rivers = pickle.loads(pickle.dumps((model, rivers)))
