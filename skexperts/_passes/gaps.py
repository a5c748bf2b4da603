"""A partial_fit that scalers survive.

They ignore a gap only if its column has a value in the same call. Otherwise, as with any gap in a
single row, that feature's statistics become NaN for good.
"""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import clone
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler

from skexperts._data.frames.tables import parse_table, with_columns
from skexperts._typing import Bools, Model, Table


def learn_rows(step: Model, X: Table, y: Any = None) -> None:
    """Call ``step.partial_fit``. A scaler leaves a feature unscaled until it has seen a value."""
    neutral = _neutral(step)
    if not neutral:
        step.partial_fit(X, y)
        return
    X = X if hasattr(X, "shape") else np.asarray(X)
    blank, unseen = _blank_columns(X), _unseen(step)
    if not (blank.any() or unseen.any()):
        step.partial_fit(X, y)
        return

    X = _filled(X, blank)
    before = {name: np.copy(getattr(step, name, value)) for name, value in neutral.items()}
    with np.errstate(invalid="ignore", divide="ignore"):
        step.partial_fit(X, y)
    newcomers = clone(step).partial_fit(X, y) if (unseen & ~blank).any() else step
    for name, value in neutral.items():
        if (after := getattr(step, name)) is not None:
            kept = np.where(unseen, value, before[name])
            learned = np.where(unseen, getattr(newcomers, name), after)
            setattr(step, name, np.where(blank, kept, learned))
    if np.ndim(step.n_samples_seen_) and np.ptp(step.n_samples_seen_) == 0:
        step.n_samples_seen_ = step.n_samples_seen_[0]


def _neutral(step: Model) -> dict[str, float]:
    """Return what a scaler holds for each feature, with the values for one never seen."""
    if isinstance(step, StandardScaler):
        return {"n_samples_seen_": 0, "mean_": 0.0, "var_": 0.0, "scale_": 1.0}
    if isinstance(step, MinMaxScaler):
        unknown = dict.fromkeys(("data_min_", "data_max_", "data_range_"), np.nan)
        return unknown | {"scale_": 1.0, "min_": 0.0}
    return {"max_abs_": np.nan, "scale_": 1.0} if isinstance(step, MaxAbsScaler) else {}


def _unseen(step: Model) -> Bools:
    """Mark the features of which a fitted scaler has seen nothing but gaps."""
    extreme = getattr(step, "data_max_", getattr(step, "max_abs_", 0.0))
    return np.asarray(np.isnan(extreme) | (getattr(step, "n_samples_seen_", 1) == 0))


def _blank_columns(X: Table) -> Bools:
    if sparse.issparse(X):
        X = X.tocsr()
        return np.asarray(np.bincount(X.indices[np.isnan(X.data)], None, X.shape[1]) == X.shape[0])
    values, text = parse_table(X)
    return np.asarray((np.isnan(values) & ~text).all(axis=0))


def _filled(X: Table, columns: Bools) -> Table:
    """Return a copy of `X` with ones in these columns."""
    if sparse.issparse(X):
        X = X.tocsr(copy=True)
        X.data[columns[X.indices]] = 1.0
        return X
    return with_columns(X, dict.fromkeys(np.flatnonzero(columns).tolist(), 1.0))
