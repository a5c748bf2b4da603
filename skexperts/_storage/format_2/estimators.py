"""Format 2's scikit-learn estimators, whose attributes now lie in a runner, and their reports."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from skexperts._storage.fields import Fields, Parts, part, renamed

_FITTED = "n_samples_seen_", "n_features_in_", "feature_names_in_", "classes_"


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    if "OnlineModel" in classes and "_mixer" in state:
        old = dict(state)
        state = _without(state, "_mixer", "_task", "_torn", "_pending", "_columns", "_expert_set")
        state = _without(state, "_by", "_time", "_series", "_latest", "_experts", *_FITTED)
        return state | {"_runner": _runner(classes, old)}
    if "PerSeries" in classes and "estimators_" in state:
        models = state["estimators_"]
        new = part(
            "series models",
            models=(_stored(models), list(models.values())),
            columns=_feature_columns(state),
            task=state["_task"],
            n_rows=state["n_samples_seen_"],
            pending=state.get("_pending") or _no_pending(),
        )
        state = _without(state, "estimators_", "_task", "_columns", "_pending", *_FITTED)
        return state | {"_state": new}
    return state


def _without(state: Fields, *names: str) -> Fields:
    return {name: value for name, value in state.items() if name not in names}


def _runner(classes: set[str], old: Fields) -> Fields:
    labels, width = old["_columns"], old["n_features_in_"]
    watches = {"outcome_watch": part("outcome watch"), "meeting_watch": part("meeting watch")}
    source = part("ready-made", **watches)
    if "QuantileCombiner" in classes:
        owner = "QuantileCombiner"
        names, levels = old["_experts"], old["_mixer"]["levels"]
        columns = part("quantile columns", labels=labels, width=width, names=names, levels=levels)
    elif "ForecastCombiner" in classes:
        owner = "ForecastCombiner"
        any_order = old.get("_time") is not None
        columns = part("point columns", labels=labels, width=width, any_order=any_order)
    else:
        owner = next(iter(classes & {"OnlineEnsembleRegressor", "OnlineEnsembleClassifier"}))
        columns = _feature_columns(old)
        source = part("learners", expert_set=old["_expert_set"])
    return part(
        "runner",
        source=source,
        mixer=old["_mixer"],
        task=old["_task"],
        schema=part("schema", owner=owner, columns=columns, long_table=_long_table(old), told=[]),
        n_rows=old["n_samples_seen_"],
        interrupted=old["_torn"],
        pending=old.get("_pending") or _no_pending(),
    )


def _feature_columns(old: Fields) -> Fields:
    return part("feature columns", labels=old["_columns"], width=old["n_features_in_"])


def _long_table(old: Fields) -> Fields | None:
    if old.get("_time") is None:
        return None
    unknown = np.full(len(old["_series"]) + 1, -np.inf)
    return part(
        "long table",
        columns=part("key columns", by=old["_by"], time=old["_time"]),
        key_numbers=_stored(old["_series"]),
        clock=part("clock", counts_from_1970=True),
        horizons=None,
        series_numbers=np.zeros((1, 0), dtype=np.intp),
        latest=float(old["_latest"]),
        learned_until=unknown,
        issued_until=unknown,
    )


def _stored(values: Any) -> tuple[object, ...]:
    """Return keys or ids as format 3 stores them. It takes any value but a tuple as it is."""
    return tuple(("tuple", _stored(v)) if type(v) is tuple else v for v in values)


def _no_pending() -> Fields:
    return _pending(part("pending", ids={}, n_issued=0, has_dropped=False, block_of={}, blocks={}))


def _pending(fields: Fields) -> Fields:
    ids: dict[Hashable, int] = fields["ids"]
    numbers = np.array(list(ids.values()), dtype=np.intp)
    blocks = np.array([fields["block_of"][number] for number in ids.values()], dtype=np.intp)
    return fields | {"ids": (_stored(ids), numbers), "block_of": blocks}


def _issued(fields: Fields) -> Fields:
    return renamed(fields, said="advice") | {"key": _stored([fields["key"]])}


def _timing(fields: Fields) -> Fields:
    """Turn a delay and a clock in microseconds into durations and dates."""
    new = part("timing", delay=fields["delay"], block=fields["block"])
    if not fields.get("in_time"):
        return new
    delay = np.atleast_1d(fields["delay"])
    waits = part("times", values=np.where(np.isinf(delay), np.nan, delay).astype("m8[us]"))
    clock = fields["clock"]
    dates = None if clock is None else part("times", values=clock.astype("M8[us]"))
    return new | {"delay": 0, "waits": waits, "dates": dates}


def _replay(fields: Fields) -> Fields:
    times = fields.get("times")
    fields = _without(fields, "times")
    if times is None:
        return fields
    series = np.zeros(len(times), dtype=np.intp)
    return fields | {
        "keys": part("keys", names=[], series=series, times=part("times", values=times))
    }


PARTS: Parts = {"issued": _issued, "pending": _pending, "timing": _timing, "replay": _replay}
