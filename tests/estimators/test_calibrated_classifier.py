"""calibrate=True on the ensembles of classifiers, for scikit-learn and for River."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import linear_model, naive_bayes
from scipy.special import expit
from sklearn.datasets import make_classification
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import RidgeClassifier, SGDClassifier
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OutputCodeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from skexperts import OnlineEnsembleClassifier, ProbabilityCombiner, Retrain, backtest
from skexperts.river import EnsembleClassifier

X, y = make_classification(60, n_features=5, n_informative=3, n_classes=3, random_state=0)
ROWS = [dict(enumerate(x)) for x in X.tolist()]


class GeneralSGD(SGDClassifier):
    """A subclass is not compiled."""


def calibrated(*models, **options):
    experts = [(str(k), model) for k, model in enumerate(models)]
    return OnlineEnsembleClassifier(experts, calibrate=True, **options)


def sgds():
    return [SGDClassifier("log_loss", alpha=0.1), SGDClassifier(alpha=0.1)]


def test_without_it_margins_are_votes():
    model = OnlineEnsembleClassifier([("svc", FrozenEstimator(SVC().fit(X, y)))]).fit(X, y)
    assert set(model.predict_proba(X).ravel()) == {0, 1}


@pytest.mark.filterwarnings("ignore:Some rows have no forecast")
def test_it_is_the_combiner_on_the_experts_forecasts():
    report = backtest(calibrated(*sgds()), X, y, delay=2)
    again = backtest(ProbabilityCombiner(), report.expert_predictions, y, delay=2)
    assert_allclose(again.probabilities, report.probabilities, rtol=1e-6)


@pytest.mark.parametrize("labels", [y, y > 0])
def test_the_compiled_path_gives_the_same_margins(labels):
    quick, general = (
        backtest(calibrated(make_pipeline(StandardScaler(), kind())), X, labels).expert_predictions
        for kind in (SGDClassifier, GeneralSGD)
    )
    assert_allclose(quick, general, rtol=1e-8)
    assert ((quick[5:] > 0) & (quick[5:] < 1)).all()


def test_margins_keep_their_order_however_large():
    sgd = SGDClassifier(random_state=0).fit(1e3 * X, y > 0)
    model = calibrated(FrozenEstimator(sgd)).partial_fit(1e3 * X, y > 0, [False, True])
    assert_allclose(
        model.transform(1e3 * X)[:, 1], expit(np.arcsinh(sgd.decision_function(1e3 * X)))
    )


@pytest.mark.parametrize(
    ("expert", "has_margins"),
    [
        (SVC(), True),
        (RidgeClassifier(), True),
        (SVC(decision_function_shape="ovo"), False),
        (GridSearchCV(make_pipeline(SVC(decision_function_shape="ovo")), {}, cv=2), False),
        (OutputCodeClassifier(RidgeClassifier(), random_state=0), False),
    ],
)
def test_the_likeliest_class_is_the_experts_own(expert, has_margins):
    labels = np.array(["c", "a", "d"])[y]
    frozen = FrozenEstimator(expert.fit(X, labels))
    model = calibrated(frozen).partial_fit(X, labels, classes=list("abcd"))
    forecasts = model.transform(X)
    assert np.mean(model.classes_[forecasts.argmax(axis=1)] == expert.predict(X)) > 0.95
    assert not forecasts[:, 1].any()
    assert (forecasts.max() < 1) == has_margins


@pytest.mark.parametrize("classes", [[0, 1], [0, 1, 2]])
def test_a_retrained_expert_may_not_have_seen_every_class(classes):
    labels = np.where(np.arange(60) < 25, y % 2, y % len(classes))
    model = calibrated(Retrain(SVC(), every=10))
    predicted = model.partial_fit_predict_proba(X, labels, classes)
    assert (predicted > 0).all()
    assert len(np.unique(model.transform(X))) > 50


@pytest.mark.compiled
def test_with_cv_margins_rank_a_rare_class():
    X, y = make_classification(1500, n_features=10, n_informative=5, weights=[0.93], random_state=0)
    model = calibrated(SVC(), SGDClassifier(random_state=0), cv=3).fit(X[:1000], y[:1000])
    ours = model.predict_proba(X[1000:])[:, 1]
    model.set_params(calibrate=False, combiner="uniform")  # the default would smooth the votes
    votes = model.fit(X[:1000], y[:1000]).predict_proba(X[1000:])[:, 1]
    assert roc_auc_score(y[1000:], ours) > roc_auc_score(y[1000:], votes) + 0.03
    assert log_loss(y[1000:], ours) < 0.5 * log_loss(y[1000:], votes)
    assert ours.mean() == pytest.approx(y.mean(), abs=0.025)


@pytest.mark.compiled
def test_with_cv_rows_may_be_sorted_by_class():
    order = y.argsort()
    frozen = FrozenEstimator(SVC().fit(X, y))
    as_sorted = calibrated(frozen, cv=2).fit(X[order], y[order]).predict_proba(X)
    assert_allclose(as_sorted, calibrated(frozen, cv=2).fit(X, y).predict_proba(X))


def test_before_any_expert_answers_no_class_is_ruled_out():
    predicted = calibrated(Retrain(SVC(), every=100)).partial_fit_predict_proba(
        X[:4], [0, 0, 0, 0], [0, 1, 2]
    )
    assert predicted.min() > 0.01


def test_an_added_expert_gives_margins_too():
    model = calibrated(*sgds()).partial_fit(X, y, [0, 1, 2])
    model.add_expert("new", SGDClassifier()).partial_fit(X, y)
    river = EnsembleClassifier(sgds(), classes=[0, 1, 2], calibrate=True)
    river.add_expert(SGDClassifier()).learn_many(X, y)
    assert model.transform(X)[:, -3:].min() > 0
    assert min(river._runner.expert_set.ask_one(ROWS[0])[1][-1].values()) > 0


@pytest.mark.filterwarnings("ignore:.* takes no sample weights")
@pytest.mark.parametrize("delay", [0, 4])
def test_river_agrees_with_scikit_learn(delay):
    weights = np.random.default_rng(0).choice([0.5, 1, 3], len(y))
    model = EnsembleClassifier(
        [*sgds(), naive_bayes.GaussianNB()],
        classes=[0, 1, 2],
        calibrate=True,
        max_pending=delay * 9,
    )
    expected = backtest(model, X, y, delay=delay, sample_weight=weights).probabilities
    predicted = []
    for t, x in enumerate(ROWS):
        predicted.append([*model.predict_proba_one(x).values()])
        if t % 20 == 10:
            model = pickle.loads(pickle.dumps(model))
        if t >= delay:
            model.learn_one(ROWS[t - delay], y[t - delay], weights[t - delay])
    assert_allclose(predicted, expected, rtol=1e-6)
    assert model.clone().calibrate


@pytest.mark.parametrize("delay", [0, 4])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_in_river_classes_may_appear_at_any_time(delay, n_classes):
    labels = [f"class {c}" for c in np.where(np.arange(60) < 30, y % 2, (y + 1) % n_classes)]
    other = linear_model.LogisticRegression() if n_classes == 2 else naive_bayes.GaussianNB()
    model = EnsembleClassifier([SGDClassifier(), other], calibrate=True, max_pending=delay * 9)
    for t, x in enumerate(ROWS):
        predicted = model.predict_proba_one(x)
        assert set(labels[: max(t - delay, 0)]) <= set(predicted)
        assert not predicted or sum(predicted.values()) == pytest.approx(1)
        assert all(p > 0 for p in predicted.values())
        if t >= delay:
            model.learn_one(ROWS[t - delay], labels[t - delay])
    assert_array_equal(sorted(predicted), np.unique(labels))


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:The rows are sorted", "ignore:After one pass")
@parametrize_with_checks(
    [calibrated(SGDClassifier("log_loss", alpha=0.01), SGDClassifier())],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "Here row order matters."
        for kind in ("dense", "sparse")
    },
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)
