"""Format 2's River ensembles."""

from skexperts._storage.fields import KIND, Fields, Parts, part, renamed


def _expert_set(fields: Fields) -> Fields:
    return renamed(fields, torn="interrupted") | {KIND: "expert set for rows"}


PARTS: Parts = {
    "line-up for rows": _expert_set,
    "memory": lambda fields: renamed(fields, n_issued_at_lesson="n_issued_at_update"),
}


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    if classes.isdisjoint({"EnsembleRegressor", "EnsembleClassifier"}):
        return state
    state = dict(state)
    labels = state.pop("_labels", None)
    if "EnsembleClassifier" in classes:
        declared = list(dict.fromkeys(state.get("classes") or []))
        target = part("labels", labels=labels, declared=declared)
    else:
        target = part("numbers", labels=None)
    state["_runner"] = part(
        "row runner",
        target=target,
        expert_set=state.pop("_expert_set"),
        mixer=state.pop("_mixer"),
        memory=state.pop("_memory", None),
    )
    state["_reader"] = part("table reader", learned=None)
    return state
