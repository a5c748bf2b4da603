"""Format 1's experts: a Panel in the scikit-learn classes, and a Team of Members in River's."""

from typing import Any

_KINDS = {"SklearnExpert": "frozen", "BatchExpert": "batch-only", "RiverExpert": "River regressor"}


def migrated(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return `state` with its experts as plain data."""
    state = {name: value for name, value in state.items() if name != "_last"}
    if "_task" in state:
        state["_task"] = task(state["_task"])
    if old := state.pop("_panel", None):
        experts = [_expert(expert) for expert in old.experts]
        state["_lineup"] = _part("line-up", old, experts=experts, log=_log(old.log))
    if old := state.pop("_team", None):
        state["_lineup"] = _part(
            "line-up for rows",
            experts=[_member(member, old.classifies) for member in old.members],
            log=_log(old.log),
            n_rows=old.n_rows,
            width=1 + old.classifies,
            torn=state.pop("_torn"),
            all_well=False,
            odd_columns=[],
        )
    return state


def task(old: Any) -> dict[str, Any]:
    """Return a Task as plain data."""
    return _part("task", old)


def timing(old: Any) -> dict[str, Any]:
    """Return a Timing as plain data."""
    return _part("timing", old)


def _part(kind: str, old: Any = None, /, **fields: Any) -> dict[str, Any]:
    """Return a part with these fields, and the other public ones of `old`."""
    kept = {k: v for k, v in getattr(old, "__dict__", {}).items() if not k.startswith("_")}
    return {"_skexperts_part": kind, **kept, **fields}


def _log(old: Any) -> dict[str, Any]:
    return _part("failure log", failures=[tuple(failure) for failure in old.failures])


def _expert(old: Any) -> dict[str, Any]:
    kind, classes = _KINDS.get(type(old).__name__, "online"), old.task.classes
    fields: dict[str, Any] = {"task": task(old.task), "health": _part("health", old.health)}
    if kind == "online":
        fields["carry"] = getattr(old, "_lazy", None)
        final = old.model
        while type(final).__name__ in ("Pipeline", "OnlinePipeline") or (
            hasattr(final, "steps") and not hasattr(final, "partial_fit")
        ):
            final = final.steps[-1][1]
        if final is not old.model and not hasattr(final, "partial_fit_predict"):
            learner = _part(kind, old, **fields, model=final)
            warm_up = _part(
                "warm-up", done=old.health.trained, pieces=[], params={}, rows_interact=[]
            )
            return _part("pipeline", model=old.model, learner=learner, warm_up=warm_up)
    elif kind == "River regressor" and classes is not None:
        truth = {label: j > 0 for j, label in enumerate(classes.tolist())}
        kind = "River classifier"
        fields["truth"] = None if getattr(old.model, "_multiclass", True) else truth
    return _part(kind, old, **fields)


def _member(old: Any, classifies: bool) -> dict[str, Any]:
    fields, model = {"name": old.name, "health": _part("health", old.health)}, old.player
    if type(model).__module__ == "skexperts.river._bridge":
        kept = {k: v for k, v in _part("for dicts", model).items() if k not in ("expert", "news")}
        return kept | fields | {"inner": _expert(model.expert)}
    fields |= {"model": model, "task": _part("task", width=1, classes=None)}
    if classifies:  # it was given the labels as they came, and goes on so
        return _part("River classifier", **fields, truth=None)
    return _part("River regressor", **fields)
