"""Turns format 2 into format 3. Both hold each private part as a dict of its fields.

Each module here has `PARTS`: by kind, a function that returns such a dict as format 3 has it.
A module may also convert the state of the public object around them.
"""

from skexperts._storage.fields import Fields, converted
from skexperts._storage.format_2 import combiners, estimators, experts, mixing, river

_PARTS = combiners.PARTS | mixing.PARTS | experts.PARTS | river.PARTS | estimators.PARTS


def to_format_3(kind: type, state: Fields) -> Fields:
    """Return the state of an instance of the public class `kind` as format 3 has it."""
    state = converted(state, _PARTS)
    names = {base.__name__ for base in kind.__mro__ if base.__module__.startswith("skexperts.")}
    for module in (experts, river, estimators):
        state = module.migrated(names, state)
    return state
