"""Calibration: its formulas, its guarantee, and how it gets on with the other features."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from skexperts import ProbabilityCombiner, backtest
from skexperts._mixing.stages import calibration

from chances import chances, log_losses
from helpers import never_compiled

pytestmark = pytest.mark.filterwarnings("ignore:Some rows have no forecast", "ignore:The rows are")


def replayed(X, y, delay=0, sample_weight=None, **options):
    model = ProbabilityCombiner(**options)
    return backtest(model, X, y, delay=delay, sample_weight=sample_weight).probabilities


def online(X, y, sample_weight=None, **options):
    model = ProbabilityCombiner(**options)
    return model.partial_fit_predict_proba(X, y, range(X.shape[2]), sample_weight)


def by_the_formulas(X, y, mixes, delay):
    n, n_experts, n_classes = X.shape
    prior = np.diag([3.0] * n_experts + [0.2] * 3)
    theta, S, lead, counts = np.zeros(n_experts + 3), prior, 0.0, np.zeros(n_classes)
    noted, predicted = [], []

    def L(p):
        return np.log(p + 0.05 / n_classes)

    for t in range(n):
        awake = ~np.isnan(X[t, :, 0])
        b, d = L(X[t, awake].mean(axis=0)), mixes[t]
        inputs = np.vstack(
            [np.nan_to_num(L(X[t]) - b) / awake.sum(), b, L(d) - b, np.log1p(counts)]
        )
        s = softmax(b + theta @ inputs)
        predicted.append(expit(lead) * s + expit(-lead) * d)
        noted.append((b, inputs, s, d, y[t]))
        if t >= delay:
            b, inputs, s, d, c = noted[t - delay]
            lead = min(10, lead + np.log(s[c] / d[c]))
            counts = 0.99 * counts + np.eye(n_classes)[c]
            q = softmax(b + theta @ inputs)
            v = inputs[:, c] - np.delete(inputs, c, axis=1) @ np.delete(q, c) / (1 - q[c])
            h, u = q[c] * (1 - q[c]), S @ v
            g = 1 / (1 + h * v @ u)
            theta = np.sqrt(0.999) * (theta + g * (1 - q[c]) * u)
            S = 0.999 * (S - g * h * np.outer(u, u)) + 0.001 * prior
    return np.array(predicted)


@pytest.mark.parametrize("delay", [0, 7])
def test_it_follows_the_formulas(delay):
    X, y = chances(300)
    X[::3, 1] = X[5::7, 2] = np.nan
    expected = by_the_formulas(X, y, replayed(X, y, delay, calibrate=False), delay)
    assert_allclose(replayed(X, y, delay), expected, rtol=1e-8)


def test_plain_python_gives_the_same_bits(monkeypatch):
    X, y = chances(60)
    X[::3, 1] = X[10] = np.nan
    weights = np.random.default_rng(0).exponential(size=len(y))
    expected = replayed(X, y, 2, weights)
    monkeypatch.setattr(calibration, "_play", never_compiled(calibration._play))
    assert_array_equal(replayed(X, y, 2, weights), expected)


@st.composite
def streams(draw):
    """Short streams of experts that are vague or certain, sleep, and may turn wrong midway."""
    seed = draw(st.integers(0, 1000))
    sharpness = draw(st.sampled_from([0.0, 1.0, 5.0, 1e4]))
    X, y = chances(40, draw(st.integers(1, 4)), draw(st.integers(2, 4)), seed, sharpness)
    if draw(st.booleans()):
        turn = draw(st.integers(0, 40))
        y = np.concatenate([X[:turn, 0].argmax(axis=1), X[turn:, 0].argmin(axis=1)])
    X[np.random.default_rng(seed).random(X.shape[:2]) < draw(st.sampled_from([0, 0.4]))] = np.nan
    return X, y


@given(
    streams(), st.sampled_from(["auto", "ftl", "median"]), st.sampled_from([0, 3]), st.booleans()
)
def test_probabilities_sum_to_one_and_are_never_zero(stream, combiner, delay, is_weighted):
    weights = 10.0 ** np.random.default_rng(0).uniform(-100, 100, 40) if is_weighted else None
    predicted = replayed(*stream, delay, weights, combiner=combiner)
    assert (predicted > 0).all()
    assert_allclose(predicted.sum(axis=1), 1, rtol=1e-12)


@given(streams(), st.sampled_from(["auto", "ftl"]))
def test_it_loses_little_to_the_plain_mix(stream, combiner):
    X, y = stream
    ours, plain = (online(X, y, combiner=combiner, calibrate=flag) for flag in (True, False))
    deficits = np.append(0, np.cumsum(log_losses(ours, y) - log_losses(plain, y)))
    assert deficits.max() <= np.log(2) + 1e-9
    assert (deficits - np.minimum.accumulate(deficits)).max() <= 10.0001


def test_a_long_lead_is_given_up_quickly():
    X, y = chances(1500, n_experts=1, n_classes=2, sharpness=0.3)
    y = np.concatenate([X[:1000, 0].argmax(axis=1), X[1000:, 0].argmin(axis=1)])
    deficits = log_losses(online(X, y), y) - log_losses(X[:, 0], y)
    assert deficits[:1000].sum() < -100
    assert 5 < deficits[1000:].cumsum().max() <= 10.0001


@settings(max_examples=10)
@given(st.integers(0, 1000), st.permutations(range(4)))
def test_the_order_of_the_classes_does_not_matter(seed, order):
    X, y = chances(60, n_classes=4, seed=seed)
    assert_allclose(online(X[:, :, order], np.argsort(order)[y]), online(X, y)[:, order], 1e-6)


@pytest.mark.parametrize("sharpness", [0.2, 6])
@pytest.mark.parametrize("n_experts", [2, 60])
def test_it_mends_timid_and_bold_experts(sharpness, n_experts):
    X, y = chances(1500, 1, sharpness=sharpness)
    X = X.repeat(n_experts, axis=1)
    assert log_losses(online(X, y), y).mean() < 0.9 * log_losses(X[:, 0], y).mean()


def test_very_many_experts_cost_no_square_of_their_number():
    X, y = chances(2, n_experts=500)
    sizes = [len(pickle.dumps(ProbabilityCombiner(calibrate=c).fit(X, y))) for c in (False, True)]
    assert sizes[1] - sizes[0] < 30 * 500


def test_no_row_sees_its_own_or_a_later_outcome():
    X, y = chances(40)
    other = np.concatenate([y[:25], (y[25:] + 1) % 3])
    assert_array_equal(replayed(X, other, 4)[:30], replayed(X, y, 4)[:30])


def test_calls_and_pickles_cut_the_stream_anywhere():
    X, y = chances(40)
    model, parts = ProbabilityCombiner(), []
    for rows in np.split(np.arange(40), [1, 2, 17]):
        parts.append(model.partial_fit_predict_proba(X[rows], y[rows], [0, 1, 2]))
        model.predict_proba(X)
        model = pickle.loads(pickle.dumps(model))
    assert_array_equal(np.vstack(parts), online(X, y))


def test_issued_rows_are_learned_as_in_a_backtest():
    X, y = chances(30)
    model, predicted = ProbabilityCombiner(), []
    for t in range(len(y)):
        model.issue(X[t : t + 1])
        predicted.append(model.predict_proba(X[t : t + 1])[0])
        model = pickle.loads(pickle.dumps(model))
        if t >= 3:
            model.observe(y[t - 3 : t - 2])
    assert_allclose(predicted, replayed(X, y, 3), rtol=1e-12)


def test_weights_have_no_unit_and_zero_leaves_a_row_out():
    X, y = chances(60)
    weights = np.random.default_rng(0).choice([0, 0.3, 1, 4], len(y))
    expected, kept = online(X, y, weights), weights > 0
    assert_allclose(online(X, y, 1e6 * weights), expected, rtol=1e-6)
    assert_allclose(online(X[kept], y[kept], weights[kept]), expected[kept], rtol=1e-12)


def test_weights_decide_what_is_learned():
    X, y = chances(2000, n_experts=1, n_classes=2)
    is_heavy = np.arange(len(y)) % 2 == 0
    y = np.where(is_heavy, X[:, 0].argmax(axis=1), X[:, 0].argmin(axis=1))
    model = ProbabilityCombiner().fit(X, y, sample_weight=np.where(is_heavy, 4, 1))
    assert model.predict_proba([[[0.05, 0.95]]])[0, 1] == pytest.approx(0.8, abs=0.08)


def test_regret_is_that_of_the_calibrated_prediction():
    X, y = chances(40)
    model = ProbabilityCombiner(loss="log_loss")
    ours = log_losses(model.partial_fit_predict_proba(X, y), y).sum()
    assert_allclose(model.regret_, [ours - log_losses(X[:, k], y).sum() for k in range(3)])


@pytest.mark.parametrize("n_experts", [2, 50])
def test_a_newcomer_has_to_earn_its_place(n_experts):
    X, y = chances(900, n_experts)
    past, rest = slice(0, 600), slice(600, None)
    without = online(X, y)[rest]
    for newcomer, most in (np.eye(3)[(y + np.arange(900)) % 3], 1.03), (np.eye(3)[y], 0.5):
        model = ProbabilityCombiner().fit(X[past], y[past]).add_expert()
        more = np.concatenate([X, newcomer[:, None]], axis=1)[rest]
        predicted = model.partial_fit_predict_proba(more, y[rest])
        assert log_losses(predicted, y[rest]).sum() < most * log_losses(without, y[rest]).sum()
        if n_experts < 50:
            assert_allclose(predicted[0], without[0], atol=0.01)


def test_removing_an_expert_that_always_slept_changes_little():
    X, y = chances(80)
    X[:, 0] = np.nan
    model = ProbabilityCombiner("ftl").fit(X, y)
    expected = model.predict_proba(X)
    assert_allclose(model.remove_expert(0).predict_proba(X[:, 1:]), expected, rtol=1e-12)


def test_experts_come_and_go_while_rows_wait():
    X, y = chances(40)
    model = ProbabilityCombiner().fit(X[:20, :2], y[:20])
    model.issue(X[20:30, :2])
    model.add_expert().remove_expert(0).observe(y[20:30])
    assert_allclose(model.predict_proba(X[30:, 1:]).sum(axis=1), 1)
    assert not model.pending_


def test_short_series_learn_together_and_each_keeps_the_guarantee():
    X, y = chances(1200, sharpness=6)
    time, series = np.divmod(np.arange(len(y)), 200)
    table = np.column_stack([series, time, X.reshape(len(y), -1)])
    ours, plain = (
        log_losses(replayed(table, y, by=0, time=1, calibrate=flag), y) for flag in (True, False)
    )
    assert ours.mean() < 0.75 * plain.mean()
    assert np.bincount(series, ours - plain).max() <= np.log(2) + 1e-9
