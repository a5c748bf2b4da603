"""Daily jobs with `target_time`, stopped while rows wait, and how each carries on."""

import numpy as np
import pandas as pd

from skexperts import ForecastCombiner, PerSeries, QuantileCombiner

N_RUNS, STOP = 12, 6
KEYS = {"time": "cutoff", "target_time": "ds"}
CALENDARS = {
    "points": pd.date_range("2024-03-25", periods=N_RUNS + 2, tz="Europe/Dublin"),
    "quantiles": pd.date_range("2024-01-31", periods=N_RUNS + 2, freq="ME"),
    "per series": pd.RangeIndex(N_RUNS + 2),
}


def outcome(shop, t):
    return 10 * (1 + shop) + (7 * t + 3 * shop) % 5


def forecasts(name, run):
    """Return one run's forecasts for two shops and two horizons."""
    shop, t = np.array([0, 0, 1, 1]), run + np.array([1, 2, 1, 2])
    table = pd.DataFrame({"shop": shop, "cutoff": CALENDARS[name][run], "ds": CALENDARS[name][t]})
    for model, centre in ("a", outcome(shop, t) + t % 3 - 1.0), ("b", outcome(shop, run) + 0.5):
        table[model] = centre
        if name == "quantiles":
            table[f"{model}-lo-80"], table[f"{model}-hi-80"] = centre - 2, centre + 2
    return table


def one_run(name, model, run):
    if run:
        ids = pd.DataFrame({"shop": [0, 1], "ds": CALENDARS[name][run]})
        model.observe(outcome(np.arange(2), run), ids=ids)
    return np.ravel(model.issue(forecasts(name, run)))


def running_models():
    models = {
        "points": ForecastCombiner(by="shop", coverage=0.8, correction="bias", **KEYS),
        "quantiles": QuantileCombiner(by="shop", **KEYS),
        "per series": PerSeries(ForecastCombiner(**KEYS), by="shop"),
    }
    for name, model in models.items():
        for run in range(STOP):
            one_run(name, model, run)
    return models


def carry_on(name, model):
    """Return the predictions of the other runs."""
    return np.concatenate([one_run(name, model, run) for run in range(STOP, N_RUNS)])
