"""What ``fit`` with ``cv`` solves for, and how a stream carries on from it."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.datasets import make_classification
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier, SGDClassifier
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skexperts import (
    ExpertWarning,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    backtest,
)
from skexperts.losses import Huber, Pinball

from helpers import Mean, regression, rmse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Column(RegressorMixin, BaseEstimator):
    """Predicts a column of X. It fails if its training rows lack the `needed` outcome."""

    def __init__(self, j=0, needed=None):
        self.j, self.needed = j, needed

    def fit(self, X, y, sample_weight=None):
        assert self.needed is None or self.needed in y
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return X[:, self.j]


def columns(n=3, **options):
    return OnlineEnsembleRegressor([(str(j), Column(j).fit(0, 0)) for j in range(n)], **options)


def sensors(n=600, noise=(1, 1.5, 2), seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 5, n)
    return y[:, None] + rng.normal(size=(n, 3)) * noise, y


def changing(n, at):
    """The first sensor is the best up to the row `at`, and then the second."""
    return sensors(n, np.where(np.arange(n)[:, None] < at, [1, 3, 3], [3, 1, 3]))


F, y = sensors()
F_NEW, Y_NEW = sensors(seed=1)
RARE_X, RARE_Y = make_classification(3000, n_informative=5, weights=[0.96], random_state=2)
BALANCED = [
    ("logistic", LogisticRegression(class_weight="balanced")),
    ("tree", DecisionTreeClassifier(max_depth=3, class_weight="balanced", random_state=0)),
]


@pytest.mark.parametrize("cv", [5, "prefit"])
@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        ("squared_error", np.square),
        ("absolute_error", np.abs),
        (Pinball(0.9), lambda error: Pinball(0.9)(0, error)),
        (Huber(0.5), lambda error: Huber(0.5)(0, error)),
        (lambda y, f: (y - f) ** 4, lambda error: error**4),
    ],
)
def test_the_weights_have_about_the_least_loss_and_predict_is_their_mix(cv, loss, formula):
    table, weight = F + np.array([0, 1, 0]), np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = columns(cv=cv, loss=loss).fit(table, y, weight)

    def total(w):
        return weight @ formula(table @ np.abs(w) / np.abs(w).sum() - y)

    assert total(model.weights_) < 1.002 * optimize.minimize(total, np.ones(3), method="Powell").fun
    assert_allclose(model.predict(F_NEW), F_NEW @ model.weights_)


def test_a_constant_in_the_loss_does_not_matter():
    shifted = columns(cv=5, loss=lambda y, f: (y - f) ** 2 - 1000 - y).fit(F, y)
    assert_allclose(shifted.weights_, columns(cv=5).fit(F, y).weights_, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_unit_does_not_matter(unit):
    expected = columns(cv=5, correction="bias").fit(F, y + 2).predict(F_NEW)
    model = columns(cv=5, correction="bias").fit(unit * F, unit * (y + 2), np.full(len(y), unit))
    assert_allclose(model.predict(unit * F_NEW) / unit, expected, atol=1e-4)


def test_a_few_rows_leave_the_weights_near_equal():
    assert columns(cv=2).fit(F[:4], y[:4]).weights_.min() > 0.15


@pytest.mark.parametrize("cv", [5, "prefit"])
def test_fit_and_predict_play_no_round_and_so_need_no_compiler(cv, monkeypatch):
    monkeypatch.setattr("skexperts._engine.engine.Engine.run", None)
    monkeypatch.setattr("skexperts._mixing.stages.base.Stage.run_alone", None)
    for options in {}, {"correction": "bias"}, {"loss": "absolute_error"}:
        assert columns(cv=cv, **options).fit(F, y).score(F_NEW, Y_NEW) > 0.9
    margins = [(str(alpha), RidgeClassifier(alpha).fit(F, y > 0)) for alpha in (1, 100)]
    for options in {}, {"calibrate": True}, {"loss": "log_loss"}:
        model = OnlineEnsembleClassifier(margins, cv=cv, **options).fit(F, y > 0)
        assert model.score(F_NEW, Y_NEW > 0) > 0.9
    with pytest.raises(TypeError, match="not callable"):
        model.partial_fit(F_NEW, Y_NEW > 0)


def weight_of_memory(table, target, cv=5):
    experts = [("knn", KNeighborsRegressor(2)), ("ridge", Ridge())]
    return OnlineEnsembleRegressor(experts, cv=cv).fit(table, target).weights_[0]


@pytest.mark.parametrize("layout", ["groups", "series that take turns"])
def test_a_number_does_not_shuffle_rows_that_are_alike(layout):
    rng, rows = np.random.default_rng(0), np.arange(600)
    twin = rows // 5 if layout == "groups" else rows // 50 * 10 + rows % 10
    table = rng.normal(size=(120, 5))[twin] + rng.normal(0, 0.01, (600, 5))
    target = table[:, 0] + rng.normal(size=120)[twin]
    assert weight_of_memory(table, target) == pytest.approx(
        weight_of_memory(table, target, KFold(5))
    )
    assert weight_of_memory(table, target) < 0.5
    assert weight_of_memory(table, target, KFold(5, shuffle=True, random_state=0)) > 0.7


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_number_shuffles_other_rows_also_if_they_are_sorted_by_their_target(is_sorted):
    table, target = regression(300)
    rows = np.argsort(target) if is_sorted else slice(None)
    shuffled = KFold(5, shuffle=True, random_state=0)
    table, target = table[rows], target[rows]
    assert weight_of_memory(table, target) == weight_of_memory(table, target, shuffled)


def test_a_running_total_with_its_time_is_not_shuffled():
    total = np.random.default_rng(0).uniform(size=300).cumsum()
    assert weight_of_memory(np.arange(300.0)[:, None], total) < 0.2


@pytest.mark.parametrize("cv", [TimeSeriesSplit(5), "prefit"], ids=str)
@pytest.mark.parametrize("combiner", ["auto", "fixed_share"])
def test_in_time_order_the_recent_rows_count_most(cv, combiner):
    assert columns(cv=cv, combiner=combiner).fit(*changing(1000, 800)).weights_[1] > 0.65


def test_prefit_weighs_all_rows_alike_if_nothing_has_changed_or_they_are_sorted():
    expected = columns(cv=5).fit(F, y).weights_
    for rows in slice(None), np.argsort(y):
        assert_allclose(columns(cv="prefit").fit(F[rows], y[rows]).weights_, expected, atol=1e-5)


def test_an_expert_that_fails_in_one_fold_keeps_its_weight():
    model = columns(cv=5, correction="bias", coverage=0.9).set_params(**{"0__needed": y[0]})
    with pytest.warns(ExpertWarning, match="120 of the 600 rows"):
        model.fit(F, y)
    assert_allclose(model.weights_, columns(cv=5).fit(F, y).weights_, atol=0.05)
    low, high = model.predict_interval(F_NEW).T
    assert np.mean((low < Y_NEW) & (high > Y_NEW)) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("correction", [None, "bias"])
@pytest.mark.parametrize("fault", ["forecast", "outcome", "expert"])
def test_absurd_values_do_not_spoil_the_fit(fault, correction):
    table, target = F.copy(), y.copy()
    {"forecast": table[:1, 0], "outcome": target[:1], "expert": table[:, 2]}[fault][:] = 1e12
    model = columns(cv=5, correction=correction).fit(table, target)
    assert rmse(model.predict(F_NEW), Y_NEW) < 0.9


@pytest.mark.parametrize("value", [1e12, np.inf])
def test_predict_and_the_stream_leave_out_an_absurd_or_failed_expert(value):
    model, table = columns(cv=5).fit(F, y), F_NEW[:2].copy()
    table[0, 0] = value
    rest = model.weights_ * [0, 1, 1]
    expected = [F_NEW[0] @ rest / rest.sum(), F_NEW[1] @ model.weights_]
    if np.isfinite(value):
        with pytest.warns(UserWarning, match="most of the weight were left out"):
            assert_allclose(model.predict(table), expected)
        assert_allclose(model.partial_fit_predict(table, Y_NEW[:2]), expected)
    else:
        model.estimators_[0].predict = lambda X: np.array([value, X[1, 0]])
        with pytest.warns(ExpertWarning, match="The others answer for it"):
            assert_allclose(model.predict(F_NEW[:2]), expected)


def test_the_best_of_the_rest_stands_in_for_an_expert_with_nearly_all_weight():
    error, noise = np.random.default_rng(1).normal(size=(2, len(y)))
    table = y[:, None] + np.c_[error, 2 * error + 3 * noise, -9.8 * error]
    model = columns(cv=5).fit(table, y)
    assert model.weights_[2] > 10 * model.weights_[1]  # it offsets the first one's errors
    assert model.remove_expert("0").weights_.tolist() == [1, 0]


def test_an_expert_that_follows_a_trend_is_not_outvoted():
    time = np.arange(900.0)[:, None]
    level = 0.1 * time[:, 0] + np.random.default_rng(0).normal(size=900)
    experts = [("line", Ridge()), ("tree", DecisionTreeRegressor()), ("knn", KNeighborsRegressor())]
    model = OnlineEnsembleRegressor(experts, cv=5).fit(time[:200], level[:200])
    assert rmse(model.predict(time[200:]), level[200:]) < 2


@pytest.mark.parametrize("combiner", ["auto", "median"])
def test_a_correction_is_fitted_for_each_output_and_keeps_a_floor(combiner):
    table, target = regression(400)
    outputs = np.c_[target, np.maximum(target, 0)]
    experts = [("timid", Ridge(400)), ("more timid", Ridge(800))]
    plain, corrected = (
        OnlineEnsembleRegressor(experts, combiner, cv=5, correction=correction).fit(table, outputs)
        for correction in (None, "bias")
    )
    before, after = plain.predict(table), corrected.predict(table)
    for c in range(2):
        assert rmse(after[:, c], outputs[:, c]) < 0.8 * rmse(before[:, c], outputs[:, c])
    assert after[before[:, 1] > 0.1, 1].min() == 0


def test_the_regret_is_that_of_the_fitted_mix_and_then_goes_on():
    table, target = regression(200)
    experts = [("ridge", Ridge(100)), ("knn", KNeighborsRegressor())]
    model = OnlineEnsembleRegressor(experts, cv=KFold(3)).fit(table[:150], target[:150])
    said = np.column_stack(
        [cross_val_predict(m, table[:150], target[:150], cv=3) for _, m in experts]
    )
    mixed = np.append(said @ model.weights_, model.partial_fit_predict(table[150:], target[150:]))
    said = np.vstack([said, model.transform(table[150:])])
    expected = np.sum((mixed - target) ** 2) - np.sum((said.T - target) ** 2, axis=1)
    assert_allclose(model.regret_, expected)


def test_no_class_is_impossible_also_in_the_stream_that_follows():
    X, labels = make_classification(900, 8, n_informative=5, flip_y=0.05, random_state=0)
    experts = [("tree", DecisionTreeClassifier(random_state=0)), ("knn", KNeighborsClassifier())]
    model = OnlineEnsembleClassifier(experts, cv=5).fit(X[:500], labels[:500])
    mix = model.weights_ @ model.transform(X[500:]).reshape(-1, 2, 2)
    predicted = model.predict_proba(X[500:])
    assert_array_equal(predicted.argmax(axis=1), mix.argmax(axis=1))
    assert_allclose(predicted.sum(axis=1), 1)
    assert log_loss(labels[500:], predicted) < 0.6 * log_loss(labels[500:], mix)
    assert model.partial_fit_predict_proba(X[500:], labels[500:]).min() > 1e-3


def test_a_named_combiner_keeps_its_meaning():
    experts = [("tree", DecisionTreeClassifier(random_state=0)), ("bayes", GaussianNB())]
    ours = OnlineEnsembleClassifier(experts, "uniform", cv=2).fit(RARE_X[:300], RARE_Y[:300])
    voting = VotingClassifier(experts, voting="soft").fit(RARE_X[:300], RARE_Y[:300])
    assert_allclose(ours.predict_proba(RARE_X[300:400]), voting.predict_proba(RARE_X[300:400]))


@pytest.mark.parametrize("combiner", ["auto", "uniform"])
@pytest.mark.parametrize(
    "experts", [BALANCED, [("ridge", RidgeClassifier()), ("hinge", SGDClassifier(random_state=0))]]
)
def test_calibrated_probabilities_match_the_rate_of_a_rare_class(experts, combiner):
    model = OnlineEnsembleClassifier(experts, combiner, cv=5, calibrate=True)
    predicted = model.fit(RARE_X[:1000], RARE_Y[:1000]).predict_proba(RARE_X[1000:])
    assert predicted[:, 1].mean() == pytest.approx(RARE_Y[:1000].mean(), rel=0.2)


def test_calibration_stretches_timid_margins():
    X, labels = make_classification(1350, n_informative=10, n_clusters_per_class=1, random_state=0)
    experts = [("ridge", RidgeClassifier()), ("hinge", SGDClassifier(random_state=0))]
    ours, theirs = (
        log_loss(labels[350:], model.fit(X[:350], labels[:350]).predict_proba(X[350:]))
        for model in (
            OnlineEnsembleClassifier(experts, cv=5, calibrate=True),
            StackingClassifier(experts),
        )
    )
    assert ours < 1.1 * theirs


def test_balanced_experts_that_lose_their_weight_are_named():
    model = OnlineEnsembleClassifier([*BALANCED, ("bayes", GaussianNB())], cv=5)
    with pytest.warns(UserWarning, match="Little weight is left for 'logistic'.*calibrate=True"):
        model.fit(RARE_X, RARE_Y)
    # Neither remedy gets a warning.
    model.fit(RARE_X, RARE_Y, np.where(RARE_Y, 24, 1))
    assert model.set_params(calibrate=True).fit(RARE_X, RARE_Y).weights_[:2].sum() > 0.2


class Alarmist(GaussianNB):
    """Overstates the rare class, whatever its setting says."""

    def __init__(self, scale_pos_weight=None):
        super().__init__(priors=[0.01, 0.99])
        self.scale_pos_weight = scale_pos_weight


@pytest.mark.parametrize(
    ("setting", "is_named"), [(None, False), (1.0, False), (24, True), (np.array([1, 24]), True)]
)
def test_only_a_real_class_weight_is_blamed(setting, is_named, recwarn):
    experts = [("alarmist", Alarmist(setting)), ("bayes", GaussianNB())]
    assert OnlineEnsembleClassifier(experts, cv=3).fit(RARE_X, RARE_Y).weights_[0] < 0.25
    assert any("Little weight" in str(told.message) for told in recwarn) == is_named


def test_in_a_stream_they_are_named_once():
    weighted = SGDClassifier("log_loss", alpha=0.1, class_weight={1: 50})
    experts = [("weighted", weighted), ("plain", SGDClassifier("log_loss", alpha=0.1))]
    model = OnlineEnsembleClassifier(experts).partial_fit(RARE_X[:400], RARE_Y[:400], [0, 1])
    with pytest.warns(UserWarning, match="Little weight is left for 'weighted'"):
        model.partial_fit(RARE_X[400:600], RARE_Y[400:600])
    model.partial_fit(RARE_X[600:700], RARE_Y[600:700])


def fitted_models():
    """Yield each model with the next rows and the name of the method that predicts them."""
    for options in {}, {"correction": "bias", "coverage": 0.9}, {"cv": "prefit"}:
        yield columns(**{"cv": 3} | options).fit(F, y + 1), F_NEW[:40], Y_NEW[:40] + 1, "predict"
    named = columns(cv=3, combiner="ftl", correction="bias").fit(F, y + 1)
    yield named, F_NEW[:40], Y_NEW[:40] + 1, "predict"
    experts = [("logistic", LogisticRegression()), ("bayes", GaussianNB())]
    for options in {"loss": "log_loss"}, {"calibrate": True}:
        model = OnlineEnsembleClassifier(experts, cv=3, **options).fit(F, y > 0)
        yield model, F_NEW[:40], Y_NEW[:40] > 0, "predict_proba"


@pytest.mark.parametrize("case", range(6))
def test_the_stream_starts_from_the_fit_however_it_is_cut_or_stored(case):
    model, table, target, method = [*fitted_models()][case]
    stored = pickle.dumps(model)
    before, weights = getattr(model, method)(table), model.weights_
    assert pickle.dumps(model) == stored
    expected = getattr(copy.deepcopy(model), f"partial_fit_{method}")(table, target)
    assert_allclose(expected[0], before[0], rtol=1e-12)
    assert_allclose(expected[:3], before[:3], atol=0.01)
    for t in range(len(target)):
        row = slice(t, t + 1)
        assert_allclose(getattr(model, method)(table[row]), expected[row], rtol=1e-9)
        model = pickle.loads(pickle.dumps(model))
        model.issue(table[row])
        if t == 0:
            assert_allclose(model.weights_, weights, rtol=1e-12)
        model.observe(target[row])


@pytest.mark.parametrize("at", [300, 1500])
def test_a_later_change_is_followed_however_long_the_calm_before(at):
    table, target = changing(at + 300, at)
    model = columns(cv=5).fit(table[:300], target[:300])
    predicted = model.partial_fit_predict(table[300:], target[300:])
    assert rmse(predicted[-200:], target[-200:]) < 1.05
    assert model.weights_[1] > 0.65


def test_a_backtest_shows_the_weights_that_made_each_prediction():
    table, target = changing(400, 250)
    report = backtest(columns(cv=5), table, target, delay=3, initial=200)
    assert_allclose((report.weights * table[200:]).sum(axis=1), report.predictions)
    assert_allclose(report.weights[0], columns(cv=5).fit(table[:200], target[:200]).weights_)


@pytest.mark.parametrize("correction", [None, "bias"])
def test_experts_come_and_go_before_the_stream_starts(correction):
    model = columns(cv=5, correction=correction).fit(F, y)
    before = model.predict(F_NEW)
    model.add_expert("mean", Mean())
    assert_allclose(model.predict(F_NEW), before)
    assert rmse(model.remove_expert("2").predict(F_NEW), Y_NEW) < 0.9
    predicted = model.partial_fit_predict(F_NEW[:200], np.full(200, 40.0))
    assert predicted[-1] == pytest.approx(40, abs=2)


def test_each_series_has_its_own_fit_and_intervals():
    table = pd.DataFrame(F).rename(columns=str).assign(shop=np.arange(len(y)) % 2)
    experts = [("ridge", Ridge()), ("knn", KNeighborsRegressor())]
    inner = OnlineEnsembleRegressor(experts, cv=3, coverage=0.9)
    model = PerSeries(inner, by="shop").fit(table, y)
    alone = inner.fit(table[1::2].drop(columns="shop"), y[1::2])
    expected = alone.predict_interval(table[1::2].drop(columns="shop"))
    assert_allclose(model.predict_interval(table)[1::2], expected)
