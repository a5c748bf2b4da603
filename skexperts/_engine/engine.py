"""The way into the rounds: checks what comes in, and runs them compiled if it can."""

import copy
import functools
import struct
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skexperts._engine import dispatch, loops
from skexperts._engine.jit import compiled, is_enabled, plain, specialised, uncompiled
from skexperts._engine.layout import SCREEN, Layout, Tables
from skexperts._engine.loops import Played
from skexperts._engine.probation import Probation
from skexperts._engine.rules import Node
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import Scoring
from skexperts._engine.state import Size, inherit, kind_of
from skexperts._engine.workload import workload_of_rounds
from skexperts._typing import Bools, Floats, Ints

NOTHING = np.empty(0, dtype=np.intp)
_NO_SLOPES = np.empty((0, 0))
_FLOAT = np.dtype(float)


@dataclass
class State:
    """All that was learned: a row for each series, and by path the states of the user's rules."""

    values: Floats
    own: dict[str, list[Any]]
    checked: tuple[Any, Any] = None, None  # a layout's type, and the values that were found to fit

    def copy(self, series: Any = slice(None)) -> "State":
        """Return an independent state of these series."""
        own = {
            path: [copy.deepcopy(states[s]) for s in np.arange(len(states))[series]]
            for path, states in self.own.items()
        }
        return State(self.values[series].copy(), own)

    def put(self, series: Ints, part: "State") -> None:
        """Replace these series."""
        self.values[series] = part.values
        for path, states in part.own.items():
            for s, state in zip(series, states, strict=True):
                self.own[path][s] = state


