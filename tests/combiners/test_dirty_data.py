"""The default with a useless expert or an absurd outcome, and with what only looks like them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skexperts import ForecastCombiner, PerSeries, backtest
from skexperts._engine.schedule import Schedule
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.screening import left_out_message
from skexperts.combiners import Pool
from skexperts.combiners._arithmetic import median

from helpers import forecasts, rmse

pytestmark = pytest.mark.filterwarnings("ignore:.*nearly always left out")
seeds = pytest.mark.parametrize("seed", range(3))
USELESS = {
    "id": lambda X: np.arange(500.0, 500 + len(X)),
    "zeros": lambda X: np.zeros(len(X)),
    "ten times": lambda X: 10 * X[:, 0],
}
useless = pytest.mark.parametrize("column", USELESS.values(), ids=USELESS)


def table(n=120, seed=0):
    X, y = forecasts(n, (0.5, 0.6, 0.8, 1.0), seed)
    return X + 40, y + 40


def predictions(X, y, delay=0, **options):
    return np.asarray(backtest(ForecastCombiner(**options), X, y, delay=delay).predictions)


def played(X, y, loss="squared_error", labels=None):
    """Return a mixer that has played ``(rows, experts, width)`` forecasts, and its mixes."""
    mixer = Mixer("auto", loss, *X.shape[1:], labels)
    return mixer, mixer.play(mixer.rounds(X), Schedule.online(y)).values


def n_limited(X, y):
    return played(X[:, :, None], y[:, None])[0].screening().n_limited


def test_the_median_is_numpys():
    rng = np.random.default_rng(0)
    for n in [*range(1, 12)] * 20 + [100, 101]:
        values = rng.integers(-3, rng.choice([-2, 0, 1000]), n).astype(float)
        assert median(values.copy()) == np.median(values)


def harm(spoil, **options):
    """Return the RMSE on short tables that were spoiled, over that on the same tables."""
    tables = [table(40, seed) for seed in range(8)]
    spoiled = [rmse(predictions(*spoil(X, y), **options), y) for X, y in tables]
    return sum(spoiled) / sum(rmse(predictions(X, y, **options), y) for X, y in tables)


@useless
@pytest.mark.parametrize("options", [{}, {"delay": 5}, {"loss": "absolute_error"}], ids=str)
def test_a_useless_expert_costs_nothing_from_the_first_row(column, options):
    assert harm(lambda X, y: (np.column_stack([X, column(X)]), y), **options) <= 1.02


@useless
@pytest.mark.parametrize(
    "model",
    [ForecastCombiner(by="shop", time="day"), PerSeries(ForecastCombiner(time="day"), "shop")],
)
def test_nor_in_many_short_series_that_start_at_different_times(column, model):
    F, y = table(150)
    shop = np.arange(150) // 5
    X = pd.DataFrame(F, columns=[*"abcd"]).assign(shop=shop, day=np.arange(150) % 5 + shop // 3)
    clean = backtest(model, X, y).predictions
    assert rmse(backtest(model, X.assign(e=column(F)), y).predictions, y) <= 1.02 * rmse(clean, y)


@pytest.mark.parametrize("others", [0, 1, -5])
def test_a_blow_up_beside_equal_forecasts_sits_out_in_a_new_series(others):
    F, y = table(30)
    X = pd.DataFrame(F, columns=[*"abcd"]).assign(item="old", day=range(30))
    model = ForecastCombiner(by="item", time="day").fit(X, y)
    new = pd.DataFrame([[others, others, others, 2e9, "new", 30]], columns=X.columns)
    assert model.predict(new)[0] == others


@pytest.mark.parametrize(("other", "expected"), [(40, 16), (3, 6.75), (80, 8), (0, 8)])
def test_equal_forecasts_bench_a_newcomer_only_if_it_is_of_another_order(other, expected):
    assert predictions([[8, 8, 8, other]], [40])[0] == expected


@pytest.mark.parametrize(("row", "absurd"), [(0, 5e4), (1, -5e4), (5, 1e100), (20, 5e4)])
@pytest.mark.parametrize("delay", [0, 3])
def test_one_absurd_outcome_costs_next_to_nothing(row, absurd, delay):
    assert harm(lambda X, y: (X, np.where(np.arange(40) == row, absurd, y)), delay=delay) <= 1.03


def test_nor_do_several_even_beside_a_wild_expert():
    X, y = table(900)
    X[:, 3] = 1e12
    dirty = np.where(np.arange(900) % 200 == 50, 99999.0, y)
    assert n_limited(X, dirty) == 5
    assert rmse(predictions(X, dirty), y) <= 1.02 * rmse(predictions(X, y), y)


def test_sharing_and_corrections_learn_the_limited_outcome():
    F, y = table(240)
    X = pd.DataFrame(F, columns=[*"abcd"]).assign(shop=np.arange(240) % 3, day=np.arange(240) // 3)
    options = {"by": "shop", "time": "day", "correction": "bias"}
    large, larger = (
        predictions(X, np.where(np.arange(240) == 60, absurd, y), **options)
        for absurd in (1e5, 1e9)
    )
    assert_array_equal(large, larger)
    assert rmse(large, y) <= 1.03 * rmse(predictions(X, y, **options), y)


@pytest.mark.parametrize("correction", [None, "bias"])
def test_the_regret_keeps_the_true_outcome(correction):
    X, y = table()
    y[40] = 1e5
    model = ForecastCombiner(correction=correction)
    losses = (model.partial_fit_predict(X, y) - y) ** 2
    assert_allclose(model.regret_, (losses[:, None] - (X - y[:, None]) ** 2).sum(axis=0), rtol=1e-6)


def test_in_a_pool_only_the_default_learns_the_limited_outcome():
    X, y = table()
    y[40] = 1e5
    alone = [predictions(X, y, combiner=rule) for rule in ("mlpoly", "auto")]
    pooled = predictions(X, y, combiner=Pool(["mlpoly", "auto", "mlpoly"], top="uniform"))
    assert_allclose(pooled, (2 * alone[0] + alone[1]) / 3)


def test_each_output_is_judged_alone():
    (A, a), (B, b) = table(seed=0), table(seed=1)
    X, y = np.stack([A + 1e6, B], axis=2), np.column_stack([a + 1e6, b])
    clean = rmse(played(X, y)[1], y)
    dirty = y.copy()
    dirty[40, 1] = 5e4
    zeros = X[:, :1] * [1, 0] + [0, -1e6]
    mixer, mixed = played(np.concatenate([X, zeros], axis=1), dirty)
    assert rmse(mixed, y) <= 1.03 * clean
    assert (mixer.screening().n_limited, mixer.pop_left_out()) == (1, [4])


@pytest.mark.parametrize("loss", ["brier", "log_loss"])
def test_a_useless_classifier_sits_out_and_a_rare_class_is_not_absurd(loss):
    rng = np.random.default_rng(0)
    classes = rng.integers(2, size=100)
    y = np.eye(3)[classes]
    doubt = rng.uniform(0.01, 0.03, (100, 3, 1))
    X = (1 - doubt) * y[:, None] + doubt / 3
    y[90] = 0, 0, 1
    backwards = 0.98 * np.eye(3)[1 - classes, None] + 0.02 / 3
    mixer, mixed = played(np.concatenate([X, backwards], axis=1), y, loss, [0, 1, 2])
    assert_allclose(mixed, played(X, y, loss, [0, 1, 2])[1], atol=0.01)
    assert (mixer.screening().n_limited, mixer.pop_left_out()) == (0, [3])


def test_one_row_at_a_time_gives_the_same():
    X, y = table()
    X, y[40] = np.column_stack([X, 10 * X[:, 0]]), 1e5
    mixer, mixed, named = Mixer("auto", "squared_error", 5), [], []
    for row, outcome in zip(X.tolist(), y.tolist(), strict=True):
        mixed += mixer.play_one(row)
        mixer.play_one(row, [outcome], 1.0)
        named += mixer.pop_left_out()
    assert_array_equal(mixed, predictions(X, y))
    assert named == [4]


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_equal_forecasts_and_constant_outcomes(level):
    X, y = np.full((40, 3), level), np.full(40, level)
    y[20] += 1
    assert n_limited(X, y) == 0
    assert_array_equal(predictions(np.column_stack([X, X[:, 0] + 100]), y), level)


@seeds
@pytest.mark.parametrize("factor", [100, 1e4, -1e3])
def test_a_lasting_jump_is_soon_believed(seed, factor):
    X, y = table(seed=seed)
    y[60:] *= factor
    assert 1 <= n_limited(X, y) <= 4  # though no expert ever follows
    X[61:, 3] = y[60:-1]
    assert n_limited(X, y) == 1
    assert rmse(predictions(X, y)[64:], y[64:]) <= 1.1 * rmse(X[64:, 3], y[64:])


def test_spikes_that_nobody_foresees_are_soon_ordinary():
    y = np.where(np.arange(600) % 30 == 29, 50.0, 0.0)
    X = np.tile([0.4, 0.5, 0.6], (600, 1))
    assert n_limited(X, y) == 0  # intermittent demand
    assert n_limited(X + 1, y + 1) == 1
    assert n_limited(X[:30], 1e4 * y[:30]) == 1


@seeds
@pytest.mark.parametrize(("height", "noise"), [(30, 0.5), (1e4, 0.5), (300, 3), (1e4, 3)])
def test_the_one_expert_that_foresees_spikes_is_followed(seed, height, noise):
    X, y = forecasts(500, (0.5, 0.6, 0.8, 0.7, noise), seed)
    spikes = np.arange(49, 500, 50)
    y[spikes] += height
    X[spikes, 4] += height
    assert n_limited(X, y) == 0
    assert rmse(predictions(X, y)[spikes[3:]], y[spikes[3:]]) < 0.25 * height


@seeds
@pytest.mark.parametrize("bias", [30, 1e4])
def test_one_good_expert_among_many_bad_ones_is_followed(seed, bias):
    X, y = forecasts(60, (0.5, *[1] * 8), seed)
    X[:, 1:] += bias
    assert rmse(predictions(X, y)[6:], y[6:]) <= 1.3 * rmse(X[6:, 0], y[6:])
    assert 0 not in played(X[:, :, None], y[:, None])[0].pop_left_out()


def test_an_expert_that_is_mended_gets_back_in():
    X, y = forecasts(400, (0.1, 1, 1, 1))
    X[:200, 0] *= 10
    assert ForecastCombiner().fit(X, y).weights_[0] > 0.8


def test_an_expert_is_named_once_across_pickles_and_changes_of_experts():
    X, y = table()
    X = np.column_stack([X, 10 * X[:, 0]])[:, :, None]
    mixer = played(X[:19], y[:19, None])[0]
    assert mixer.pop_left_out() == []
    mixer.play(mixer.rounds(X), Schedule.online(y[:, None]))
    assert mixer.pop_left_out() == [4]
    mixer = pickle.loads(pickle.dumps(mixer)).without(0).with_newcomer()
    X = X[:, [1, 2, 3, 4, 0]]
    mixer.play(mixer.rounds(X), Schedule.online(y[:, None]))
    assert mixer.screening().nearly_always_left_out() == [3]
    assert mixer.pop_left_out() == []
    assert left_out_message("id").startswith("Expert 'id' is nearly always left out")


def test_a_good_expert_is_not_named_for_the_first_rows_of_many_series():
    X = pd.DataFrame({"good": 100.0, "a": 1.0, "b": 2.0, "shop": range(50), "day": 0})
    report = backtest(ForecastCombiner(by="shop", time="day"), X, np.full(50, 101.0))
    assert (report.weights["good"] == 0).all()
    assert "left out" not in str(report)
