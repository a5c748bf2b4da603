"""Combine a cross-validation table with several horizons, as statsforecast writes it."""

import numpy as np
import pandas as pd

from skexperts import ForecastCombiner, backtest


def cross_validation(n_series=20, n_days=120, horizon=3):
    """Return unique_id, ds, cutoff, y and a column for each of three textbook models."""
    rng, days, parts = np.random.default_rng(0), pd.date_range("2025-01-01", periods=n_days), []
    for name in range(n_series):
        level = 10 + 0.4 * rng.normal(size=n_days).cumsum()
        sales = level + np.resize(rng.normal(size=7), n_days) + 0.5 * rng.normal(size=n_days)
        y = pd.Series(sales * 10 ** rng.uniform(0, 3), days)
        for h in range(1, horizon + 1):
            models = {
                "Naive": y.shift(h),
                "Seasonal": y.shift(7),
                "Mean": y.rolling(7).mean().shift(h),
            }
            keys = {"unique_id": name, "ds": days, "cutoff": days - pd.Timedelta(days=h), "y": y}
            parts.append(pd.DataFrame(keys | models).dropna())
    return pd.concat(parts, ignore_index=True)


X = cross_validation()
y = X.pop("y")
report = backtest(ForecastCombiner(by="unique_id", time="cutoff", target_time="ds"), X, y)
print(report)