class Engine:
    """Plays the tree `root` on any `State`. It learns nothing itself, so models may share it."""

    __slots__ = ("_kinds", "_local", "_loop", "_strides", "in_python", "layout", "loss")

    def __init__(self, root: Node, loss: Scoring, size: Size) -> None:
        self.layout, self.loss = Layout(root, size), loss
        self.in_python = not all(isinstance(part, tuple) for part in (loss, *self.layout.rules))
        self._local = threading.local()
        self._strides = self.layout.start.nbytes, _FLOAT.itemsize  # of a state's values
        self._loop: Callable[..., bool] | None = None
        self._kinds: Any = None
        if is_enabled() and not self.in_python:
            # Probation is compiled along, so that a newcomer does not cause a wait.
            self._kinds = dispatch.kinds([*self.layout.rules, Probation.of(size)])
            self.layout.steps["kind"] = [
                *map(self._kinds.names.index, map(kind_of, self.layout.rules))
            ]

    def start(self, n_series: int = 1) -> State:
        """Return the state before the first round."""
        own = {
            path: [rule.start() for _ in range(n_series)]
            for path, rule in zip(self.layout.paths, self.layout.rules, strict=True)
            if not isinstance(rule, tuple)
        }
        return State(np.tile(self.layout.start, (n_series, 1)), own)

    def named(self, state: State) -> Any:
        """View the state as a record for each series."""
        return state.values.view(self.layout.dtype)[:, 0]

    def dump(self, state: State) -> dict[str, Any]:
        """Return the state as named plain data."""
        return {"fields": self.named(state), "own": state.own}

    def load(self, dumped: dict[str, Any]) -> State:
        """Undo `dump`. Fields that were not stored are as before the first round."""
        fields = dumped["fields"]
        state = State(np.tile(self.layout.start, (len(fields), 1)), dict(dumped["own"]))
        if fields.dtype == self.layout.dtype:
            self.named(state)[:] = fields
        else:
            self.named(state)[list(fields.dtype.names)] = fields
        return state

    def play(
        self,
        state: State,
        forecasts: Floats,
        schedule: Schedule,
        series: Ints | None = None,
        *,
        blind: bool = False,
        keep_weights: bool = False,
        watch: Ints = NOTHING,
        trace: bool = False,
        tables: Tables | None = None,
    ) -> Played:
        """Run `schedule` on the last rows of `forecasts`. After an error nothing was learned.

        `watch` holds positions in the state. With `trace`, `Played.watched` has further columns,
        which `Layout.read_trace` reads.
        """
        n, width, n_rows = self.layout.size.n, self.layout.size.width, len(schedule.due)
        series = np.zeros(len(forecasts), dtype=np.intp) if series is None else series
        if (forecasts.shape, schedule.y.shape[1:]) != ((len(series), n, width), (width,)):
            raise ValueError(
                f"Expected forecasts of {n} experts, and outcomes, each of length {width}; got "
                f"the shapes {forecasts.shape} and {schedule.y.shape}."
            )
        due, rows, _, weights = schedule
        if not series.ndim == watch.ndim == due.ndim == rows.ndim == weights.ndim == 1:
            raise ValueError("The series and the schedule's columns must be one-dimensional.")
        if len(watch):
            watch = np.arange(len(self.layout.start))[watch]  # raises beyond the state
        played = Played(
            np.empty((n_rows, width)),
            np.zeros((n_rows, n * keep_weights)),
            np.empty((n_rows, len(watch) + (self.layout.trace_length if trace else 0))),
            np.empty((len(rows), width)),
        )
        tables = tables or self._room()
        rounds = plain(forecasts), plain(series, np.intp), schedule.plain(), bool(blind)
        self._run(tables, state, (*rounds, plain(watch, np.intp), played))
        return played

    def play_one(self, state: State, row: list[float]) -> Floats:
        """Mix the forecasts in `row`, or learn from them if an outcome and its weight follow.

        Making the arrays for `play` would cost more than the round, so each thread keeps its own.
        """
        try:
            fill, tables, rounds, mixed = self._local.rows[len(row)]
        except (AttributeError, KeyError):
            fill, tables, rounds, mixed = self._single(len(row))
        fill(*row)
        self._run(tables, state, rounds)
        result: Floats = mixed
        return result

    def _room(self) -> Tables:
        """Return this thread's tables. Python code may call back in, so it gets fresh ones."""
        if self.in_python or not hasattr(self._local, "tables"):
            self._local.tables = self.layout.tables(self.loss)
        tables: Tables = self._local.tables
        return tables

    def _single(self, length: int) -> Any:
        (n, width), buffer, first = self.layout.size[:2], np.zeros(length), np.zeros(1, np.intp)
        forecasts, update = buffer[: n * width].reshape(1, n, width), buffer[n * width :]
        schedule = Schedule.predict_only(1, width)
        if len(update):
            schedule = Schedule(NOTHING, first - 1, update[:-1].reshape(1, width), update[-1:])
        unused = np.zeros((1, 0))
        played = Played(np.zeros((1, width)), unused, unused, np.zeros((1, width)))
        rounds = forecasts, first, schedule, False, NOTHING, played
        fill = functools.partial(struct.Struct(f"{length}d").pack_into, buffer.data, 0)
        single = fill, self.layout.tables(self.loss), rounds, played.mixed[0]
        vars(self._local).setdefault("rows", {})[length] = single
        return single

    def _run(self, tables: Tables, state: State, rounds: tuple[Any, ...]) -> None:
        values = state.values
        if state.checked[0] is not self.layout.dtype or state.checked[1] is not values:
            if values.strides != self._strides or values.dtype != _FLOAT or not values.flags.carray:
                raise ValueError("The state is damaged, or is that of another combiner.")
            state.checked = self.layout.dtype, values
        if self._loop is not None:
            done = self._loop(self._kinds, tables, values, *rounds)
        elif self._kinds is None:
            done = self._run_uncompiled(tables, state, *rounds)
        else:
            done = self._run_either_way(tables, state, rounds)
        if not done:
            raise ValueError("Each update needs a row, a finite outcome and a positive weight.")

    def _run_either_way(self, tables: Tables, state: State, rounds: tuple[Any, ...]) -> bool:
        """Leave the choice to `jit`, and keep the compiled loop once there is one."""
        loop = specialised(loops.play, self._kinds, self.layout.rules)
        arguments = self._kinds, tables, state.values, *rounds
        in_python = functools.partial(self._run_uncompiled, tables, state, *rounds)
        workload = workload_of_rounds(self.layout, tables, schedule=rounds[2])
        done = loop.run(arguments, workload, in_python)
        if loop.is_compiled:
            # Numba keeps it alive. Held weakly, it stays out of River's memory reports.
            self._loop = weakref.proxy(loop.entry_point(arguments))
        return done

    def _run_uncompiled(
        self, tables: Tables, state: State, forecasts: Floats, series: Ints, *rest: Any
    ) -> bool:
        if not loops.is_sound(rest[0], series, len(state.values)):
            return False
        learns = len(rest[0].rows) > 0
        # Python code may raise at any moment, so it learns on a copy.
        used, series = np.unique(series, return_inverse=True) if learns else (NOTHING, series)
        trial = state.copy(used) if learns else state
        run = uncompiled(loops.play)
        done = run(self._rules(trial), tables, trial.values, forecasts, series, *rest)
        if learns:
            try:
                state.put(used, trial)
            except BaseException:  # a signal's handler struck midway
                state.put(used, trial)
                raise
        return done

    def _rules(self, state: State) -> dispatch.Rules:
        own = {self.layout.paths.index(path): states for path, states in state.own.items()}
        return dispatch.Rules(self.layout.rules, state.values, own)

    def weights(
        self, state: State, series: Ints, awake: Bools | None = None, tables: Tables | None = None
    ) -> Floats:
        """Return these series' next weights, as far as they are known before the forecasts."""
        n, width = self.layout.size[:2]
        forecasts = np.zeros((len(series), n, width))
        if awake is not None and awake.any():
            forecasts[:, ~awake] = np.nan
        rounds = forecasts, Schedule.predict_only(len(series), width), series
        return self.play(state, *rounds, blind=True, keep_weights=True, tables=tables).weights

    def losses(self, y: Floats, forecasts: Floats, slopes: Floats = _NO_SLOPES) -> Floats:
        """Return each row's loss, NaN where a value is missing, and fill `slopes` if given."""
        if y.shape != forecasts.shape or (slopes is not _NO_SLOPES and slopes.shape != y.shape):
            raise ValueError(f"Each outcome needs one forecast; got {y.shape}, {forecasts.shape}.")
        run = compiled if isinstance(self.loss, tuple) else uncompiled
        run(loops.score)(self.loss, plain(y), plain(forecasts), losses := np.empty(len(y)), slopes)
        return losses

    def inherited(self, old: "Engine", before: State, origin: Ints) -> State:
        """Return a state that carries on from `before`; our expert `k` was its ``origin[k]``.

        A newcomer is marked -1. Our forecasts may be wider, and our tree may have more screens.
        """
        state = self.start(len(before.values))
        ours, theirs = self.named(state), old.named(before)
        ours["regret"] = np.where(origin < 0, 0.0, theirs["regret"][:, origin])
        ours["total_weight"] = theirs["total_weight"]
        ours["mean"][:, : old.layout.size.width] = theirs["mean"]
        tables = old.layout.tables(old.loss)
        for s in range(len(ours)):
            overall = old.weights(before, np.array([s]), tables=tables)[0]
            new_rules, old_rules = self._rules(state), old._rules(before)
            for path, step in zip(old.layout.paths, old.layout.steps, strict=True):
                weights = overall if step["role"] == SCREEN else tables.weights[step["weights"] :]
                rule = new_rules.at(self.layout.steps[self.layout.paths.index(path)], s)
                whence = np.arange(step["n"]) if step["inputs"] else origin
                inherit(rule, old_rules.at(step, s), whence, weights[: step["n"]])
        return state
