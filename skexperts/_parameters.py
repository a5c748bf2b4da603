"""Checks of constructor arguments."""

import math
from numbers import Integral, Real


def number(
    owner: object, name: str, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> float:
    """Return ``owner.name``, which must lie in the interval whose brackets are `ends`."""
    value = getattr(owner, name)
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        is_high_enough = x > low or (x == low and ends[0] == "[")
        is_low_enough = x < high or (x == high and ends[1] == "]")
        if is_high_enough and is_low_enough:
            return x
    raise ValueError(
        f"{name} of {type(owner).__name__} must be a number in "
        f"{ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}."
    )


def count(name: str, value: object, least: int) -> int:
    """Return `value`, which must be a whole number of at least `least`."""
    if isinstance(value, (int, Integral)) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")


def flag(owner: object, name: str) -> bool:
    """Return ``owner.name``, which must be True or False."""
    value = getattr(owner, name)
    if value not in (True, False):
        raise ValueError(f"{name} of {type(owner).__name__} must be True or False; got {value!r}.")
    return bool(value)
