"""Format 2's experts."""

from skexperts._storage.format_2.fields import KIND, Fields, Parts, renamed


def _expert_set(fields: Fields) -> Fields:
    return renamed(fields, front_obstacle="why_front_is_slow") | {KIND: "expert set"}


PARTS: Parts = {
    "health": lambda fields: renamed(fields, lessons="n_learned"),
    "line-up": _expert_set,
}


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    return renamed(state, _lineup="_expert_set")
