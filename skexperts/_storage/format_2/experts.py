"""Format 2's experts."""

from skexperts._storage.fields import KIND, Fields, Parts, part, renamed


def _expert_set(fields: Fields) -> Fields:
    return renamed(fields, front_obstacle="why_front_is_slow") | {KIND: "expert set"}


PARTS: Parts = {
    "health": lambda fields: renamed(fields, lessons="n_learned"),
    "line-up": _expert_set,
}


def migrated(classes: set[str], state: Fields) -> Fields:
    """Return the state of an object that derives from these of our `classes`."""
    state = renamed(state, _lineup="_expert_set")
    if "_expert_set" in state and "n_features_in_" in state:
        _note_layouts(state["_expert_set"], state["n_features_in_"], state.get("_columns"))
    return state


def _note_layouts(expert_set: Fields, n_columns: int, names: list[object] | None) -> None:
    """Give River's models the features that they have learned, which only the ensemble knew."""
    keeps_zeros = not expert_set.get("is_sparse")
    for expert in expert_set["experts"]:
        if expert[KIND].startswith("River") and expert["health"].get("trained"):
            expert["layout"] = part(
                "table layout", n_columns=n_columns, names=names, keeps_zeros=keeps_zeros
            )
