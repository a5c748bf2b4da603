"""A seeded search for losses that break the bounds of docs/proof.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from skexperts import ForecastCombiner, backtest
from skexperts.combiners import (
    BOA,
    MLEWA,
    ABProd,
    AdaHedge,
    BiasedLazySubgradient,
    FixedShare,
    Hedge,
    MLProd,
    NormalHedge,
    Prod,
    SafetyNet,
    SecondOrderHedge,
)
from skexperts.losses import Huber, Pinball

seeds = pytest.mark.parametrize("seed", range(15))


def nasty(rng, n_experts, sleepers=True):
    """Return runs of losses whose sizes differ by many orders, with ties and sleepers."""
    runs = []
    for _ in range(rng.integers(2, 7)):
        n, size = rng.choice([1, 2, 10, 40]), 10.0 ** rng.integers(-7, 4)
        pattern = rng.random((rng.choice([1, 2, n]), n_experts))
        if rng.random() < 0.5:
            pattern = pattern.round()
        run = size * np.resize(pattern, (n, n_experts))
        if sleepers:
            run[rng.random(run.shape) < rng.choice([0, 0, 0.3], n_experts)] = np.nan
        runs.append(run)
    losses = np.vstack(runs)
    return losses[~np.isnan(losses).all(axis=1)]


def at_most(values, bound):
    return (values <= bound + 1e-9 * np.abs(bound) + 1e-18).all()


def theorem(g, beta):
    """Return W, b and B after each of the gaps `g`, none of which is 0."""
    t = np.arange(1, len(g) + 1)
    b = beta * np.exp(np.cumsum(np.log(np.abs(g))) / t) * np.log(t)
    return np.sqrt(np.cumsum(g**2)), b, np.cumsum(np.maximum(np.diff(b, prepend=0), 0))


def duel(losses, beta):
    """Return the gaps, and the challenger's weights, in the rounds that count."""
    u, g = BiasedLazySubgradient(beta).start(2).play(losses)[:, 1], losses[:, 1] - losses[:, 0]
    counts = np.abs(g) > 0
    return g[counts], u[counts]


@seeds
@pytest.mark.parametrize("beta", [0, 1, 10])
def test_the_unit_free_rule(seed, beta):
    g, u = duel(nasty(np.random.default_rng(seed), 2), beta)
    (W, b, B), D = theorem(g, beta), np.cumsum(g)
    assert at_most(np.cumsum(u * g), 1.25 * W + B - b)
    assert at_most(np.cumsum(u * g) - D, 1.75 * W + B)
    assert at_most(B, 3.6 * beta * W)
    assert_allclose(u[1:], np.clip(-(D + b) / W, 0, 1)[:-1], atol=1e-9)


def test_its_constants_cannot_be_lowered():
    # Tiny gaps hand the challenger all the weight, and then it loses 4 W / 3 at once.
    g = np.array([1.0])
    for _ in range(10):
        W = np.sqrt(g @ g)
        g = np.concatenate([g, np.full(500, -(g.sum() + W) / 500), [4 / 3 * W]])
    g, u = duel(np.column_stack([0 * g, g]), beta=0)
    W = np.sqrt(np.cumsum(g**2))
    assert 0.98 * 1.25 < np.cumsum(u * g)[-1] / W[-1] <= 1.25
    assert 0.98 * 1.75 < np.cumsum(u * g - g)[-2] / W[-2] <= 1.75


@seeds
def test_the_printed_rule(seed):
    g = np.clip(np.diff(nasty(np.random.default_rng(seed), 2, sleepers=False))[:, 0], -1, 1)
    u = BiasedLazySubgradient(2.0, scale=1.0).start(2).play(np.column_stack([0 * g, g]))[:, 1]
    n = np.arange(1, len(g) + 1)
    assert at_most(np.cumsum(u * g), np.sqrt(n) + 0.5)
    assert at_most(np.cumsum(u * g - g), 1.5 * np.sqrt(n) + 2 * np.log(n) + 0.5)


def published_adahedge(losses):
    """Return the weights, and Δ after each round. A sleeper is charged the loss of the mix."""
    L, delta, weights, deltas = np.zeros(losses.shape[1]), 0.0, [], []

    def softmin(x, temperature):
        return -temperature * logsumexp(-x / temperature) if temperature else x.min()

    for row in losses:
        awake, temperature, w = ~np.isnan(row), delta / np.log(len(L)), np.zeros(len(L))
        behind = L[awake] - L[awake].min()
        w[awake] = softmax(-behind / temperature) if temperature else behind == 0
        w /= w.sum()
        excess = row - np.nanmin(row)
        expected = w[awake] @ excess[awake]
        mix_loss = softmin(behind + excess[awake], temperature) - softmin(behind, temperature)
        delta += max(expected - mix_loss, 0) if np.nanmax(excess) else 0
        L += np.where(awake, excess, expected)
        weights.append(w)
        deltas.append(delta)
    return np.array(weights), np.array(deltas)


