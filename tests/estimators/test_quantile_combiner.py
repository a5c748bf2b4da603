"""QuantileCombiner's properties and its accuracy where the truth is known."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from skexperts import PerSeries, QuantileCombiner, backtest
from skexperts._engine.schedule import Schedule
from skexperts._mixing.quantiles import mixer as _quantiles
from skexperts._mixing.quantiles.mixer import QuantileMixer

from helpers import never_compiled

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def truth(n, bias=(0, 0, 0), noise=0.0, width=1.0, levels=LEVELS, seed=0):
    """Return the experts' curves, the outcomes and the ideal curves."""
    rng = np.random.default_rng(seed)
    mean = 100 + 10 * np.sin(np.arange(n) / 8)
    centres = mean[:, None] + np.asarray(bias) + rng.normal(size=(n, len(bias))) * noise
    z = norm.ppf(levels)
    return centres[:, :, None] + width * z, mean + rng.normal(size=n), mean[:, None] + z


def pinball(y, curves, levels=LEVELS):
    return np.mean([mean_pinball_loss(y, curves[:, c], alpha=q) for c, q in enumerate(levels)])


def online(F, y, levels=LEVELS, **options):
    return QuantileCombiner(levels).partial_fit_predict(F, y, **options)


def frame(F, n_series):
    names = [f"e{k}:{q}" for k in range(F.shape[1]) for q in LEVELS]
    rows = np.arange(len(F))
    X = pd.DataFrame(F.reshape(len(F), -1), columns=names)
    return X.assign(series=rows % n_series, time=rows // n_series)


def panel(n_series=4, n_times=25, seed=0):
    """Return a long table with crossing levels, holes and sleepers."""
    F, y, _ = truth(n_series * n_times, (0, 1, -2, 0.5), (0.3, 1, 1, 2), seed=seed)
    rng = np.random.default_rng(seed)
    F += rng.normal(size=F.shape) * 0.5
    F[:, 1:][rng.random((len(F), 3)) < 0.2] = np.nan
    F[:, 1:][rng.random(F[:, 1:].shape) < 0.1] = np.nan
    return frame(F, n_series), y


def shared():
    return QuantileCombiner(by="series", time="time")


def replayed(X, y, **options):
    return np.asarray(backtest(shared(), X, y, verbose=False, **options).predictions)


@pytest.mark.parametrize("seed", range(5))
def test_curves_are_finite_and_never_cross_whatever_comes_in(seed):
    rng = np.random.default_rng(seed)
    F = rng.standard_cauchy((300, 4, 5)) * 10.0 ** rng.choice([0, -300, 290], (300, 4, 1))
    F[:, 1:][rng.random((300, 3, 5)) < 0.3] = rng.choice([np.nan, np.inf, 1.7e308])
    y = rng.normal(size=300) * 10.0 ** rng.choice([0, 0, -300, 307], 300)
    model = shared()
    curves = model.partial_fit_predict(frame(F, 3), y, rng.choice([0, 1e-6, 1, 1e3], 300))
    assert np.isfinite(curves).all()
    assert (np.diff(curves) >= 0).all()
    for weights in model.weights_.values():
        assert weights.sum() == pytest.approx(1)
        assert (weights >= 0).all()


@pytest.mark.parametrize("delay", [0, 3])
def test_no_prediction_uses_an_outcome_before_it_arrives(delay):
    X, y = panel()
    before, after = (replayed(X, v, delay=delay) for v in (y, y + 3 * (X.time >= 10).to_numpy()))
    blind = X.time <= 10 + delay
    assert_array_equal(before[blind], after[blind])
    assert (before != after)[X.time == 11 + delay].any()


def test_cuts_and_restarts_change_nothing(tmp_path):
    X, y = panel()
    whole, model, parts = shared().partial_fit_predict(X, y), shared(), []
    for rows in np.split(np.arange(len(y)), [4, 8, 40, 44]):
        parts.append(model.partial_fit_predict(X.iloc[rows], y[rows]))
        model.predict(X)
        joblib.dump(model, path := tmp_path / str(rows[0]))
        model = joblib.load(path, mmap_mode="r")
    assert_array_equal(np.vstack(parts), whole)


def test_a_single_series_may_be_cut_anywhere():
    F, y, _ = truth(40, (0, 1, -2), 1.0)
    model = QuantileCombiner(LEVELS)
    rows = [model.partial_fit_predict(F[t : t + 1], y[t : t + 1]) for t in range(40)]
    assert_array_equal(np.vstack(rows), online(F, y))


@pytest.mark.parametrize("by", ["series", None])
def test_the_order_within_a_time_does_not_matter(by):
    X, y = panel()
    X = X if by else X.drop(columns="series")
    order = np.random.default_rng(0).permutation(len(y))
    straight = QuantileCombiner(by=by, time="time").partial_fit_predict(X, y)
    shuffled = QuantileCombiner(by=by, time="time").partial_fit_predict(X.iloc[order], y[order])
    assert_allclose(shuffled, straight[order], rtol=1e-9)


@pytest.mark.parametrize("delay", [0, 2])
def test_issue_and_observe_equal_the_backtest(delay):
    X, y = panel()
    model, parts = shared(), []
    for time in range(25):
        parts.append(model.issue(X[X.time == time]))
        model = pickle.loads(pickle.dumps(model))
        for i in X.index[X.time == time - delay][::-1]:
            model.observe([y[i]], ids=[i])
    assert_allclose(np.vstack(parts), replayed(X, y, delay=delay), rtol=1e-9)


def test_outcomes_in_any_order_are_scored_on_what_was_said():
    F, y, _ = truth(60, (0, 2, 3), 0.3)
    model = QuantileCombiner(LEVELS).fit(F[:20], y[:20])
    before, advice = model.regret_, model.issue(F[20:], ids=range(20, 60))
    late = np.random.default_rng(0).permutation(np.arange(20, 60))
    model.remove_expert(1).add_expert().observe(y[late], ids=late)
    added = [40 * (pinball(y[20:], advice) - pinball(y[20:], F[20:, k])) for k in (0, 2)]
    assert_allclose(model.regret_, [*(before[[0, 2]] + added), 0])


def test_the_unit_of_one_series_changes_no_other():
    X, y = panel()
    unit = np.array([1, 2.0**-200, 2.0**200, 1000])[X.series]
    scaled = X.mul(unit, axis=0).assign(series=X.series, time=X.time)
    assert_allclose(replayed(scaled, y * unit) / unit[:, None], replayed(X, y), rtol=1e-9)


def test_sample_weights_are_relative_and_zero_skips():
    F, y, _ = truth(200, (0, 4), 0.1)
    weights = np.random.default_rng(0).uniform(0.5, 2, 200)
    assert_allclose(online(F, y, sample_weight=weights), online(F, y, sample_weight=1e6 * weights))
    even = np.arange(200) % 2 == 0
    assert_array_equal(online(F, y, sample_weight=even * 1.0)[even], online(F[even], y[even]))
    for k, heavy in enumerate([even, ~even]):  # each expert is right in every other row
        model = QuantileCombiner(LEVELS).fit(F, y + 4 * ~even, np.where(heavy, 100, 1))
        assert model.weights_[k] > 0.8


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"noise": 0.05}, 1.03),
        ({"bias": (0, 20, 20, 25, -8)}, 1.1),
        ({"width": 0.3}, 1.03),
        ({"width": 3.0}, 1.03),
        ({"bias": (-2, 3)}, 1.1),
        ({"bias": (0, 3, 4), "levels": [0.9]}, 1.15),
        ({"bias": (0, 3, 4), "levels": [0.1, 0.9]}, 1.1),
        ({"width": 0.4, "levels": [0.1, 0.3, 0.8]}, 1.05),
    ],
    ids=str,
)
def test_it_comes_close_to_the_ideal_curve(options, most):
    F, y, ideal = truth(1500, **options)
    levels, rest = options.get("levels", LEVELS), slice(200, None)
    ours = online(F, y, levels)
    assert pinball(y[rest], ours[rest], levels) < most * pinball(y[rest], ideal[rest], levels)


