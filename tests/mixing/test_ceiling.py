"""Intervals, quantiles and corrections keep a ceiling at which outcomes and forecasts pile up."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skexperts import ForecastCombiner, QuantileCombiner, backtest

LEVELS, SCORES = [0.05, 0.25, 0.5, 0.75, 0.95], np.array([-1.64, -0.67, 0, 0.67, 1.64])
LATER = slice(100, None)


def wind(capacity=100.0, n=600, seed=0):
    """Return three experts' centres, not yet clipped, and a wind farm's output."""
    rng = np.random.default_rng(seed)
    mean = 50 + 60 * np.sin(np.arange(n) / 15)
    y = rng.normal(mean, 15).clip(0, 100)
    return rng.normal(mean[:, None], 5, (n, 3)) * capacity / 100, y / 100 * capacity


def tops(kind, centres, y, capacity=100.0, delay=0, dtype=float):
    """Return the highest number that is predicted for each row."""
    capacity = np.reshape(capacity, (-1, 1))
    if kind == "quantiles":
        curves = centres[:, :, None] + 0.08 * capacity[:, :, None] * SCORES
        X = curves.clip(0, capacity[:, :, None]).astype(dtype)
        return backtest(QuantileCombiner(LEVELS), X, y, delay=delay).predictions[:, -1]
    model = ForecastCombiner(coverage=0.9, correction="recent" if kind == "corrected" else None)
    return backtest(model, centres.clip(0, capacity).astype(dtype), y, delay=delay).intervals[:, 1]


kinds = pytest.mark.parametrize("kind", ["intervals", "corrected", "quantiles"])


@kinds
@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize(("capacity", "dtype"), [(100.0, float), (3.6, np.float32), (1.0, float)])
def test_the_ceiling_is_kept(kind, delay, capacity, dtype):
    top = tops(kind, *wind(capacity), capacity, delay, dtype)
    assert top[LATER].max() == pytest.approx(capacity, rel=1e-6)


@kinds
@pytest.mark.parametrize("row", [0, 150])
def test_one_outcome_above_it_does_not_lift_it_for_good(kind, row):
    centres, y = wind()
    y[row] = 130.0
    assert tops(kind, centres, y)[160:].max() == 100.0


@kinds
def test_a_new_capacity_is_followed(kind):
    capacity = np.repeat([100.0, 150.0], 300)
    centres, y = wind()
    top = tops(kind, centres * capacity[:, None] / 100, y / 100 * capacity, capacity)
    assert (top[300:] >= (y / 100 * capacity)[300:]).mean() > 0.88
    assert top[400:].max() == 150.0


@pytest.mark.parametrize("kind", ["stairs", "counts", "rare demand"])
def test_ties_that_are_no_ceiling_keep_their_coverage(kind):
    rng = np.random.default_rng(0)
    y = {
        "stairs": np.cumsum(rng.random(2000) < 0.2),
        "counts": rng.poisson(1.0, 2000),
        "rare demand": (rng.random(2000) < 0.08) * rng.integers(1, 4, 2000),
    }[kind].astype(float)
    X = np.column_stack([np.r_[0, y[:-1]], np.r_[0, 0, y[:-2]]])
    ends = backtest(ForecastCombiner(coverage=0.95), X, y).intervals
    assert (y <= ends[:, 1])[LATER].mean() > 0.93


def test_each_series_has_its_own_also_across_a_pickle():
    capacities = {"north": 100.0, "south": 7.5}
    parts = []
    for seed, (farm, capacity) in enumerate(capacities.items()):
        centres, y = wind(capacity, 400, seed)
        part = pd.DataFrame(centres.clip(0, capacity), columns=[*"abc"])
        parts.append(part.assign(farm=farm, hour=np.arange(400), y=y))
    X = pd.concat(parts, ignore_index=True)
    y, is_past = X.pop("y"), X["hour"] < 200
    model = ForecastCombiner(by="farm", time="hour", coverage=0.9).fit(X[is_past], y[is_past])
    ends = pickle.loads(pickle.dumps(model)).predict_interval(X[~is_past])
    assert_array_equal(ends, model.predict_interval(X[~is_past]))
    assert pd.Series(ends[:, 1]).groupby(X["farm"][~is_past].values).max().to_dict() == capacities
