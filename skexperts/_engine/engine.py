"""The way into the rounds: checks what comes in, and runs them compiled if it can."""

import copy
import functools
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skexperts._engine import dispatch, loops
from skexperts._engine.jit import Kernel, contiguous, is_enabled, uncompiled
from skexperts._engine.layout import LIMIT, SCREEN, Layout, Tables
from skexperts._engine.loops import Played
from skexperts._engine.probation import Probation
from skexperts._engine.rules import Node
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import Scoring
from skexperts._engine.state import Size, inherit, kind_of
from skexperts._typing import Bools, Floats, Ints

NOTHING = np.empty(0, dtype=np.intp)
_SERIES_AT_ONCE = 2048  # that inherit their state; more would not fit in the processor's cache


class Arguments(NamedTuple):
    """What `loops.play` takes besides the rules and their state. It may be run again and again."""

    tables: Tables
    forecasts: Floats
    series: Ints
    schedule: Schedule
    values_unknown: bool
    watch: Ints
    played: Played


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

    __slots__ = ("_kinds", "_loop", "in_python", "layout", "loss")

    def __init__(self, root: Node, loss: Scoring, size: Size) -> None:
        self.layout, self.loss = Layout(root, size), loss
        self.in_python = not all(isinstance(part, tuple) for part in (loss, *self.layout.rules))
        self._kinds: Any = None
        if is_enabled() and not self.in_python:
            # Probation is compiled along, so that a newcomer does not cause a wait.
            self._kinds = dispatch.kinds([*self.layout.rules, Probation.of(size)])
            self.layout.steps["kind"] = [
                *map(self._kinds.names.index, map(kind_of, self.layout.rules))
            ]
            self._loop = weakref.proxy(_loop_for(self._kinds))  # kept out of River's memory reports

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
        self.named(state)[list(fields.dtype.names)] = fields
        return state

    def play(
        self,
        state: State,
        forecasts: Floats,
        schedule: Schedule,
        series: Ints | None = None,
        **options: Any,
    ) -> Played:
        """Do as `run`, once. The `options` are those of `arguments`."""
        series = np.zeros(len(forecasts), dtype=np.intp) if series is None else series
        arguments = self.arguments(forecasts, schedule, series, **options)
        self.run(state, arguments)
        return arguments.played

    def arguments(
        self,
        forecasts: Floats,
        schedule: Schedule,
        series: Ints,
        *,
        values_unknown: bool = False,
        keep_weights: bool = False,
        keep_left_out: bool = False,
        watch: Ints = NOTHING,
        trace: bool = False,
    ) -> Arguments:
        """Check the rows, and add arrays to work in. Those that are `contiguous` are not copied.

        `watch` holds positions in the state. With `trace`, `Played.watched` has further columns,
        which `Layout.read_trace` reads.
        """
        n, width, n_rows = self.layout.size.n, self.layout.size.width, len(schedule.due)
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
            mixed=np.empty((n_rows, width)),
            weights=np.zeros((n_rows, n * keep_weights)),
            watched=np.empty((n_rows, len(watch) + (self.layout.trace_length if trace else 0))),
            left_out_by=np.zeros((n_rows, n * keep_left_out), dtype=np.intp),
            learned=np.empty((len(rows), width)),
        )
        return Arguments(
            self.layout.tables(self.loss),
            contiguous(forecasts),
            contiguous(series, np.intp),
            schedule.contiguous(),
            bool(values_unknown),
            contiguous(watch, np.intp),
            played,
        )

    def run(self, state: State, arguments: Arguments) -> None:
        """Run the schedule on the last forecasts. After an error nothing was learned."""
        values = state.values
        if state.checked[0] is not self.layout.dtype or state.checked[1] is not values:
            if values.shape[1:] != self.layout.start.shape or contiguous(values) is not values:
                raise ValueError("The state is damaged, or is that of another combiner.")
            state.checked = self.layout.dtype, values
        if self._kinds is None:
            is_done = self._run_uncompiled(state, arguments)
        elif compiled := self._loop.entry_point:
            is_done = compiled(self._kinds, values, *arguments)
        else:
            in_python = functools.partial(self._run_uncompiled, state, arguments)
            is_done = self._loop.run((self._kinds, values, *arguments), in_python)
        if not is_done:
            raise ValueError("Each update needs a row, a finite outcome and a positive weight.")

    def _run_uncompiled(self, state: State, arguments: Arguments) -> bool:
        if not loops.is_sound(arguments.schedule, arguments.series, len(state.values)):
            return False
        play = uncompiled(loops.play)
        if not len(arguments.schedule.rows):
            return play(self._rules(state), state.values, *arguments)
        # Python code may raise at any moment, so it learns on a copy.
        used, series = np.unique(arguments.series, return_inverse=True)
        trial = state.copy(used)
        play(self._rules(trial), trial.values, *arguments._replace(series=series))
        try:
            state.put(used, trial)
        except BaseException:  # a signal's handler struck midway
            state.put(used, trial)
            raise
        return True

    def _rules(self, state: State) -> dispatch.Rules:
        own = {self.layout.paths.index(path): states for path, states in state.own.items()}
        return dispatch.Rules(self.layout.rules, state.values, own)

    def weights(self, state: State, series: Ints, awake: Bools | None = None) -> Floats:
        """Return these series' next weights, as far as they are known before the forecasts."""
        return self._weigh(state, series, awake).weights

    def _weigh(
        self, state: State, series: Ints, awake: Bools | None = None, trace: bool = False
    ) -> Played:
        n, width = self.layout.size[:2]
        forecasts = np.zeros((len(series), n, width))
        if awake is not None and awake.any():
            forecasts[:, ~awake] = np.nan
        schedule = Schedule.predict_only(len(series), width)
        return self.play(
            state, forecasts, schedule, series, values_unknown=True, keep_weights=True, trace=trace
        )

    def inherited(self, old: "Engine", before: State, origin: Ints) -> State:
        """Return a state that carries on from `before`; our expert `k` was its ``origin[k]``.

        A newcomer is marked -1. Our forecasts may be wider, and our tree may have more screens.
        """
        state = self.start(len(before.values))
        ours, theirs = self.named(state), old.named(before)
        ours["regret"] = np.where(origin < 0, 0.0, theirs["regret"][:, origin])
        ours["total_weight"] = theirs["total_weight"]
        ours["mean"][:, : old.layout.size.width] = theirs["mean"]
        for start in range(0, len(ours), _SERIES_AT_ONCE):
            series = range(start, min(start + _SERIES_AT_ONCE, len(ours)))
            played = old._weigh(before, np.array(series), trace=True)
            for path, step in zip(old.layout.paths, old.layout.steps, strict=True):
                if step["role"] in (SCREEN, LIMIT):
                    weights = played.weights[:, : step["n"]]
                else:
                    weights = old.layout.read_weights(played.watched, path)
                mixes_members = step["inputs"] > 0
                whence = np.arange(step["n"]) if mixes_members else origin
                rules = self._rule(path, state, series), old._rule(path, before, series)
                inherit(*rules, whence, weights.T)
        return state

    def _rule(self, path: str, state: State, series: range) -> Any:
        """Return the rule at `path`, whose arrays have a column for each of these series."""
        j = self.layout.paths.index(path)
        if path in state.own:
            return self.layout.rules[j].on(state.own[path], series.start)
        columns = state.values[series.start : series.stop].T
        return dispatch.with_state(self.layout.rules[j], self.layout.steps[j], columns)


@functools.cache
def _loop_for(kinds: Any) -> Kernel:
    """Return the loop for these kinds of rule."""
    seconds_to_compile = 2 + len(kinds) ** 2 / 12  # fitted to 2, 11 and 27 kinds
    return Kernel(loops.play, seconds_to_compile, 2e-6, _count_cells, variant=kinds)


def _count_cells(_: Any, states: Floats, tables: Tables, forecasts: Floats, *rest: Any) -> float:
    """Count for each row one series' state and the tables. Idle series are no work."""
    cells_per_row: int = states.shape[1] + tables.values.size + tables.weights.size
    return len(forecasts) * cells_per_row
