"""Attributes that a model has once it is fitted, and reads from what it has learned."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from skexperts._data.frames.tables import are_names
from skexperts._typing import Label

Owner = TypeVar("Owner")
Value = TypeVar("Value")


class fitted(Generic[Owner, Value]):
    """Like `property`, but it can be set too, as ``validate_data`` does in a user's subclass."""

    def __init__(self, read: Callable[[Owner], Value]) -> None:
        self.read = read
        self.__doc__ = read.__doc__

    def __get__(self, model: Owner | None, kind: type | None = None) -> Value:
        return self if model is None else self.read(model)  # type: ignore[return-value]


def feature_names(labels: list[Label] | None) -> NDArray[np.object_]:
    """Return column labels as ``feature_names_in_``, which only a frame with text labels has."""
    if not are_names(labels):
        raise AttributeError("Only a model that learned from named columns has feature_names_in_.")
    return np.array(labels, dtype=object)
