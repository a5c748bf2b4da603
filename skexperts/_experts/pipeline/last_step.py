"""Trains a pipeline whose last step is a plain learner, and none of our ensembles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator

from skexperts._data.frames.tables import as_given, as_table
from skexperts._data.frames.window import Piece
from skexperts._data.outcomes import aligned, aligned_weights, read_weights, require_labels
from skexperts._experts.pipeline.shared import SharedPreprocessing
from skexperts._experts.pipeline.warm_up import WarmUp
from skexperts._experts.sklearn.repairs import teach_learner
from skexperts._typing import Model, Table


def partial_fit_behind(
    transformers: SharedPreprocessing,
    final: Model,
    X: Table,
    y: ArrayLike | None,
    params: dict[str, Any],
) -> None:
    """Let the transformers learn the rows, and then `final`, which also gets the `params`.

    During the warm-up the rows are held back, and `final` learns them all at its end. After an
    error the transformers and their warm-up are as they were.
    """
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    saved = transformers.saved()
    try:
        if transformers.warms_up(n_rows):
            _warm_up(transformers, final, as_table(X), y, dict(params))
        else:
            _teach(final, transformers.learn(X, y), y, params)
    except Exception:
        transformers.restore(saved)
        raise


def finish_warm_up(transformers: SharedPreprocessing, final: Model) -> None:
    """End the warm-up now: fit the transformers on the rows that are held, and teach `final`."""
    _teach_held(final, transformers.finish(), transformers.warm_up)


def _warm_up(
    transformers: SharedPreprocessing,
    final: Model,
    X: Table,
    y: ArrayLike | None,
    params: dict[str, Any],
) -> None:
    """Check the rows and hold them back. If they complete the warm-up, teach all."""
    weights = aligned_weights(X, params.pop("sample_weight", None))
    weights = np.ones(X.shape[0]) if weights is None else read_weights(weights)
    labels = np.empty((X.shape[0], 0)) if y is None else np.asarray(aligned(X, y, "y"))
    require_labels(labels)
    transformers.preview(X, None if y is None else labels)
    warm_up = transformers.warm_up
    warm_up.params = warm_up.params | params
    released = transformers.take_in((X, labels, weights))
    if released is not None:
        _teach_held(final, released, warm_up)


def _teach_held(final: Model, piece: Piece, warm_up: WarmUp) -> None:
    """Teach the transformed rows of the warm-up, with the parameters that came with them."""
    X, y, weights = piece
    params = warm_up.params
    warm_up.params = {}
    if (weights != 1).any():
        params = params | {"sample_weight": weights}
    _teach(final, as_given(X), y if y.size else None, params)


def _teach(final: Model, X: Table, y: ArrayLike | None, params: dict[str, Any]) -> None:
    if not isinstance(final, FrozenEstimator):
        teach_learner(final, X, y, **params)
