"""Calls the rule of a step, with its arrays as views of one series' state.

In Python that is ``rules.at(step, series).weigh(...)``. Compiled code cannot pick from rules of
several types, so it gets an if-chain over the types in use, written out as dataclasses writes an
``__init__``. Nested tuples of rules need no ``exec``, but take three times as long to compile.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from skexperts._engine.jit import compiled_as, jitable, view
from skexperts._engine.state import fields, kind_of, rebuilt
from skexperts._typing import Floats, Record

_EXAMPLES: dict[str, Any] = {}  # a rule of each kind


class Rules:
    """The rules for uncompiled code. `own` has the states of the user's own, by rule and series."""

    def __init__(self, rules: list[Any], states: Floats, own: dict[int, list[Any]]) -> None:
        self.rules, self.states, self.own = rules, states, own
        self._views: dict[tuple[int, int], Any] = {}

    def at(self, step: Record, series: int) -> Any:
        """Return the rule of `step`, with the state of this series."""
        key = j, _ = step["rule"], series
        if j in self.own:
            return self.rules[j].on(self.own[j], series)
        if key not in self._views:
            self._views[key] = with_state(self.rules[j], step, self.states[series])
        return self._views[key]


def with_state(rule: Any, step: Record, state: Floats) -> Any:
    """Return a rule whose arrays are views of `state`: one series, or a column for each."""
    values = (
        state[start:stop] if isinstance(value, np.ndarray) else value
        for (_, value), (start, stop) in zip(fields(rule), step["spans"], strict=False)
    )
    return rebuilt(rule, values)


def kinds(rules: list[Any]) -> np.dtype[Any]:
    """Return what compiled code takes for `Rules`: a mere type, whose fields name their kinds."""
    _EXAMPLES.update({kind_of(rule): rule for rule in rules})
    return np.dtype([(name, bool) for name in sorted(set(map(kind_of, rules)))])


def _caller_of(method: str) -> Callable[..., None]:
    """Return a function that calls this method of a step's rule, with a tuple of arguments."""

    def call(rules: Any, step: Record, states: Floats, series: int, arguments: Any) -> None:
        getattr(rules.at(step, series), method)(*arguments)

    def write(rules: Any, step: Any, states: Any, series: Any, arguments: Any) -> Any:
        listed = ", ".join(f"arguments[{i}]" for i in range(len(arguments)))
        lines = [f"def {method}(rules, step, states, series, arguments):"]
        lines.append("    state = states[series]")
        names = {"part": _part}
        for number, example in enumerate(map(_EXAMPLES.get, sorted(rules.dtype.fields))):
            if hasattr(example, method):
                rule = _construction(example, itertools.count(), names)
                lines.append(f"    if step['kind'] == {number}:")
                lines.append(f"        {rule}.{method}({listed})")
        exec("\n".join(lines), names)
        return names[method]

    return compiled_as(call, write, _construction)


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


# The methods that `rules.py` describes.
weigh = _caller_of("weigh")
combine = _caller_of("combine")
update = _caller_of("update")
admit = _caller_of("admit")
review = _caller_of("review")
limit = _caller_of("limit")
