"""Edits the dict that holds a stored part."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from skexperts._typing import Floats, Records

KIND = "_skexperts_part"
Fields: TypeAlias = dict[str, Any]
Parts: TypeAlias = dict[str, Callable[[Fields], Fields]]


def part(kind: str, /, **fields: object) -> Fields:
    """Return a stored part."""
    return {KIND: kind, **fields}


def renamed(fields: Fields, **new_names: str) -> Fields:
    """Return `fields` with each of these old names, if it is there, replaced by its new one."""
    return {new_names.get(name, name): value for name, value in fields.items()}


def converted(state: Fields, parts: Parts) -> Fields:
    """Return a public object's state, with each private part converted by its entry in `parts`.

    Inner parts are converted first.
    """

    def convert(value: Any) -> Any:
        if type(value) is list:
            return [convert(item) for item in value]
        if type(value) is not dict:
            return value
        fields = {name: convert(item) for name, item in value.items()}
        return parts[fields[KIND]](fields) if fields.get(KIND) in parts else fields

    return {name: convert(v) if name.startswith("_") else v for name, v in state.items()}


def zeros(shape: int | tuple[int, ...], *names: str) -> Records:
    """Return records of numbers with these names."""
    return np.zeros(shape, [(name, float) for name in names])


def with_fields(old: Records, *names: str) -> Records:
    """Return records of numbers with more fields, which are 0."""
    new = zeros(old.shape, *old.dtype.names, *names)
    new[list(old.dtype.names)] = old
    return new


def as_records(state: dict[str, Floats]) -> Records:
    """Return a combiner's state as a record for each series, given each field's rows."""
    dtype = np.dtype([(name, float, values.shape[1:]) for name, values in state.items()])
    return np.ascontiguousarray(np.hstack([*state.values()])).view(dtype)[:, 0]
