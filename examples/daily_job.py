"""A job that runs once a day: it learns the outcomes so far, and combines today's forecasts.

It is safe to run twice, and to skip. Each file is replaced in one step, so a crash loses nothing.
"""

import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from skexperts import ForecastCombiner


def save(path, content):
    """Leave either the old file or the new one, never half of it."""
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def run(folder, day, actuals, forecasts):
    """`actuals` holds all outcomes so far, and `forecasts` the rows that were made today."""
    stored = folder / "model.pickle"
    new = ForecastCombiner(time="cutoff", target_time="ds")
    model = pickle.loads(stored.read_bytes()) if stored.exists() else new
    model.observe(actuals["y"], ids=actuals[["ds"]])
    combined = forecasts.assign(combined=model.issue(forecasts))
    save(folder / f"forecast-{day}.csv", combined.to_csv().encode())
    save(stored, pickle.dumps(model))
    return model


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    load = pd.DataFrame({"ds": pd.date_range("2025", periods=33), "y": rng.normal(100, 9, 33)})
    with tempfile.TemporaryDirectory() as folder:
        for t, today in enumerate(load["ds"][:30]):
            ahead = load[t + 1 : t + 4].assign(cutoff=today)
            y = ahead.pop("y")
            forecasts = ahead.assign(vendor=rng.normal(y, 8), ours=rng.normal(y, 2))
            model = run(Path(folder), today.date(), load[: t + 1], forecasts)
    print({horizon: weights.round(2).tolist() for horizon, weights in model.weights_.items()})
