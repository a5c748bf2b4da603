"""Format 2's mixers and stages."""

import numpy as np

from skexperts._storage.fields import Fields, Parts, renamed, zeros
from skexperts._typing import Floats, Records

_TRACK = "updates", "weight", "unit", "long_weight", "long_unit", "long_error", "zeros", "constant"
_CORRECTION_TRACK = "mean", "error", "outcome", "time", "step", "lateness"
_SIGNS = "negatives", "outcomes"
_NEW_NAMES = {"lessons": "updates", "stretch": "log_inflation"}
# Format 2 knew only whether any outcome was negative. If so, it is taken for this many, which fade.
_NEGATIVES = 20.0


def _records(old: Records, *names: str) -> Records:
    """Return `old` with its fields renamed, and just these `names` if any. New ones are 0."""
    columns = {_NEW_NAMES.get(name, name): old[name] for name in old.dtype.names or ()}
    names = names or tuple(columns)
    new = zeros(old.shape, *names)
    for name in names:
        new[name] = columns.get(name, 0.0)
    return new


def _with_signs(new: Records, lowest: Floats) -> Records:
    new["negatives"] = new["outcomes"] = np.where(lowest < 0.0, _NEGATIVES, 0.0)
    return new


def _tracks(old: Records, *more: str) -> Records:
    """Start the long run from the recent errors, and take the series for an ordinary one."""
    new = _records(old, *_TRACK, *more)
    new["long_weight"] = old["weight"]
    new["long_unit"] = new["long_error"] = old["unit"]
    new["constant"] = np.where(old["lessons"] > 0.0, np.nan, 0.0)
    return new


def _sharing(fields: Fields) -> Fields:
    tracks = _tracks(fields["tracks"], "slope", "long_slope")
    tracks["long_slope"] = tracks["slope"]
    return fields | {"tracks": tracks}


def _correction(fields: Fields) -> Fields:
    tracks = _tracks(fields["tracks"], *_CORRECTION_TRACK, "zero_credit", "ignores_from", *_SIGNS)
    tracks = _with_signs(tracks, fields["tracks"]["lowest"])
    return fields | {"tracks": tracks, "totals": _records(fields["totals"])}


def _intervals(fields: Fields) -> Fields:
    pool, scales = dict(fields["pool"]), dict(fields["scales"])
    lowest = pool.pop("lowest")
    n_series = len(scales["seen"])
    pool["signs"] = _with_signs(zeros((1,), *_SIGNS), lowest)
    scales["signs"] = _with_signs(zeros((n_series,), *_SIGNS), lowest)
    scales["idle_means"] = np.zeros((n_series, 6, 3))
    fields = renamed(fields, stretch="log_inflation")
    for_both_kinds = np.stack([fields["log_inflation"]] * 2, axis=1)
    return fields | {"pool": pool, "scales": scales, "log_inflation": for_both_kinds}


def _quantile_mixer(fields: Fields) -> Fields:
    state = renamed(fields["state"], records="recent_losses")
    series = _records(state["series"], "latest", "scale", "mass", "largest", *_SIGNS)
    state["series"] = _with_signs(series, state["series"]["lowest"])
    state["clock"] = _records(state["clock"])
    skills = zeros(state["regrets"].shape, "latest", "skill", "weight", "times")
    skills["latest"] = -np.inf
    state["skills"] = skills
    state["shared_skills"] = skills[0].copy()
    return fields | {"state": state}


PARTS: Parts = {
    "sharing": _sharing,
    "correction": _correction,
    "intervals": _intervals,
    "quantile mixer": _quantile_mixer,
}
