"""What may enter the rounds. Compiled code checks no index, so all else must be refused before."""

import pickle
import signal
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skexperts import ForecastCombiner
from skexperts._engine.engine import Engine, State
from skexperts._engine.schedule import Schedule
from skexperts._engine.state import Size
from skexperts._mixing.mixer import Mixer

from helpers import RULES, InverseRank, forecasts

X, y = forecasts(20)
X, y, SIZE = X[:, :, None], y[:, None], Size(4, 1)
ONLINE, ROWS = Schedule.online(y), np.arange(20)


def new_engine(name="Auto"):
    return Engine(RULES[name]._node(SIZE), SIZE.loss, SIZE)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        read_only,
        np.asfortranarray,
        lambda array: array.repeat(2, axis=0)[::2],
        lambda array: array.astype(array.dtype.newbyteorder()),
        lambda array: array.astype(np.int32 if array.dtype.kind == "i" else np.longdouble),
    ],
)
def test_arrays_of_any_form_give_the_same(form):
    engine, series, watch = new_engine(), ROWS % 2, ROWS[:3]
    odd = engine.play(
        engine.start(2), form(X), Schedule(*map(form, ONLINE)), form(series), watch=form(watch)
    )
    plain = engine.play(engine.start(2), X, ONLINE, series, watch=watch)
    assert_array_equal(np.hstack(odd), np.hstack(plain))


@pytest.mark.parametrize(
    "wrong",
    [
        {"forecasts": X[:, :3]},
        {"forecasts": X[:, :, 0]},
        {"forecasts": X.repeat(2, axis=2)},
        {"forecasts": X[:5]},
        {"series": ROWS[:5] * 0},
        {"series": ROWS},
        {"series": ROWS * 0 - 1},
        {"series": ROWS[:, None] * 0},
        {"watch": np.array([10**9])},
        {"watch": np.zeros((2, 2), int)},
        *(
            {"schedule": ONLINE._replace(**{name: value})}
            for name, values in {
                "due": [ROWS + 10**9, ROWS[:, None], ROWS[:5]],
                "rows": [ROWS + 1, ROWS - 1, ROWS[:5], ROWS[:, None]],
                "y": [y[:5], y[:, 0], y * np.nan, y * np.inf],
                "sample_weight": [ROWS[1:], ROWS * 1.0, y, y[:, 0] * np.inf, y[:, 0] * np.nan],
            }.items()
            for value in values
        ),
    ],
)
def test_nonsense_is_refused_and_nothing_is_learned(wrong):
    engine = new_engine()
    engine.play(state := engine.start(), X, ONLINE)
    before = state.values.copy()
    with pytest.raises((ValueError, IndexError), match=r"Expected|update|dimensional|bounds"):
        engine.play(state, **{"forecasts": X, "schedule": ONLINE} | wrong)
    assert_array_equal(state.values, before)


@pytest.mark.parametrize(
    "damage",
    [
        read_only,
        np.ravel,
        lambda values: values[:0],
        lambda values: values[:, :-1].copy(),
        lambda values: values[::-1],
        lambda values: values.astype(np.float32),
        lambda values: values.astype(object),
    ],
)
def test_a_damaged_state_is_refused(damage):
    engine = new_engine()
    engine.play(engine.start(), X, ONLINE)
    state = State(damage(engine.start(2).values), {})
    with pytest.raises(ValueError, match=r"damaged|update"):
        engine.play(state, X, ONLINE)


@pytest.mark.parametrize("length", [0, 3, 5, 7])
def test_a_single_row_of_the_wrong_length_is_refused(length):
    with pytest.raises(struct.error, match="expected 4 items"):
        Mixer("auto", "squared_error", 4).play_one([1.0] * length)


@pytest.mark.parametrize("name", [name for name in RULES if not new_engine(name).in_python])
def test_no_numbers_in_the_state_lead_a_rule_astray(name):
    engine, rng = new_engine(name), np.random.default_rng(0)
    if engine._kinds is None:
        pytest.skip("Python checks its indices")
    state = engine.start(20)
    state.values[:] = rng.choice([np.nan, np.inf, -np.inf, -1e9, 1e9, 0, 1], state.values.shape)
    assert np.isfinite(engine.play(state, X, ONLINE, ROWS).mixed).all()


@pytest.mark.parametrize("name", ["Auto", "OnlineRidge", "NNLS"])
def test_threads_predict_side_by_side(name):
    mixer = Mixer(RULES[name], "squared_error", 4)
    mixer.play(mixer.rounds(X), ONLINE)
    before = mixer.state.values.copy()

    def predict(shift):
        rows = np.tile(X + shift, (10 if mixer.engine._kinds is None else 300, 1, 1))
        singly = [mixer.play_one(row.ravel().tolist())[0] for row in rows[:50]]
        chunks = [mixer.predict(mixer.rounds(chunk)).values for chunk in np.split(rows, 10)]
        short = [mixer.predict(mixer.rounds(rows[t : t + 5])).values for t in range(50)]
        return [*np.vstack([*chunks, *short])[:, 0], *singly]

    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(predict, range(4))] == [*map(predict, range(4))]
    assert_array_equal(mixer.state.values, before)


class Timeout(Exception):
    pass


class Alarm:
    """Sends a signal at its `at`-th call."""

    at = np.inf

    @classmethod
    def tick(cls):
        cls.at -= 1
        if cls.at == 0:
            signal.raise_signal(signal.SIGTERM)


class TickingRule(InverseRank):
    def update(self, total, losses):
        total += losses
        Alarm.tick()
        return total


def ticking_loss(y_true, y_pred):
    Alarm.tick()
    return (y_true - y_pred) ** 2


@pytest.fixture
def timeouts():
    def handler(*_):
        raise Timeout

    previous = signal.signal(signal.SIGTERM, handler)
    yield
    signal.signal(signal.SIGTERM, previous)


@pytest.mark.parametrize("at", [1, 4, 17])
def test_a_signal_in_a_users_rule_is_not_lost_and_leaves_no_half_round(timeouts, at):
    game = TickingRule().start(4)
    before, Alarm.at = pickle.dumps(game), at
    with pytest.raises(Timeout):
        game.play(X[:, :, 0])
    assert pickle.dumps(game) == before


@pytest.mark.parametrize("at", [1, 4, 17])
def test_a_signal_in_a_users_loss_is_not_lost_and_leaves_no_half_round(timeouts, at):
    model = ForecastCombiner("mlpoly", loss=ticking_loss).fit(X[:, :, 0], y[:, 0])
    before, Alarm.at = model._runner.mixer.state.values.copy(), at
    with pytest.raises(Timeout):
        model.partial_fit(X[:, :, 0], y[:, 0])
    assert_array_equal(model._runner.mixer.state.values, before)
