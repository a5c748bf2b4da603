import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from river import linear_model
from sklearn import clone
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    backtest,
    make_online_pipeline,
)
from skexperts.combiners import BiasedLazySubgradient, RescaledLazySubgradient

from helpers import Mean, classification, forecasts, regression, rmse, two_sgds

X, y = regression(40)
MODELS = {
    "combiner": ForecastCombiner(),
    "compiled": two_sgds(),
    "general": OnlineEnsembleRegressor([("a", Mean()), ("b", linear_model.LinearRegression())]),
    "blocks": OnlineEnsembleRegressor([("a", Mean()), ("b", SGDRegressor())], batch_size=3),
    "scaled": make_online_pipeline(StandardScaler(), two_sgds()),
    "min-max": make_online_pipeline(MinMaxScaler(), two_sgds()),
}
WITH_BATCH = MODELS | {
    "batch": make_online_pipeline(StandardScaler(), two_sgds().add_expert("r", Ridge()))
}


@pytest.mark.parametrize("model", WITH_BATCH.values(), ids=WITH_BATCH)
@settings(max_examples=12)
@given(
    delay=st.integers(0, 45), block=st.integers(1, 12), row=st.integers(0, 39), gap=st.booleans()
)
def test_an_outcome_has_no_effect_before_it_arrives(model, delay, block, row, gap):
    changed = y.copy()
    changed[row] = np.nan if gap else 99
    a, b = (backtest(model, X, outcomes, delay, block) for outcomes in (y, changed))
    arrives = -(-(row + 1 + delay) // block) * block
    assert_array_equal(a.predictions[:arrives], b.predictions[:arrives])
    assert_array_equal(a.expert_predictions[:arrives], b.expert_predictions[:arrives])
    if arrives < 34 and not gap:
        assert (a.predictions[arrives:] != b.predictions[arrives:]).any()


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_without_delay_it_is_partial_fit_predict(model):
    assert_array_equal(backtest(model, X, y).predictions, clone(model).partial_fit_predict(X, y))


def test_late_outcomes_are_scored_on_the_forecasts_made_at_the_time():
    X, y = regression(700)  # several chunks
    y[::9] = np.nan
    model = OnlineEnsembleRegressor([("mean", Mean()), ("sgd", SGDRegressor())])
    report = backtest(model, X, y, delay=5, block=7)
    for t in (20, 300, 699):
        assert report.expert_predictions[t, 0] == pytest.approx(np.nanmean(y[: t - t % 7 - 5]))
    known = np.flatnonzero(~np.isnan(y[: 693 - 5]))
    with pytest.warns(UserWarning, match="no forecast"):
        mixer = ForecastCombiner().fit(report.expert_predictions[known], y[known])
    assert_allclose(report.predictions[693:], mixer.predict(report.expert_predictions[693:]))


def test_the_report_carries_names_and_the_index():
    F, y = forecasts(50, (1, 0.3))
    frame = pd.DataFrame(F, pd.date_range("2020", periods=50), ["<b>old</b>", "new"])
    frame.iloc[:20, 0] = np.nan
    report = backtest(ForecastCombiner(), frame, y)
    for table in (report.weights, report.regret, report.expert_predictions):
        assert table.index.equals(frame.index)
        assert table.columns.equals(frame.columns)
    assert_allclose(report.regret.iloc[-1], report.model.regret_)
    old = report.to_frame().loc["<b>old</b>"]
    assert (old["rounds"], old["rmse"]) == (30, pytest.approx(rmse(F[20:, 0], y[20:])))
    assert old["ratio"] == pytest.approx((old["rmse"] / rmse(report.predictions[20:], y[20:])) ** 2)
    assert "&lt;b&gt;old" in report._repr_html_()
    assert "<b>" not in report._repr_html_()
    assert "best with 5 switches" in str(report)


def test_a_classifiers_report():
    X, y = classification(labels=[*"pqr"])
    labels = pd.Series(y).where(np.arange(200) != 5)
    model = OnlineEnsembleClassifier([("a", SGDClassifier("log_loss")), ("b", SGDClassifier())])
    report = backtest(model, pd.DataFrame(X), labels)
    assert (report.predictions == report.probabilities.idxmax(axis=1)).all()
    assert report.expert_predictions["a"].columns.tolist() == [*"pqr"]
    assert report.to_frame().loc["ensemble", "rounds"] == 198


def test_nothing_to_score_still_prints():
    assert "ensemble" in str(backtest(ForecastCombiner("biased"), X, np.full(40, np.nan)))


def test_the_gap_crosses_its_threshold_when_the_rule_settles():
    F, y = forecasts(200, (1, 0.3))
    report = backtest(ForecastCombiner("biased"), F, y)
    gap, lower, _ = report.gaps[1].T
    assert_array_equal(gap <= lower, report.weights[:, 1] == 1)
    assert report.settled == (1, np.flatnonzero(~(gap <= lower))[-1] + 2)
    assert backtest(ForecastCombiner("uniform"), F, y).settled is None


@pytest.mark.parametrize(
    ("rule", "options", "remark"),
    [
        (BiasedLazySubgradient(scale=50.0), {}, "Theorem 6's bound.*kept its assumptions"),
        (BiasedLazySubgradient(scale=0.1), {}, "broke its assumptions"),
        (RescaledLazySubgradient(scale=1.0), {}, "Theorem 7's bound"),
        (BiasedLazySubgradient(), {}, "against a proved bound of"),
        (RescaledLazySubgradient(), {}, "does not apply: it needs a fixed scale"),
        (BiasedLazySubgradient(scale=1.0), {"delay": 1}, "does not apply"),
    ],
)
def test_the_theorems_bound(rule, options, remark):
    report = backtest(ForecastCombiner(rule), *forecasts(200, (1, 0.3)), **options)
    assert re.search(remark, str(report))
    if "not apply" in remark:
        assert report.bound is None
    elif "broke" not in remark:
        assert (report.regret.max(axis=1) <= report.bound).all()


def test_bad_arguments_and_the_progress_bar(capsys):
    for options in ({"delay": -1}, {"block": 0}, {"delay": 1.5}):
        with pytest.raises(ValueError, match="must be an integer"):
            backtest(ForecastCombiner(), X, y, **options)
    with pytest.raises(TypeError, match="ensemble of one"):
        backtest(SGDRegressor(), X, y)
    backtest(two_sgds(), X, y, verbose=True)
    assert "40/40" in capsys.readouterr().err