def test_a_long_delay_does_not_make_the_width_swing():
    F, y, _ = truth(6000, width=0.4)
    X = frame(F, 30)
    widths = np.ptp(replayed(X, y, delay=40)[X.time > 120], axis=1)
    assert_allclose(widths, np.ptp(norm.ppf(LEVELS)), rtol=0.2)


@pytest.mark.parametrize(("n_experts", "n_wild"), [(2, 1), (3, 2), (5, 1)])
@pytest.mark.parametrize("growth", [1.02, 3.0])
def test_diverging_leaders_do_not_spoil_the_rest(n_experts, n_wild, growth):
    F, y, _ = truth(600, np.zeros(n_experts), np.where(np.arange(n_experts) < n_wild, 0, 0.3))
    F[200:, :n_wild] *= growth ** np.arange(1, 401)[:, None, None]
    assert pinball(y[210:], online(F, y)[210:]) < 1.1 * pinball(y[210:], F[210:, -1])


def test_a_leap_that_most_experts_foresee_is_followed():
    F, y, _ = truth(50, noise=0.3)
    F[-1, 1:] += 5000
    assert online(F, y)[-1, 2] == pytest.approx(5100, abs=20)


def test_a_wild_series_or_outcome_does_not_spoil_the_rest():
    X, y = panel(10, 60)
    wild, others = y.copy(), X.series > 0
    wild[~others] *= 10.0 ** np.random.default_rng(0).integers(-20, 20, 60)
    wild[101] = 1e15
    rest = others & (X.time > 10)
    tame, spoilt = (pinball(y[rest], replayed(X, v)[rest]) for v in (y, wild))
    assert spoilt < 1.03 * tame


