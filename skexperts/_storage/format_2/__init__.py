"""Turns format 2 into format 3. Both hold each private part as a dict of its fields.

Each module here has `PARTS`: by kind, a function that returns such a dict as format 3 has it. Inner
parts are converted first. A module may also convert the state of the public object around them.
"""

from typing import Any

from skexperts._storage.format_2 import combiners, estimators, experts, mixing, river
from skexperts._storage.format_2.fields import KIND, Fields

_PARTS = combiners.PARTS | mixing.PARTS | experts.PARTS | river.PARTS | estimators.PARTS


def to_format_3(kind: type, state: Fields) -> Fields:
    """Return the state of an instance of the public class `kind` as format 3 has it."""
    state = {name: _converted(v) if name.startswith("_") else v for name, v in state.items()}
    names = {base.__name__ for base in kind.__mro__ if base.__module__.startswith("skexperts.")}
    for module in (experts, river, estimators):
        state = module.migrated(names, state)
    return state


def _converted(value: Any) -> Any:
    if type(value) is list:
        return [_converted(item) for item in value]
    if type(value) is not dict:
        return value
    fields = {name: _converted(item) for name, item in value.items()}
    convert = _PARTS.get(fields.get(KIND, ""))
    return fields if convert is None else convert(fields)
