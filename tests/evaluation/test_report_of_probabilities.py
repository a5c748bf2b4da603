"""What the report of a classifier says of its probabilities."""

import pickle

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.calibration import calibration_curve
from sklearn.metrics import brier_score_loss, log_loss

from skexperts import ForecastCombiner, ProbabilityCombiner, backtest
from skexperts.evaluation import CalibrationDisplay

from chances import LABELS, as_frame, chances


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def test_the_scores_are_scikit_learns():
    X, y = chances(60)
    X[::4, 1] = np.nan
    weights = np.random.default_rng(0).choice([0, 1, 3], len(y))
    report, plain = (
        backtest(ProbabilityCombiner(calibrate=flag), as_frame(X), LABELS[y], sample_weight=weights)
        for flag in (True, False)
    )
    table = pickle.loads(pickle.dumps(report)).to_frame(probabilities=True)
    assert list(table.index) == ["ensemble", "a", "b", "c", "uncalibrated", "average"]
    forecasts = {
        "ensemble": report.probabilities,
        "uncalibrated": plain.probabilities,
        "b": X[:, 1],
    }
    for name, given in forecasts.items():
        rows = (weights > 0) & ~np.isnan(np.asarray(given)[:, 0])
        scored = y[rows], np.asarray(given)[rows]
        expected = [f(*scored, sample_weight=weights[rows]) for f in (log_loss, brier_score_loss)]
        assert_allclose(table.loc[name, ["log_loss", "brier"]].tolist(), expected)
        assert table.loc[name, "rounds"] == rows.sum()
        assert f"{expected[0]:.4f}  {expected[1]:.4f}" in str(report)
    gain = 1 - table.loc["ensemble", "log_loss"] / table.loc["uncalibrated", "log_loss"]
    assert f"calibration makes it {gain:.1%} better" in str(report)
    assert "Brier" in plain._repr_html_()
    assert "calibrat" not in str(plain)
    assert report.bound is None


def test_the_reliability_diagram_is_scikit_learns_curve():
    X, y = chances(100, n_experts=1, n_classes=2, sharpness=100)
    report = backtest(ProbabilityCombiner(), X, y)
    ax = CalibrationDisplay.from_report(report).ax_
    observed, predicted = calibration_curve(y, X[:, 0, 1], n_bins=2)
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([predicted, observed]))
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["ensemble", "uncalibrated", "as promised"]
    assert report.plot().axes[-1].get_xlabel() == "probability given to class 1"


@pytest.mark.parametrize("outcomes", [["win"], [None], ["win", None, "draw"]])
def test_a_tiny_backtest_still_prints_and_plots(outcomes):
    X, _ = chances(len(outcomes))
    X[:, 2] = np.nan
    report = backtest(ProbabilityCombiner(), as_frame(X), outcomes)
    assert ("log loss" in str(report)) == any(outcomes)
    assert CalibrationDisplay.from_report(report).ax_.get_title() == "Calibration"


def test_numbers_have_no_probabilities():
    with pytest.raises(ValueError, match="Only the report of a classifier"):
        backtest(ForecastCombiner(), [[1, 2]], [1]).to_frame(probabilities=True)