def test_series_share_what_they_learn_and_keep_their_own():
    F, y, _ = truth(1200, (0, 0, 3), (1, 1, 0))
    F[0::2, 0], F[1::2, 1] = (ideal := truth(1200)[2])[0::2], ideal[1::2]
    X = frame(F, 2)
    model = shared().fit(X, y)
    assert [weights.argmax() for weights in model.weights_.values()] == [0, 1]
    alone = PerSeries(QuantileCombiner(time="time"), by="series").fit(X, y)
    assert [weights.argmax() for weights in alone.weights_.values()] == [0, 1]

    F, y, ideal = truth(400, (0, 3, 4))
    X = frame(F, 20)
    model = shared().fit(X[:380], y[:380]).partial_fit(X[380:].assign(series=-1)[:1], y[380:381])
    assert model.weights_[-1][0] > 0.7


def test_counts_stay_at_or_above_zero_and_keep_their_width():
    y = np.random.default_rng(0).poisson(0.3, 3000)
    F = np.tile([[0, 0, 0, 1, 1], [0, 0, 0, 1, 2.0]], (3000, 1, 1))
    curves = online(F, y)
    assert curves.min() == 0
    assert pinball(y, curves) < 1.05 * pinball(y, F[:, 0])
    narrow, y, _ = truth(500, width=0.2)
    narrow, y = narrow - narrow[:, :, :1], y - narrow[:, 0, 0]
    assert online(narrow, y)[-1, 0] < 0  # outcomes were negative, though no forecast was


def test_a_newcomer_must_earn_its_weight():
    F, y, _ = truth(300, (1, 1.5, 2, 0), 0.2)
    model = QuantileCombiner(LEVELS).fit(F[:200, :3], y[:200])
    before = model.weights_
    assert model.add_expert().weights_[3] <= before.min() + 1e-9
    assert model.partial_fit(F[200:], y[200:]).weights_.argmax() == 3
    F[:, 3] = np.nan
    weights = QuantileCombiner(LEVELS).fit(F, y).weights_
    assert weights[3] < weights[0] / 5


def test_the_score_is_minus_the_pinball_loss():
    F, y, _ = truth(50, (0, 1, -2), 1.0)
    model = QuantileCombiner(LEVELS).fit(F, y)
    assert model.score(F, y) == pytest.approx(-pinball(y, model.predict(F)))
    assert model.score(F, y, np.arange(50) < 9) == pytest.approx(model.score(F[:9], y[:9]))


def test_the_report_agrees_with_the_model():
    F, y, _ = truth(400, (-2, 3))
    report = backtest(QuantileCombiner(LEVELS), F, y, verbose=False)
    assert_allclose(report.regret[-1], report.model.regret_)
    assert_allclose(report.weights.sum(axis=1), 1)
    assert_allclose(report.best_mix, [0.6, 0.4], atol=0.03)


def test_the_rounds_run_alike_as_plain_python(monkeypatch):
    X, y = panel()
    expected = shared().partial_fit_predict(X, y)
    monkeypatch.setattr(_quantiles, "play", never_compiled(_quantiles.play))
    assert_allclose(shared().partial_fit_predict(X, y), expected, rtol=1e-9)


def test_the_mixer_refuses_what_would_point_outside_its_arrays():
    mixer, (F, y, _) = QuantileMixer(3, LEVELS), truth(4)
    schedule = Schedule.online(y[:, None])
    with pytest.raises(ValueError, match="Expected forecasts"):
        mixer.play(mixer.rounds(F[:, :2]), schedule)
    with pytest.raises(ValueError, match="Each update needs a row"):
        mixer.play(mixer.rounds(F, np.arange(4)), schedule)
    with pytest.raises(ValueError, match="Each update needs a row"):
        mixer.play(mixer.rounds(F), schedule._replace(rows=schedule.rows + 1))
