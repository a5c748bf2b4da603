import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from skexperts import ForecastCombiner, PerSeries, QuantileCombiner, backtest
from skexperts.evaluation import HorizonDisplay

KEYS = {"by": "shop", "time": "cutoff", "target_time": "ds"}


def table(n_horizons=3, n_days=20):
    """Return shuffled forecasts: `near` gets worse with the horizon, and `far` does not."""
    rng = np.random.default_rng(0)
    shop, day, h = np.indices((2, n_days, n_horizons)).reshape(3, -1)
    y = rng.normal(size=(2, n_days + n_horizons))[shop, day + h]
    cutoff = pd.Timestamp("2025-01-01") + pd.to_timedelta(day, "D")
    X = pd.DataFrame({"shop": shop, "cutoff": cutoff, "ds": cutoff + pd.to_timedelta(h + 1, "D")})
    X = X.assign(near=rng.normal(y, 0.1 + 2 * h), far=rng.normal(y, 1), y=y)
    X = X.sample(frac=1, random_state=0)
    return X.drop(columns="y"), X["y"], (X["ds"] - X["cutoff"]).dt.days


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "model",
    [
        ForecastCombiner("mlpoly", **KEYS),
        PerSeries(ForecastCombiner("mlpoly", time="cutoff", target_time="ds"), by="shop"),
    ],
)
def test_the_frame_the_text_and_the_plot_give_the_error_at_each_horizon(model):
    X, y, h = table()
    report = pickle.loads(pickle.dumps(backtest(model, X, y)))
    forecasts = X[["near", "far"]].assign(ensemble=report.predictions)
    expected = forecasts.sub(y, axis=0).pow(2).groupby(h).mean() ** 0.5

    rmse = report.to_frame(horizons=True)["rmse"].unstack()
    assert list(rmse.index) == [1, 2, 3]
    assert_allclose(rmse[expected.columns], expected)

    lines = repr(report).splitlines()
    first = 1 + next(j for j, line in enumerate(lines) if line.startswith("horizon"))
    cells = [line.split() for line in lines[first : first + 3]]
    assert_allclose([float(row[2]) for row in cells], expected["ensemble"], rtol=1e-4)
    assert (cells[0][-1], cells[2][-1]) == ("near", "far")

    ours = HorizonDisplay.from_report(report).ax_.lines[0]
    assert_allclose(ours.get_xydata(), np.c_[[1, 2, 3], expected["ensemble"]])
    assert "Errors at each horizon" in [ax.get_title() for ax in report.plot().axes]


def test_quantiles_have_their_loss_at_each_horizon():
    X, y, h = table()
    X = X.assign(**{"near:0.1": X["near"] - 1, "near:0.9": X.pop("near") + 1}).drop(columns="far")
    report = backtest(QuantileCombiner(**KEYS), X, y)
    ours = report.to_frame(horizons=True).xs("ensemble", level="name")
    assert list(ours["rounds"]) == list(h.value_counts().sort_index())
    assert_allclose(ours["loss"].mean(), report.to_frame().loc["ensemble", "loss"])
    assert ours["loss"].is_monotonic_increasing


def test_of_many_horizons_some_are_printed():
    X, y, _ = table(n_horizons=30, n_days=2)
    report = backtest(ForecastCombiner("mlpoly", **KEYS), X, y)
    assert "6 more horizons are in to_frame(horizons=True)." in repr(report)
    assert len(report.to_frame(horizons=True)["loss"].unstack()) == 30


def test_a_horizon_without_outcomes_is_not_printed():
    X, y, h = table()
    first_day = X["cutoff"] == X["cutoff"].min()
    report = backtest(ForecastCombiner("mlpoly", **KEYS), X[first_day], y.where(h < 3)[first_day])
    assert list(report.to_frame(horizons=True).xs("ensemble", level="name")["rounds"]) == [2, 2, 0]
    assert not any(line.startswith("3 ") for line in repr(report).splitlines())
    report.plot()


def test_horizons_need_a_target_time():
    report = backtest(ForecastCombiner("mlpoly"), [[1, 3]] * 4, [1, 2, 3, 4])
    assert "horizon" not in repr(report)
    with pytest.raises(ValueError, match="target_time"):
        report.to_frame(horizons=True)
    with pytest.raises(ValueError, match="target_time"):
        HorizonDisplay.from_report(report)
    with pytest.raises(ValueError, match="not both"):
        report.to_frame(horizons=True, intervals=True)
