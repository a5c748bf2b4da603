"""What a report says in words, and of its intervals."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    backtest,
)
from skexperts.combiners import NNLS, BiasedLazySubgradient, SafetyNet

from helpers import classification, forecasts, regression, rmse


def off_by(*errors, n=20, **options):
    """Return the lines of a report on the average of experts with these constant errors."""
    X = pd.DataFrame(np.tile(errors, (n, 1)), columns=[*"abc"][: len(errors)])
    return str(backtest(ForecastCombiner("uniform", **options), X, np.zeros(n))).splitlines()


@pytest.mark.parametrize(
    ("errors", "says"),
    [
        ((1, 2), "50.0% worse than the best expert ('a') and level with the experts' average."),
        ((-2, 1), "50.0% better than the best expert ('b') and"),
        ((1, 9), "5 times worse than"),
        ((1, -1.1), "20 times better than"),
        ((0, 3), "worse by 1.5 than"),
        ((1, -1), "better by 1 than"),
        ((0, 0), "level with the best expert"),
        ((2,), "level with the best expert ('a')."),
    ],
)
def test_the_verdict_comes_first(errors, says):
    assert off_by(*errors)[0].startswith(f"By RMSE, the ensemble is {says}")


def test_the_verdict_names_the_loss():
    assert off_by(1, 2, loss="absolute_error")[0].startswith("By mean absolute_error, ")


def test_a_better_expert_with_gaps_is_not_passed_over():
    X = pd.DataFrame({"steady": 3.0, "sharp": [np.nan] * 4 + [1.0] * 16})
    first, second = str(backtest(ForecastCombiner("uniform"), X, np.zeros(20))).splitlines()[:2]
    assert "better than the best expert without gaps ('steady')" in first
    assert second == (
        "'sharp' answered 16 of the 20 rounds; in those the ensemble is 100.0% worse than it."
    )


def test_the_verdict_counts_series_and_classes_and_admits_to_nothing_scored():
    X = pd.DataFrame({"series": [*"xyz"] * 5, "a": 1.0, "b": [-1.0, -1.0, 3.0] * 5})
    report = backtest(PerSeries(ForecastCombiner("uniform")), X, np.zeros(15))
    assert "Of the 3 series, it beats that expert in 2 and the average in 0." in str(report)
    X, y = classification()
    report = backtest(OnlineEnsembleClassifier([("a", SGDClassifier("log_loss"))]), X, y)
    assert f"right class in {(report.predictions == y)[1:].mean():.1%} of" in str(report)
    report = backtest(ForecastCombiner(coverage=0.9), X, np.full(len(X), np.nan))
    assert str(report).startswith("Nothing could be scored")


def test_gaps_are_printed_only_for_a_biased_rule_that_was_chosen():
    F, y = forecasts(200, (1, 0.3))
    default = backtest(ForecastCombiner(), F, y)
    assert "Gap" not in str(default) + default._repr_html_()
    assert [*default.gaps] == ["fallback"]
    for rule in ("biased", SafetyNet("mlpoly")):
        assert "Gap of" in str(backtest(ForecastCombiner(rule), F, y))


@pytest.mark.parametrize(
    ("settings", "options"),
    [({}, {"initial": 50}), ({"time": "t"}, {}), ({"correction": "bias"}, {})],
    ids=["initial", "time", "correction"],
)
def test_no_bound_is_claimed_beyond_the_theorem(settings, options):
    F, y = forecasts(200, (1, 0.3))
    X = pd.DataFrame(F, columns=["a", "b"]).assign(t=np.arange(200) // 2)
    X = X if "time" in settings else X[["a", "b"]]
    model = ForecastCombiner(BiasedLazySubgradient(scale=50.0), **settings)
    report = backtest(model, X, y, **options)
    assert report.bound is None
    assert "Theorem 6 does not apply" in str(report)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (ForecastCombiner(), {"delay": 1}, "each outcome before the next row"),
        (ForecastCombiner(), {"block": 2}, "each outcome before the next row"),
        (ForecastCombiner(), {"initial": 10}, "leave out `initial`"),
        (ForecastCombiner(correction="bias"), {}, "corrected prediction"),
        (ForecastCombiner(loss=lambda y, f: abs(y - f) ** 0.5), {}, "known to be convex"),
        (ForecastCombiner(time="pair"), {}, "each at a later time"),
        (PerSeries(ForecastCombiner(), by="side"), {}, "a single series"),
        (ForecastCombiner("mlpoly"), {}, "none for MLPoly"),
        (ForecastCombiner(SafetyNet("mlpoly", "ftl")), {}, "AdaHedge() as its fallback"),
        (ForecastCombiner("biased"), {}, "all forecasts in every round"),
    ],
)
def test_the_report_says_why_it_has_no_bound(model, options, reason):
    F, y = forecasts(30)
    F[5, 0] = np.nan
    X = pd.DataFrame(F, columns=[*"abcd"]).assign(pair=np.arange(30) // 2, side=np.arange(30) % 2)
    report = backtest(model, X, y, **options)
    assert report.bound is None
    assert str(report).splitlines()[-1].startswith("No regret bound applies: ")
    assert reason in str(report)


def test_the_defaults_bound_follows_the_rows_and_survives_further_training():
    F, y = forecasts(60)
    y[[0, 30]] = np.nan
    X = pd.DataFrame(F, index=range(100, 160), columns=[*"abcd"]).assign(day=range(60))
    report = backtest(ForecastCombiner(time="day"), X, y)
    expected = backtest(ForecastCombiner(), F, y).bound
    report.model.partial_fit(X.assign(day=range(60, 120))[1:30], y[1:30])
    assert report.bound.index.equals(X.index)
    assert_array_equal(report.bound, expected)
    assert expected[0] == 0 < expected[29] == expected[30]
    assert f"against a proved bound of {expected[-1]:.4g}" in str(report)


def test_a_classifiers_bound():
    X, y = classification()
    experts = [(str(rate), SGDClassifier("log_loss", alpha=rate)) for rate in (1.0, 0.1)]
    report = backtest(OnlineEnsembleClassifier(experts, loss="log_loss"), X, y)
    assert (report.regret.max(axis=1) <= report.bound).all()
    experts.append(("certain", SGDClassifier("modified_huber")))
    report = backtest(OnlineEnsembleClassifier(experts, loss="log_loss"), X, y)
    assert "the log loss is not convex below a probability of 1e-15" in str(report)


@pytest.mark.filterwarnings("ignore:.*nearly always left out")
@pytest.mark.parametrize(
    "model",
    [ForecastCombiner(by="shop", time="day"), PerSeries(ForecastCombiner(time="day"), "shop")],
)
def test_left_out_experts_and_limited_outcomes_are_reported(model):
    F, y = forecasts(90)
    X = pd.DataFrame(F, columns=[*"abcd"]).assign(shop=np.arange(90) % 3, day=np.arange(90) // 3)
    assert not {"left", "limited"} & set(str(backtest(model, X, y)).split())
    y[[40, 89]] = 1e6
    report = backtest(model, X.assign(id=np.arange(5000, 5090)), y, delay=2)
    for text in (str(report), str(pickle.loads(pickle.dumps(report)))):
        assert text.count("was left out") == 1
        assert "'id' was left out of 90 of its 90 rounds" in text
        assert "The default limited 2 outcomes" in text


def test_refits_that_a_live_model_lacks_are_pointed_out():
    X, y = regression(60)
    model = OnlineEnsembleRegressor([("sgd", SGDRegressor()), ("ridge", Ridge())])
    assert "keeps refitting 'ridge', which a live model would not" in str(backtest(model, X, y))
    live = str(backtest(model, X, y, initial=30))
    assert "refitting" not in live
    assert "after fitting 30 rows" in live


def test_printing_many_series_optimises_no_mixes():
    F, y = forecasts(303, (1, 0.3))
    X = pd.DataFrame(F, columns=["a", "b"]).assign(series=np.arange(303) % 101)
    report = backtest(PerSeries(ForecastCombiner()), X, y)
    with mock.patch("scipy.optimize.minimize", side_effect=AssertionError):
        assert "The best fixed mix is in to_frame()" in str(report)
    assert report.to_frame().loc["best fixed mix", "rounds"] == 303


def test_the_table_of_intervals():
    F, y = forecasts(300, (1, 0.3, 2))
    y[::7] = np.nan
    report = backtest(ForecastCombiner(coverage=[0.9, 0.5]), pd.DataFrame(F), y, delay=2)
    assert report.intervals.shape == (300, 2, 2)
    table = report.to_frame(intervals=True)
    assert table.index.tolist() == [0.5, 0.9]
    rows = ~np.isnan(y) & (np.arange(300) > 3)  # the first outcome is that of row 1
    (low, high), y = report.intervals[rows, :, 0].T, y[rows]
    misses = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    expected = (misses == 0).mean(), (high - low).mean(), (high - low + 20 * misses).mean()
    assert_allclose(table.loc[0.9, ["covered", "width", "score"]], expected)
    assert table.loc[0.9, "rounds"] == rows.sum()
    assert f"90%    {expected[0]:.1%}" in str(report)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_one_coverage_or_none():
    F, y = forecasts(30, (1, 0.3))
    one, listed = (backtest(ForecastCombiner(coverage=c), F, y).intervals for c in (0.9, [0.9]))
    assert_array_equal(one[:, :, None], listed)
    report = backtest(ForecastCombiner(), F, y)
    assert not hasattr(report, "intervals")
    with pytest.raises(ValueError, match="need a coverage"):
        report.to_frame(intervals=True)


@pytest.mark.parametrize(
    "options", [{}, {"delay": 3, "block": 2}, {"delay": np.arange(120) % 5}], ids=str
)
@pytest.mark.parametrize("keys", [[], ["series"], ["time"]], ids=str)
def test_the_medians_score_is_that_of_the_same_method_with_the_same_timing(keys, options):
    F, y = forecasts(120, (1, 0.3))  # the average of two is their median
    order = np.random.default_rng(0).permutation(120)
    X = pd.DataFrame({"a": F[:, 0], "b": F[:, 1], "series": order % 3, "time": order // 3})

    def table(rule):
        model = ForecastCombiner(rule, coverage=0.8, time="time" if "time" in keys else None)
        model = PerSeries(model) if "series" in keys else model
        return backtest(model, X[["a", "b", *keys]], y, **options).to_frame(intervals=True)

    assert_allclose(table("ftl")["median's score"], table("uniform")["score"])


def test_the_medians_intervals_learn_across_series_as_ours_do():
    F, y = forecasts(120, (1,))  # one expert is its own median, and the mix
    order = np.random.default_rng(0).permutation(120)
    X = pd.DataFrame({"a": F[:, 0], "series": order % 6, "time": order // 6})
    model = ForecastCombiner(by="series", time="time", coverage=0.8)
    table = backtest(model, X, y, delay=1).to_frame(intervals=True)
    assert_allclose(table["median's score"], table["score"])


def test_what_a_correction_earned():
    F, y = forecasts(300, (0.1, 0.2))
    plain, corrected = (
        backtest(ForecastCombiner(correction=c), F + 0.3, y) for c in (None, "bias")
    )
    gain = 1 - rmse(corrected.predictions, y) / rmse(plain.predictions, y)
    assert f"With its correction it is {gain:.1%} better than the same mix" in str(corrected)
    assert "correction" not in str(plain)


def test_an_expert_that_is_scaled_down_has_not_got_all_the_weight():
    y = forecasts(100, (1,))[1]
    report = backtest(ForecastCombiner(NNLS()), np.column_stack([2 * y, -y]), y)
    assert_allclose(report.weights[-1], [0.5, 0], atol=0.02)
    assert report.settled is None


def test_the_summary_does_not_call_an_expert_the_best_that_one_with_a_gap_outdid():
    y = np.arange(100.0) % 7
    X = np.column_stack([y + 3, y - 1])
    X[0, 1] = np.nan
    assert "than the best expert without gaps" in str(backtest(ForecastCombiner(), X, y))
