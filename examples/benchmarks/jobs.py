"""Measurements of a daily job with several horizons, for speed.py."""

import itertools

import numpy as np
import pandas as pd

from skexperts import ForecastCombiner

HORIZONS = 7
START = pd.Timestamp("2024-01-01")


def daily_job(seconds, n_series):
    """Yield rows of the table. `seconds` times some jobs side by side."""
    rng = np.random.default_rng(0)
    shops = np.array([f"shop {k}" for k in range(n_series)])
    forecasts = pd.DataFrame(rng.normal(size=(HORIZONS * n_series, 5))).add_prefix("model")
    ahead = pd.to_timedelta(np.repeat(1 + np.arange(HORIZONS), n_series), "D")
    forecasts["unique_id"] = np.tile(shops, HORIZONS)

    def made_on(day):
        return forecasts.assign(cutoff=day, ds=day + ahead)

    def outcomes(last, n_days=1):
        days = pd.date_range(end=last, periods=n_days).repeat(n_series)
        table = pd.DataFrame({"unique_id": np.tile(shops, n_days), "ds": days})
        return table.assign(y=rng.normal(size=len(table)))

    def ours(model, actuals, today):
        model.observe(actuals["y"], ids=actuals[["unique_id", "ds"]])
        model.issue(today)

    def by_hand(model, actuals, today):
        pending = pd.DataFrame(model.pending_, columns=["unique_id", "h", "ds"])
        due = pending.astype({"ds": actuals["ds"].dtype}).merge(
            actuals.astype({"unique_id": object})
        )
        model.observe(due["y"].to_numpy(), ids=due[["unique_id", "h", "ds"]])
        today = today.assign(h=(today["ds"] - today["cutoff"]).dt.days)
        model.issue(today.drop(columns="ds"), ids=today[["unique_id", "h", "ds"]])

    def running(step, model):
        days = (START + pd.Timedelta(days=n) for n in itertools.count())

        def one_day():
            day = next(days)
            step(model, outcomes(day), made_on(day))

        for _ in range(HORIZONS):  # until as many rows wait as ever will
            one_day()
        return one_day

    model = ForecastCombiner(by="unique_id", time="cutoff", target_time="ds")
    glued = ForecastCombiner(by=["unique_id", "h"], time="cutoff")
    new, old = seconds(running(ours, model), running(by_hand, glued))
    work = "A day of 10,000 series and 7 horizons: time over that with glue by hand"
    yield work, new / old, "≤", 2, f"{new:.2g} s against {old:.2g} s"

    def history(n_days):
        actuals = outcomes(START, n_days)
        return lambda: model.observe(actuals["y"], ids=actuals[["unique_id", "ds"]])

    tenth, year = seconds(history(36), history(360))
    yield "observe, 10 times the history, up to a year", year / tenth, "≤", 12, f"{year:.2g} s"
