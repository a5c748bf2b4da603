"""How a rule declares what it learns, and hands it on when experts come or go.

A rule is a NamedTuple. Its arrays, declared as `Each` or `Shared`, are its state. Its other fields
are settings (floats and bools) and inner rules.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from skexperts._engine.scoring import SQUARED, Formula, Scoring
from skexperts._typing import Floats, Ints

Each: TypeAlias = Annotated[Floats, "an entry for each expert"]
Shared: TypeAlias = Annotated[Floats, "for all experts; a single number is its entry 0"]


class Size(NamedTuple):
    """What a rule is built for: `n` experts, whose forecasts are vectors of length `width`."""

    n: int
    width: int
    changed: bool = False  # experts have come or gone, so settings for each of them are spent
    loss: Scoring = Formula(SQUARED)
    classes: bool = False  # the forecasts are probabilities

    def each(self) -> Floats:
        """Return a zero for each expert."""
        return np.zeros(self.n)

    def of_members(self, n: int) -> "Size":
        """Return the size for a rule that mixes the mixes of `n` others."""
        return self._replace(n=n, changed=False)


def cell() -> Floats:
    """Return a single number that can change."""
    return np.zeros(1)


def fields(rule: Any) -> Iterator[tuple[str, Any]]:
    """Yield each field's name and value, and in place of an inner rule its fields."""
    for name, value in zip(rule._fields, rule, strict=True):
        yield from fields(value) if isinstance(value, tuple) else [(name, value)]


def rebuilt(rule: Any, values: Iterator[Any]) -> Any:
    """Return `rule` with other values for its `fields`."""
    return rule._make([rebuilt(v, values) if isinstance(v, tuple) else next(values) for v in rule])


def of_series(rule: Any, s: int) -> Any:
    """Return one series of a rule whose arrays have a column for each."""
    return rebuilt(rule, (v[:, s] if isinstance(v, np.ndarray) else v for _, v in fields(rule)))


def kind_of(rule: Any) -> str:
    """Name the type of a rule, with those of its inner rules."""
    inner = ", ".join(kind_of(value) for value in rule if isinstance(value, tuple))
    return f"{type(rule).__name__}({inner})"


def inherit(new: Any, old: Any, origin: Ints, weights: Floats) -> None:
    """Let the rule `new` carry on from `old`, which gave these `weights`.

    All arrays have a column for each series. Expert `k` was expert ``origin[k]``. A newcomer,
    marked -1, starts level with the leader. A rule that needs more has a method ``_inherit``, which
    runs afterwards.
    """
    if isinstance(new, tuple):
        rule: Any = new
        leaders = weights.argmax(axis=0), np.arange(weights.shape[1])
        for name, ours, theirs in zip(rule._fields, new, old, strict=True):
            if rule.__annotations__[name] == Each:
                ours[:] = theirs[origin]
                ours[origin < 0] = theirs[leaders]
            elif isinstance(ours, np.ndarray) and len(ours) == len(theirs):
                ours[:] = theirs
            else:
                inherit(ours, theirs, origin, weights)
    if hasattr(new, "_inherit"):
        new._inherit(old, origin, weights)


def record_type(*names: str) -> np.dtype[np.void]:
    """Return the type of a record of these numbers."""
    return np.dtype([(name, float) for name in names])
