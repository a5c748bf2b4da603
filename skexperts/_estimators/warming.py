"""What the last step of an OnlinePipeline does while the steps before it warm up."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.preprocessing import FunctionTransformer

from skexperts._data.outcomes import aligned, aligned_weights, read_weights, unknown_outcome
from skexperts._data.tables import as_given, as_table, missing, take
from skexperts._data.window import Piece, joined
from skexperts._estimators.ensemble import OnlineEnsemble
from skexperts._estimators.stream import Stream
from skexperts._experts.repairs import teach_learner
from skexperts._experts.steps import is_fitted, lineage
from skexperts._experts.transformers import Transformers
from skexperts._experts.warm_up import WarmUp
from skexperts._typing import Model, Table


def teach(final: Model, X: Table, y: Any, params: dict[str, Any]) -> None:
    """Let a last step that is no ensemble learn transformed rows."""
    if not isinstance(final, FrozenEstimator):
        teach_learner(final, X, y, **params)


def hold(
    final: Model, transformers: Transformers, X: Table, y: Any, params: dict[str, Any]
) -> None:
    """Hold rows back from a last step that is no ensemble; teach all after the warm-up."""
    n, weights = X.shape[0], aligned_weights(X, params.pop("sample_weight", None))
    weights = np.ones(n) if weights is None else read_weights(weights)
    labels = np.empty((n, 0)) if y is None else np.asarray(aligned(X, y, "y"))
    if (gaps := missing(labels)).any():
        raise unknown_outcome("NaN", np.argwhere(gaps)[0, 0])
    transformers.preview(X, None if y is None else labels)
    transformers.warm_up.params = transformers.warm_up.params | params
    first, rest = slice(0, transformers.n_missing), slice(transformers.n_missing, n)
    if held := transformers.hold((take(X, first), labels[first], weights[first])):
        pieces = [held]
        if rest.start < n:
            rows = transformers.learn(take(X, rest), None if y is None else labels[rest])
            pieces.append((as_table(rows), labels[rest], weights[rest]))
        teach_held(final, joined(pieces, n + len(held[1])), transformers.warm_up)


def teach_held(final: Model, piece: Piece, warm_up: WarmUp) -> None:
    """Teach the rows of the warm-up, with the parameters that came with them."""
    (X, y, weights), params, warm_up.params = piece, warm_up.params, {}
    weighted = {"sample_weight": weights} if (weights != 1).any() else {}
    teach(final, as_given(X), y if y.size else None, params | weighted)


def without_experts(final: Model, n_rows: int) -> list[tuple[str, Model]]:
    """Return steps that answer as the ensemble `final` does in a stream when no expert can."""
    alone: Any = object.__new__(type(final))
    vars(alone).update(vars(final), _expert_set=final._expert_set.asleep(), _columns=None)
    blank = FunctionTransformer(lambda X: np.zeros((n_rows, final.n_features_in_)))
    return [("blank", blank.set_output(transform="default")), ("ensemble", alone)]


def cannot_warm_up(transformers: Transformers, final: Model, stream: Stream) -> str | None:
    """Return why a stream cannot start with a warm-up, if it cannot."""
    if not isinstance(final, OnlineEnsemble):
        name = type(final).__name__
        return f"{name} needs its columns from the first row, but a step was never fitted"
    for step in () if stream.refit else transformers.steps:
        if (
            "SelectFromModel" in lineage(step)
            and hasattr(step, "partial_fit")
            and not is_fitted(step)
        ):
            return "SelectFromModel changes its columns as it learns, which no expert can follow"
    return None
