"""Turns format 3 into format 4, whose guards remember more. All that was learned is kept.

What is new starts blank, apart from the leader screen's range, which the range screen knows.
"""

import numpy as np

from skexperts._storage.fields import KIND, Fields, Parts, as_records, converted, with_fields, zeros

_CEILING = "ceiling", "n_at_ceiling", "n_above_ceiling", "has_fallen"
# A calibrated row had so many notes for each class: the calibration's, and then its prediction.
_CALIBRATION_NOTES, _ALL_NOTES = 3, 4


def to_format_4(state: Fields) -> Fields:
    """Return the state of an instance of a public class as format 4 has it."""
    state = converted(state, _PARTS)
    if "_combiner" in state and "_n_experts" in state:  # a Game
        state["_state"] = _combiner_state(state["_state"])
    return state


def _combiner_state(dumped: Fields) -> Fields:
    records = dumped["fields"]
    state = {
        name.replace(".benched", ".is_left_out"): records[name] for name in records.dtype.names
    }
    for path in [name.removesuffix("range.low") for name in state if name.endswith("range.low")]:
        has_started = state[path + "range.started"] > 0
        for end, blank in ("low", np.inf), ("high", -np.inf):
            known = state[f"{path}range.{end}"]
            state[f"{path}favorite.leader.{end}"] = np.where(has_started, known, blank)
    return dumped | {"fields": as_records(state)}


def _correction(fields: Fields) -> Fields:
    return fields | {
        "totals": with_fields(fields["totals"], "n_now", "weight_now", "error_now"),
        "features_now": np.zeros(fields["moments"].shape),
        "tracks": with_fields(fields["tracks"], *_CEILING),
    }


def _intervals(fields: Fields) -> Fields:
    ceilings = zeros(len(fields["scales"]["seen"]), *_CEILING)
    return fields | {"scales": fields["scales"] | {"ceilings": ceilings}}


def _quantile_mixer(fields: Fields) -> Fields:
    series = with_fields(fields["state"]["series"], *_CEILING)
    return fields | {"state": fields["state"] | {"series": series}}


def _calibration(fields: Fields) -> Fields:
    return fields | {
        "totals": with_fields(
            fields["totals"], "is_held_back", "n_to_number", "n_numbered", "n_known"
        ),
        "arrivals": zeros(fields["counts"].shape[1], "n_known", "delays", "n_expected"),
        "n_notes": fields["n_notes"] + 1,
    }


def _pending_rows(fields: Fields) -> Fields:
    """Give calibrated rows the number 0. No other rows have just that many notes."""
    rounds = fields["advice"]
    notes, n_classes = rounds["notes"], rounds["forecasts"].shape[2]
    if notes.shape[1] != _ALL_NOTES * n_classes:
        return fields
    notes = np.insert(notes, _CALIBRATION_NOTES * n_classes, 0.0, axis=1)
    return fields | {"advice": rounds | {"notes": notes}}


def _row_runner(fields: Fields) -> Fields:
    """Do as `_pending_rows` for a River classifier."""
    is_calibrated = any(stage[KIND] == "calibration" for stage in fields["mixer"]["stages"])
    for prediction in fields["memory"]["predictions"].values() if is_calibrated else ():
        notes = prediction["notes"]  # `converted` has made it a copy
        notes.insert(len(notes) // _ALL_NOTES * _CALIBRATION_NOTES, 0.0)
    return fields


_PARTS: Parts = {
    "mixer": lambda fields: fields | {"state": _combiner_state(fields["state"])},
    "correction": _correction,
    "intervals": _intervals,
    "quantile mixer": _quantile_mixer,
    "calibration": _calibration,
    "issued": _pending_rows,
    "awaited": _pending_rows,
    "row runner": _row_runner,
}
