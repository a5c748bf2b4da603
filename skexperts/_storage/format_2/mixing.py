"""Format 2's mixers and stages."""

import numpy as np

from skexperts._storage.format_2.fields import Fields, Parts


def _with_updates(fields: Fields) -> Fields:
    """Rename the count of updates in each array of records."""
    return {name: _records(value) for name, value in fields.items()}


def _records(value: object) -> object:
    if not isinstance(value, np.ndarray) or value.dtype.names is None:
        return value
    names = ["updates" if name == "lessons" else name for name in value.dtype.names]
    return value.view([(name, float) for name in names])


def _quantile_mixer(fields: Fields) -> Fields:
    return fields | {"state": _with_updates(fields["state"])}


PARTS: Parts = {
    "sharing": _with_updates,
    "correction": _with_updates,
    "quantile mixer": _quantile_mixer,
}