@seeds
@pytest.mark.parametrize("n_experts", [2, 5])
def test_adahedge_is_the_published_rule_and_keeps_its_bound(seed, n_experts):
    losses = nasty(np.random.default_rng(seed), n_experts)
    weights = AdaHedge().start(n_experts).play(losses)
    expected, delta = published_adahedge(losses)
    assert_allclose(weights, expected, atol=1e-4)
    regret = np.nancumsum(np.nansum(weights * losses, axis=1)[:, None] - losses, axis=0)
    assert at_most(regret.max(axis=1), 2 * delta + 1e-13 * np.nansum(losses))


def test_adahedge_hedges_again_after_a_weight_has_underflowed():
    losses = np.array([(0, 1e-7)] * 10 + [(0, 1e-3), (0, 0.5)] + [(1, 0), (0, 1)] * 500)
    weights = AdaHedge().start(2).play(losses)
    assert weights[12, 1] == 0
    regret = (weights * losses).sum() - losses.sum(axis=0).min()
    assert regret <= np.sqrt(len(losses) * np.log(2)) + 4 / 3 * np.log(2) + 2


@pytest.mark.parametrize(
    "rule",
    [
        Hedge(power_t=0, scale=1e-3),
        Prod(0.999, scale=1.0),
        SecondOrderHedge(2.0, scale=1.0),
        FixedShare(alpha=0, scale=1e-4),
        ABProd(100, scale=0.25),
        *(kind(gradient=False) for kind in (AdaHedge, NormalHedge, BOA, MLEWA)),
        MLProd(scale=1.0, gradient=False),
    ],
    ids=lambda rule: type(rule).__name__,
)
def test_no_rule_loses_sight_of_an_expert_without_weight(rule):
    weights = rule.start(2).play(np.repeat([[0.0, 1.0], [1.0, 0.0]], [400, 2000], axis=0))
    assert weights[400, 1] < 1e-6
    assert weights[-1, 1] > 0.9


def nasty_table(seed, n_experts, sleepers=True):
    """Return forecasts whose errors are `nasty`, and outcomes of which a few are absurd."""
    rng = np.random.default_rng(seed)
    errors = nasty(rng, n_experts, sleepers)
    y = 5 + rng.choice([0, 1, 100]) * rng.random(len(errors))
    X = y[:, None] + errors * rng.choice([-1, 1], n_experts)
    y[rng.random(len(y)) < 0.04] *= 1e5
    y[rng.random(len(y)) < 0.05] = np.nan
    return X, y


def check(rule, X, y, loss="squared_error", weights=None):
    report = backtest(ForecastCombiner(rule, loss=loss), X, y, sample_weight=weights)
    rounding = 1e-12 * np.nancumsum(np.nanmax(np.abs(X - y[:, None]), axis=1, initial=0) ** 2)
    assert report.bound.shape == y.shape
    assert at_most(report.regret.max(axis=1), report.bound + rounding)
    return report


@seeds
@pytest.mark.parametrize("n_experts", [2, 3, 6])
def test_the_defaults_bound_covers_the_regret_in_its_report(seed, n_experts):
    loss = ["squared_error", "absolute_error", Pinball(0.9), Huber(1.0)][seed % 4]
    X, y = nasty_table(seed, n_experts)
    check("auto", X, y, loss, weights=np.resize([1, 0.01, 0, 5], len(y)) if seed % 3 else None)


@seeds
def test_a_safety_net_over_a_poor_favourite(seed):
    check(SafetyNet("uniform"), *nasty_table(seed, 3))


@seeds
def test_the_cascade(seed):
    check("biased", *nasty_table(seed, 4, sleepers=False))


@seeds
def test_the_reported_bound_for_two_experts_is_the_theorems(seed):
    losses = nasty(np.random.default_rng(seed), 2)
    report = check(BiasedLazySubgradient(2.0), losses, np.zeros(len(losses)), "absolute_error")
    g = losses[:, 1] - losses[:, 0]
    W, _, B = theorem(g[np.abs(g) > 0], 2.0)
    assert_allclose(report.bound[np.abs(g) > 0], 1.75 * W + B, rtol=1e-9)


def test_the_defaults_bound_on_a_tidy_table_is_the_sum_of_two_theorems():
    X = np.random.default_rng(0).uniform(1, 1.2, (50, 2))
    y = np.zeros(50)
    report = check("auto", X, y, "absolute_error")
    g = np.diff(report.gaps["fallback"][:, 0])
    W, _, B = theorem(g[g != 0], 10.0)
    delta = published_adahedge(X)[1][:-1]
    assert_allclose(report.bound[:-1][g != 0], 2 * delta[g != 0] + 1.75 * W + B, rtol=1e-6)


@pytest.mark.parametrize("foreseen", [False, True])
def test_it_grows_by_what_a_screened_round_or_a_limited_outcome_cost(foreseen):
    rng = np.random.default_rng(0)
    y = rng.normal(size=60)
    X = y[:, None] + rng.normal(size=(60, 3))
    X[40, 0], y[40] = 1e4 if foreseen else 3, 1e4
    report = check("auto", X, y)
    assert report.bound[40] > report.regret[40, 0] > 10 * report.bound[39]
    assert report.bound[40] == pytest.approx(report.regret[40, 0], rel=0.05)
