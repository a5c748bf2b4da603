"""Format 2's scikit-learn estimators, and their reports."""

from skexperts._storage.format_2.fields import Fields, Parts, renamed

PARTS: Parts = {"issued": lambda fields: renamed(fields, said="advice")}


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    return renamed(state, _torn="_interrupted")
