"""The promises that two of the examples make."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skexperts import ForecastCombiner, backtest

from helpers import forecasts

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("crash_at", [0, 1, 2], ids=["forecasts", "model", "after both"])
def test_the_daily_job_loses_nothing_in_a_crash(crash_at, tmp_path, monkeypatch):
    run = runpy.run_path(str(EXAMPLES / "daily_job.py"))["run"]
    F, y = forecasts(6)
    actuals = pd.DataFrame({"ds": range(6), "y": y})
    table = pd.concat(
        pd.DataFrame(h * F).assign(ds=range(6), cutoff=actuals.ds - h) for h in (1, 2)
    )
    table = table[table.cutoff.between(0, 3)].sort_values("cutoff", kind="stable")
    replace, saved = Path.replace, []

    def crashing(draft, path):
        if len(saved) == crash_at:
            raise OSError("power cut")
        saved.append(replace(draft, path))

    for day in range(4):
        arguments = tmp_path, day, actuals[: day + 1], table[table.cutoff == day]
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", crashing)
            saved.clear()
            try:
                run(*arguments)
            except OSError:
                assert crash_at < 2
        run(*arguments)
    written = [pd.read_csv(tmp_path / f"forecast-{day}.csv") for day in range(4)]
    model = ForecastCombiner(time="cutoff", target_time="ds")
    expected = backtest(model, table, y[table.ds]).predictions
    assert pd.concat(written)["combined"].tolist() == pytest.approx(expected.tolist(), rel=1e-12)


def test_no_horizon_sees_an_outcome_after_its_cutoff():
    example = runpy.run_path(str(EXAMPLES / "horizons.py"))
    X, y, report = example["X"], example["y"], example["report"]
    day = pd.Timestamp("2025-03-01")
    other = backtest(report.model, X, y.where(X["ds"] < day, 2 * y)).predictions
    assert_array_equal(other[X["cutoff"] < day], report.predictions[X["cutoff"] < day])
    assert not np.allclose(other[X["cutoff"] == day], report.predictions[X["cutoff"] == day])
    errors = X[report.names].assign(combined=report.predictions).sub(y, axis=0).abs()
    relative = errors.div(y.abs().groupby(X["unique_id"]).transform("mean"), axis=0)
    assert relative.mean().idxmin() == "combined"
