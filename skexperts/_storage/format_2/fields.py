"""Edits the dict that holds a stored part."""

from collections.abc import Callable
from typing import Any, TypeAlias

KIND = "_skexperts_part"
Fields: TypeAlias = dict[str, Any]
Parts: TypeAlias = dict[str, Callable[[Fields], Fields]]


def part(kind: str, /, **fields: object) -> Fields:
    """Return a stored part."""
    return {KIND: kind, **fields}


def renamed(fields: Fields, **new_names: str) -> Fields:
    """Return `fields` with each of these old names, if it is there, replaced by its new one."""
    return {new_names.get(name, name): value for name, value in fields.items()}
