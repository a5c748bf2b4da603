"""Calls the rule of a step, with its arrays as views of one series' state.

In Python that is ``rules.at(step, series).weigh(...)``. Compiled code cannot pick from rules of
several types, so it gets an if-chain over the types in use, written out as dataclasses writes an
``__init__``. (Nested tuples of rules need no such thing, but take three times as long to compile.)
"""

import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from skexperts._engine.jit import compiled_as, jitable
from skexperts._engine.rules import Feedback, Forecasts, Outcome
from skexperts._engine.state import fields, kind_of, rebuilt
from skexperts._engine.views import view
from skexperts._typing import Bools, Floats, Record

F = TypeVar("F", bound=Callable[..., None])

_EXAMPLES: dict[str, Any] = {}  # a rule of each kind


class Rules:
    """The rules for uncompiled code. `own` has the states of the user's own, by rule and series."""

    def __init__(self, rules: list[Any], states: Floats, own: dict[int, list[Any]]) -> None:
        self.rules, self.states, self.own = rules, states, own
        self._views: dict[tuple[int, int], Any] = {}

    def at(self, step: Record, series: int) -> Any:
        """Return the rule of `step`, with the state of this series."""
        key = j, _ = step["rule"], series
        if key not in self._views:
            rule, state = self.rules[j], self.states[series]
            if j in self.own:
                return rule.on(self.own[j], series)
            values = (
                state[slice(*span)] if isinstance(value, np.ndarray) else value
                for (_, value), span in zip(fields(rule), step["spans"], strict=False)
            )
            self._views[key] = rebuilt(rule, lambda: next(values))
        return self._views[key]


def kinds(rules: list[Any]) -> np.dtype[Any]:
    """Return what compiled code takes for `Rules`: a mere type, whose fields name their kinds."""
    _EXAMPLES.update({kind_of(rule): rule for rule in rules})
    return np.dtype([(name, bool) for name in sorted(set(map(kind_of, rules)))])


def _dispatched(function: F) -> F:
    name, parameters = function.__name__, [*inspect.signature(function).parameters]

    def write(rules: Any, *_: Any) -> Any:
        lines = [f"def {name}({', '.join(parameters)}):", "    state = states[series]"]
        names = {"part": _part}
        for number, example in enumerate(map(_EXAMPLES.get, sorted(rules.dtype.fields))):
            if hasattr(example, name):
                rule = _construction(example, itertools.count(), names)
                lines.append(f"    if step['kind'] == {number}:")
                lines.append(f"        {rule}.{name}({', '.join(parameters[4:])})")
        exec("\n".join(lines), names)
        return names[name]

    return compiled_as(function, write, _construction)


def _construction(value: Any, numbers: Iterator[int], names: dict[str, Any]) -> str:
    """Return the expression for a rule like `value`, or for one of its fields."""
    if isinstance(value, tuple):
        names[type(value).__name__] = type(value)
        arguments = [_construction(field, numbers, names) for field in value]
        return f"{type(value).__name__}({', '.join(arguments)})"
    if isinstance(value, np.ndarray):
        return f"part(state, step, {next(numbers)})[0]"
    return f"step['settings'][{next(numbers)}]" + " != 0.0" * isinstance(value, bool)


@jitable
def _part(state: Floats, step: Record, i: int) -> tuple[Floats]:
    start, stop = step["spans"][i, 0], step["spans"][i, 1]
    return (view(state, start, stop - start),)  # no bare view can be returned


@_dispatched
def weigh(
    rules: Any, step: Record, states: Floats, series: int, forecasts: Forecasts, weights: Floats
) -> None:
    """Call `Weighting.weigh`."""
    rules.at(step, series).weigh(forecasts, weights)


@_dispatched
def combine(
    rules: Any,
    step: Record,
    states: Floats,
    series: int,
    forecasts: Forecasts,
    weights: Floats,
    mixed: Floats,
    spare: Floats,
) -> None:
    """Call `Combining.combine`."""
    rules.at(step, series).combine(forecasts, weights, mixed, spare)


@_dispatched
def update(rules: Any, step: Record, states: Floats, series: int, feedback: Feedback) -> None:
    """Call `Weighting.update`."""
    rules.at(step, series).update(feedback)


@_dispatched
def admit(
    rules: Any,
    step: Record,
    states: Floats,
    series: int,
    forecasts: Forecasts,
    admitted: Bools,
    room: Floats,
) -> None:
    """Call `Screen.admit`."""
    rules.at(step, series).admit(forecasts, admitted, room)


@_dispatched
def review(
    rules: Any,
    step: Record,
    states: Floats,
    series: int,
    forecasts: Forecasts,
    admitted: Bools,
    outcome: Outcome,
    room: Floats,
) -> None:
    """Call `Screen.review`."""
    rules.at(step, series).review(forecasts, admitted, outcome, room)


@_dispatched
def limit(
    rules: Any,
    step: Record,
    states: Floats,
    series: int,
    forecasts: Forecasts,
    admitted: Bools,
    mixed: Floats,
    y: Floats,
) -> None:
    """Call `Limit.limit`."""
    rules.at(step, series).limit(forecasts, admitted, mixed, y)
