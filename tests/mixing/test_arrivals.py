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


@pytest.mark.parametrize(("kind", "most"), [("yes before the deadline", 0.95), ("no never", 1.1)])
def test_a_fitted_history_keeps_its_calibration_until_the_bias_outweighs_it(kind, most):
    X, y = events(2600, factors=(3, 3, 3))
    report = backtest(ProbabilityCombiner(), X, y, delay=delays(kind, y), initial=2000)
    ours, average = report.probabilities[True], X.mean(axis=1)[2000:]
    assert ((ours - y[2000:]) ** 2).mean() < most * ((average - y[2000:]) ** 2).mean()


def test_rows_of_weight_0_are_not_taken_to_wait():
    X, y = events(100)
    counts = np.arange(100) % 4 == 0
    weighted = ProbabilityCombiner().partial_fit_predict_proba(X, y, sample_weight=1.0 * counts)
    assert_allclose(
        weighted[counts], ProbabilityCombiner().partial_fit_predict_proba(X[counts], y[counts])
    )


def test_prompt_rows_end_a_hold():
    X, y = events(1500, factors=(3, 3, 3))
    model = backtest(
        ProbabilityCombiner(), X[:100], y[:100], delay=delays("no never", y[:100])
    ).model
    assert_allclose(model.predict_proba(X)[:, 1], X.mean(axis=1), atol=1e-3)
    assert model.predict_proba(0 * X[:1]).min() > 1e-4
    model.partial_fit(X[100:], y[100:])
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), abs=0.05)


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
    assert_allclose(expected[15:40], X.mean(axis=1)[15:40], atol=1e-3)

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
