"""Format 1's mixers, games and reports.

A circuit was one vector: each expert's regret; each node's shared fields and then its fields expert
by expert, with screens before and members before their node; the total weight; the mean outcome.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skexperts._storage.format_1.experts import task, timing

_POOL = "MLPoly", "slow MLPoly", "fast MLEWA", "inverse loss", "average"
_DEFAULT = "range.", "favorite.leader.", *(f"favorite.{name}." for name in _POOL)
# These were settings, or follow from other fields.
_DROPPED = {"unused", "G", "ceded", "first_ceded", "auto", "adaptive", "second", "rescaled"}
_SETTINGS = {"eta", "power_t", "alpha", "beta", "offset", "forgetting", "reach"}


def migrated(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return `state` with its mixers as plain data."""
    if "_mixer" in state:
        return state | {"_mixer": _mixer(state["_mixer"])}
    if "_circuit" in state:
        paths = [*_paths(state["_combiner"])]
        state["_state"] = _state(state.pop("_circuit"), paths, state["_n_experts"])
    if "_replay" in state:
        old = state["_replay"]
        replay = {
            name: getattr(old, name) for name in old.__dataclass_fields__ if name in vars(old)
        }
        replay |= {"_skexperts_part": "replay", "task": task(old.task), "mixer": _mixer(old.mixer)}
        kept = {name: state[name] for name in ("model", "names", "index", "_switches")}
        return kept | {"_replay": replay, "_timing": timing(state["_timing"])}
    return state


def _mixer(old: Any) -> dict[str, Any]:
    fields = {name: vars(old)[name] for name in ("combiner", "loss", "n_experts", "width")}
    paths = ["probation."] * old.has_probation + [*_paths(old.combiner)]
    classifies = hasattr(old.loss, "labels") or vars(old.loss).get("name") in ("brier", "log_loss")
    return fields | {
        "_skexperts_part": "mixer",
        "has_probation": old.has_probation,
        "experts": list(range(old.n_experts)),
        "n_enrolled": old.n_experts,
        "stages": [],
        "own_regret": None,
        "labels": getattr(old.loss, "labels", []) if classifies else None,
        "state": _state(old.circuit, paths, old.n_experts),
    }


def _paths(combiner: Any, path: str = "") -> Iterator[str]:
    """Yield the names that format 2 has for the nodes of a combiner, given by name or not."""
    names = [c.__name__ for c in type(combiner).__mro__]
    if isinstance(combiner, str):
        names = [combiner.replace("_", "").replace("-", "")]
    if "auto" in map(str.lower, names):
        yield from (path + name for name in (*_DEFAULT, "favorite.", "fallback."))
    elif "safetynet" in map(str.lower, names):
        for side in ("favorite", "fallback"):
            yield from _paths(getattr(combiner, side, "mlpoly"), f"{path}{side}.")
    yield path


def _state(circuit: dict[str, Any], paths: list[str], n_experts: int) -> dict[str, Any]:
    rest = np.array(circuit["state"])
    values, rest = {"regret": rest[:n_experts]}, rest[n_experts:]
    for path, (shared, each, n) in zip(paths, circuit["fields"], strict=True):
        shared, each = shared.split(), each.split()
        head, table, rest = np.split(rest, [len(shared), len(shared) + n * len(each)])
        old = {k: v for k, v in zip(shared, head[:, None], strict=True) if k not in _SETTINGS}
        old |= dict(zip(each, table.reshape(n, -1).T, strict=True))
        values |= {path + name: value for name, value in old.items() if name not in _DROPPED}
    values |= {"total_weight": rest[:1], "mean": rest[1:]}
    dtype = np.dtype([(name, float, value.shape) for name, value in values.items()])
    own = {paths[j]: [state] for j, state in circuit["python"].items()}
    return {"fields": np.concatenate([*values.values()]).view(dtype), "own": own}
