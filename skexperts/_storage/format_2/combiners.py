"""Format 2's default, which had no consensus screen and no limit on outcomes.

Left blank, those would take a running series for a new one, and doubt experts and outcomes that it
knows well. So they start from what the other screens have learned.
"""

import numpy as np

from skexperts._storage.fields import Fields, Parts, as_records
from skexperts._typing import Floats

_GRACE = 11.0  # the range screen counted down from here, by one for each outcome
# Turn the largest of the recent errors into their mean, and their fading sum, roughly.
_TO_MEAN, _TO_SUM = 1 / 3, 30.0


def _mixer(fields: Fields) -> Fields:
    records = fields["state"]["fields"]
    state = {name: records[name] for name in records.dtype.names}
    for path in [name.removesuffix("range.low") for name in state if name.endswith("range.low")]:
        state |= _consensus(state, path)
        if fields["labels"] is None:
            state |= _limit(state, path, fields["width"])
    upgraded = fields["state"] | {"fields": as_records(state)}
    return fields | {"state": upgraded, "n_updates": 0.0, "next_check": 0.0, "named": ()}


def _consensus(state: dict[str, Floats], path: str) -> dict[str, Floats]:
    """Give a good standing to every expert that the model has admitted, or was about to.

    In a long table the blank record for series to come gets none.
    """
    has_played = state[path + "favorite.leader.error"] > 0
    is_single_series = len(has_played) == 1
    return {
        path + "consensus.standing": (has_played | is_single_series).astype(float),
        path + "consensus.consensus_error": _TO_SUM * _least_error(state, path) * has_played,
    }


def _limit(state: dict[str, Floats], path: str, width: int) -> dict[str, Floats]:
    """Give each output the range of all outcomes so far."""
    rounds = _GRACE - state.get(path + "range.grace", 0.0)
    return {
        path + "limit.rounds": rounds * state[path + "range.started"],
        path + "limit.low": state[path + "range.low"].repeat(width, axis=1),
        path + "limit.high": state[path + "range.high"].repeat(width, axis=1),
        path + "limit.error": _TO_MEAN * _least_error(state, path).repeat(width, axis=1),
    }


def _least_error(state: dict[str, Floats], path: str) -> Floats:
    """Return for each series the least of the experts' largest recent errors, or else 0."""
    errors = state[path + "favorite.leader.error"]
    least = np.where(errors > 0, errors, np.inf).min(axis=1, keepdims=True)
    return np.where(least < 1e300, least, 0.0)


PARTS: Parts = {"mixer": _mixer}
