"""learner_pass against scikit-learn's own one-row partial_fit."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.base import is_classifier
from sklearn.linear_model import Perceptron, Ridge, SGDClassifier, SGDRegressor
from sklearn.multioutput import MultiOutputRegressor

from skexperts._passes import PackedBatch, Rows, learner_pass, why_learner_not_compiled
from skexperts._passes.sgd import LOSSES, RATES

LABELS = np.array(["a", "b", "c", "d"])
HAS_PA = "pa1" in SGDRegressor.__doc__


def run(model, ask, teach, due, y, weights, carry=None):
    work = PackedBatch.of(ask, teach, due, y, weights)
    return learner_pass(model, ask).run(work, carry)


def stream(rng, model, width, is_sparse, n):
    """Return rows, outcomes as we take them, weights, and a function that teaches row t."""
    X = rng.normal(size=(n, 5)) * [0.2, 1, 2, 1, 0] + [0, 1, 0, 0, 0.3]
    X[(rng.random(X.shape) < 0.3) | (rng.random((n, 1)) < 0.1)] = 0
    X, weights = sparse.csr_array(X) if is_sparse else X, rng.uniform(0.2, 2, n)
    if is_classifier(model):
        codes = rng.integers(width, size=n)
        y, targets, extra = np.eye(width)[codes], LABELS[codes], {"classes": LABELS[:width]}
    else:
        y = rng.normal(size=(n, width)) * 2
        targets, extra = y if width > 1 else y[:, 0], {}

    def learn(learner, t):
        one = slice(t, t + 1)
        learner.partial_fit(X[one], targets[one], sample_weight=weights[one], **extra)
        return learner

    return X, y, weights, learn


def forecast(model, x):
    if hasattr(model, "predict_proba"):
        return model.predict_proba(x)
    return model.classes_ == model.predict(x) if is_classifier(model) else model.predict(x)


def assert_same_state(ours, theirs, tolerance=1e-9):
    assert vars(ours).keys() == vars(theirs).keys()
    for name, value in vars(theirs).items():
        if name == "estimators_":
            for pair in zip(ours.estimators_, value, strict=True):
                assert_same_state(*pair, tolerance)
        elif np.asarray(value).dtype.kind == "f":
            assert_allclose(getattr(ours, name), value, tolerance, tolerance / 1e3, strict=True)


def play(model, X, y, weights, cuts):
    parts, carry = [], None
    for a, b in itertools.pairwise(cuts):
        rows = Rows.of(X[a:b])
        part, carry = run(model, rows, rows, np.arange(b - a), y[a:b], weights[a:b], carry)
        parts.append(part)
        carry = pickle.loads(pickle.dumps(carry))
    return np.vstack(parts)


def compare(model, width, is_sparse, rng, n=14):
    assert why_learner_not_compiled(model, width, is_classifier(model), is_sparse) is None
    X, y, weights, learn = stream(rng, model, width, is_sparse, n)
    whole, cut, theirs = (learn(clone(model), 0) for _ in range(3))
    ours = play(whole, X, y, weights, [1, n - 1])
    cuts = [1, *np.sort(rng.integers(1, n, 3)), n - 1]
    assert_array_equal(play(cut, X, y, weights, cuts), ours)
    assert_same_state(cut, whole, tolerance=0)
    for t in range(1, n - 1):
        assert_allclose(ours[t - 1], np.ravel(forecast(theirs, X[t : t + 1])), 1e-9, 1e-12)
        learn(theirs, t)
    assert_same_state(whole, theirs)
    assert why_learner_not_compiled(whole, width, is_classifier(model), is_sparse) is None
    assert_same_state(learn(whole, n - 1), learn(theirs, n - 1))  # it can go on alone


@pytest.mark.parametrize("seed", range(72))
def test_any_sgd(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    rate, width, is_sparse = list(RATES)[seed % 6], 1 + seed // 6 % 3, bool(seed // 18 % 2)
    if rate.startswith("pa") and not HAS_PA:
        pytest.skip("this scikit-learn has no passive-aggressive rates")
    if width == 1:
        model, pa_loss = SGDRegressor(pick(*list(LOSSES)[:4])), "epsilon_insensitive"
    else:
        class_weight = pick(None, {"a": 2.0}, {"a": 0.5, "b": 3})
        model, pa_loss = SGDClassifier(pick(*LOSSES), class_weight=class_weight), "hinge"
    model.set_params(
        loss=pa_loss if rate.startswith("pa") else model.loss,
        learning_rate=rate,
        penalty=pick(None, "l2", "l1", "elasticnet"),
        average=pick(True, 2, 6, 99) if seed < 36 else pick(False, False, True),
        fit_intercept=pick(True, True, False),
        alpha=pick(0.05, 0.4),
        eta0=pick(0.07, 0.3),
        power_t=0.6,
        l1_ratio=0.3,
        epsilon=0.4,
    )
    compare(model, width, is_sparse, rng)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("model", "width", "n"),
    [
        (Perceptron(), 2, 30),
        (Perceptron(penalty="elasticnet", alpha=0.02, class_weight={"b": 2}), 4, 14),
        (MultiOutputRegressor(SGDRegressor(average=4, penalty="l1", alpha=0.1)), 3, 14),
        (SGDRegressor(average=True, alpha=3.0, eta0=0.1, power_t=0), 1, 150),  # it settles often
        (SGDRegressor(average=True, alpha=50.0, eta0=0.1), 1, 14),  # the penalty wipes the weights
        (SGDClassifier("log_loss", eta0=1e4, learning_rate="constant", penalty=None), 2, 14),
    ],
)
def test_other_learners_and_extreme_settings(model, width, n, is_sparse):
    compare(model, width, is_sparse, np.random.default_rng(0), n)


def started(is_sparse=False, model=None, width=1):
    model = SGDRegressor() if model is None else model
    X, y, weights, learn = stream(np.random.default_rng(1), model, width, is_sparse, 6)
    rows = Rows.of(X)
    return learn(model, 0), {
        "ask": rows,
        "teach": rows,
        "due": np.arange(6),
        "y": y,
        "weights": weights,
    }


def test_late_updates():
    model, work = started()
    theirs, X = copy.deepcopy(model), work["ask"].unpack(None)
    due = np.array([0, 0, 0, 3, 3, 4])
    ours, _ = run(model, **work | {"due": due})
    for t in range(6):
        assert_allclose(ours[due == t, 0], theirs.predict(X)[due == t], 1e-9)
        theirs.partial_fit(X[t : t + 1], work["y"][t], work["weights"][t : t + 1])
    assert_same_state(model, theirs)


def test_a_carry_counts_only_while_it_matches_the_coefficients():
    model, work = started(is_sparse=True)
    _, carry = run(model, **work)
    coef, shrink = carry[0], np.array(carry[1:2])  # as format 1 stored it
    new, old = (run(copy.deepcopy(model), **work, carry=c)[1] for c in (carry, (coef, shrink)))
    assert old[1] == new[1] < run(copy.deepcopy(model), **work)[1][1]
    model.coef_[0] += 1
    expected, _ = run(copy.deepcopy(model), **work)
    for carry in [(coef, shrink), (coef[:, :2], shrink)]:
        assert_array_equal(run(copy.deepcopy(model), **work, carry=carry)[0], expected)


def spoiled(field, value):
    def spoil(rows):
        array = getattr(rows, field).copy()
        array[1] = value
        return rows._replace(**{field: array})

    return spoil


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        *[
            (name, *case)
            for name in ("ask", "teach")
            for case in [
                (spoiled("data", np.nan), "NaN"),
                (spoiled("data", -np.inf), "infinity"),
                (spoiled("indices", 5), "malformed"),
                (spoiled("indices", -1), "malformed"),
                (lambda rows: rows._replace(data=rows.data[:-1]), "malformed"),
                (lambda rows: rows._replace(width=9), "features"),
                (lambda rows: rows._replace(n_rows=5), "schedule"),
            ]
        ],
        ("teach", lambda rows: rows._replace(data=rows.data * 1e306), "overflow"),
        ("due", lambda due: due + 2, "out of order"),
        ("due", lambda due: due - 1, "out of order"),
        ("due", lambda due: due[::-1].copy(), "out of order"),
        ("y", lambda y: y * np.nan, "finite outcome"),
        ("y", lambda y: np.hstack([y, y]), "outputs"),
        ("weights", lambda weights: weights[1:], "finite weight"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(name, spoil, message, is_sparse):
    model, work = started(is_sparse)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        run(model, **work | {name: spoil(work[name])})
    assert_same_state(model, before, tolerance=0)


@pytest.mark.parametrize(
    ("field", "value"), [("indices", 10**6), ("indptr", 10**6), ("indptr", -9)]
)
def test_a_malformed_matrix_is_refused(field, value):
    X = sparse.csr_array(np.ones((3, 2)))
    getattr(X, field)[1] = value
    with pytest.raises(ValueError, match="malformed"):
        Rows.of(X)


@pytest.mark.parametrize("name", ["coef_", "intercept_", "classes_"])
def test_replaced_attributes_are_refused(name):
    model, work = started(model=SGDClassifier(), width=3)
    setattr(model, name, getattr(model, name)[:2])
    with pytest.raises(ValueError, match="SGDClassifier"):
        run(model, **work)


def test_one_output_that_overflows_leaves_all_unchanged():
    model, work = started(model=MultiOutputRegressor(SGDRegressor()), width=2)
    model.estimators_[1].eta0 = 1e305
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="overflow"):
        run(model, **work)
    assert_same_state(model, before, tolerance=0)


def test_obstacles_name_their_cause():
    averaged = started(model=SGDRegressor(average=True))[0]
    averaged.coef_ = averaged.coef_ + 1
    for model, width, reason in [
        (Ridge(), 1, "Ridge has no compiled pass"),
        (MultiOutputRegressor(Ridge()), 2, "Ridge has no compiled pass"),
        (type("Mine", (Perceptron,), {})(), 2, "Mine is a subclass"),
        (SGDRegressor(), 2, "single output"),
        (SGDRegressor(verbose=1), 1, "verbose=1"),
        (SGDRegressor(loss=["huber"]), 1, "loss=['huber']"),
        (SGDRegressor(learning_rate="pa1"), 1, "with loss='squared_error'"),
        (SGDClassifier(class_weight="balanced"), 2, "class_weight='balanced'"),
        (started()[0].sparsify(), 1, "float64"),
        (started()[0].set_params(average=True), 1, "by hand"),
        (averaged, 1, "by hand"),
    ]:
        assert reason in why_learner_not_compiled(model, width, is_classifier(model), False)


@pytest.mark.parametrize("model", [SGDRegressor(), MultiOutputRegressor(SGDRegressor())])
def test_the_self_check_notices_other_weights(monkeypatch, model):
    original = type(model).partial_fit
    monkeypatch.setattr(
        type(model), "partial_fit", lambda self, X, y, sample_weight: original(self, X, y)
    )
    width = 2 if hasattr(model, "estimator") else 1
    assert "computes differently" in why_learner_not_compiled(model, width, False, False)
