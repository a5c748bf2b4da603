"""Lets a model learn that joblib has loaded with ``mmap_mode``, so that its arrays are files."""

import contextlib
import types
import weakref

import numpy as np
from sklearn.frozen import FrozenEstimator

from skexperts._typing import Model

_NOT_STATE = type, types.ModuleType, types.FunctionType, types.MethodType, FrozenEstimator
_DONE: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()  # by id


def make_writable(model: Model) -> None:
    """Replace the mapped arrays in `model` by copies in memory. Only the first call costs time."""
    if _DONE.get(id(model)) is model:
        return
    seen: set[int] = set()
    owners = [model]
    while owners:
        owner = owners.pop()
        if id(owner) not in seen:
            seen.add(id(owner))
            owners += _unmap(owner)
    with contextlib.suppress(TypeError):  # it takes no weak reference
        _DONE[id(model)] = model


def _unmap(owner: object) -> list[object]:
    """Copy the mapped arrays that a container or an object holds. Return what else it holds."""
    if isinstance(owner, tuple):
        return list(owner)
    if isinstance(owner, list):
        for position, value in enumerate(owner):
            if isinstance(value, np.memmap):
                owner[position] = np.array(value)
        return owner
    if isinstance(owner, dict):
        for key in [key for key, value in owner.items() if isinstance(value, np.memmap)]:
            owner[key] = np.array(owner[key])
        return list(owner.values())
    if hasattr(owner, "__dict__") and not isinstance(owner, _NOT_STATE):
        return [vars(owner)]
    return []
