"""Format 2's River ensembles."""

from skexperts._storage.format_2.fields import KIND, Fields, Parts, renamed


def _expert_set(fields: Fields) -> Fields:
    return renamed(fields, torn="interrupted") | {KIND: "expert set for rows"}


PARTS: Parts = {
    "line-up for rows": _expert_set,
    "memory": lambda fields: renamed(fields, n_issued_at_lesson="n_issued_at_update"),
}


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    return state
