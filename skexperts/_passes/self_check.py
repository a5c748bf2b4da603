"""Trains a few rows through the installed scikit-learn and a compiled pass, and compares."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn import clone
from sklearn.base import is_classifier

from skexperts._passes.gaps import learn_rows
from skexperts._passes.learners import PackedBatch, learner_pass
from skexperts._passes.rows import Rows
from skexperts._passes.scalers import run_scaler
from skexperts._typing import Floats, Model, Table

_N = 9  # rows: enough to reach every term, and few enough to run uncompiled
_DUE = np.arange(_N - 1)
_NUMBERS = {"alpha": 0.3, "l1_ratio": 0.4, "eta0": 0.2, "power_t": 0.4, "epsilon": 0.6}


def learner_agrees(
    model: Model, width: int, is_sparse: bool, average: bool, class_weight: bool
) -> bool:
    """Try a new `model`, with numeric settings and weights that leave no term out."""
    numbers = _NUMBERS | {"average": 3 if average else False}
    settings = numbers | {"class_weight": {0: 0.7, 1: 1.6} if class_weight else None}
    model.set_params(**{name: settings[name] for name in settings.keys() & model.get_params()})
    X, weights = _trial_rows(is_sparse, with_gaps=False), np.linspace(0.5, 2.0, _N)
    if is_classifier(model):
        targets: Any = np.arange(_N) % width
        y, extra = np.eye(width)[targets], {"classes": np.arange(width)}
    else:
        y, extra = 3 * np.sin(np.arange(_N * width)).reshape(_N, width), {}
        targets = y if width > 1 else y[:, 0]

    def learn(learner: Model, t: int) -> Model:
        one = slice(t, t + 1)
        learner.partial_fit(X[one], targets[one], sample_weight=weights[one], **extra)
        return learner  # MultiOutputRegressor.partial_fit does not

    ours, theirs, rest = learn(clone(model), 0), learn(model, 0), Rows.of(X[1:])
    batch = PackedBatch.of(rest, rest, _DUE, y[1:], weights[1:])
    forecasts, _ = learner_pass(ours, rest).run(batch)
    for t in range(1, _N):
        if not _same(forecasts[t - 1], _forecast(theirs, X[t : t + 1])):
            return False
        learn(theirs, t)
    return _same_state(ours, theirs)


def _forecast(model: Model, x: Table) -> Any:
    if hasattr(model, "predict_proba"):
        return model.predict_proba(x)
    return model.classes_ == model.predict(x) if is_classifier(model) else model.predict(x)


def scaler_agrees(theirs: Model, is_sparse: bool) -> bool:
    """Try a new scaler."""
    if hasattr(theirs, "feature_range"):
        theirs.feature_range = (-0.5, 2.0)
    X, ours = _trial_rows(is_sparse, with_gaps=True), clone(theirs)
    for scaler in (ours, theirs):
        learn_rows(scaler, X[:1])
    rest = Rows.of(X[1:])
    asked, taught = (rows.unpack(X) for rows in run_scaler(ours, rest, rest, _DUE, _N - 1))
    for t in range(1, _N):
        x = X[t : t + 1]
        before = theirs.transform(x)
        learn_rows(theirs, x)
        if not (_same(asked[t - 1 : t], before) and _same(taught[t - 1 : t], theirs.transform(x))):
            return False
    return _same_state(ours, theirs)


def _trial_rows(is_sparse: bool, with_gaps: bool) -> Table:
    """Return rows of all sizes with zeros, and with a constant column."""
    X: Floats = np.random.default_rng(0).normal(size=(_N, 4)) * [0.3, 1, 3, 0] + [0, 0, 1, 0.7]
    X[1::3, 0] = X[2::4, 1] = 0.0
    if with_gaps:
        X[:2, 1] = X[5, 2] = np.nan
    else:
        X[5] = 0.0  # the rate pa1 passes over such a row
    return sparse.csr_array(X) if is_sparse else X


def _same(ours: Any, theirs: Any) -> bool:
    ours, theirs = (np.ravel(a.toarray() if sparse.issparse(a) else a) for a in (ours, theirs))
    return bool(np.allclose(ours, theirs, rtol=1e-11, atol=1e-13, equal_nan=True))


def _same_state(ours: Model, theirs: Model) -> bool:
    """Tell whether all numbers held by two estimators agree, also any that we do not update."""
    parts = (getattr(model, "estimators_", ()) for model in (ours, theirs))
    return all(map(_same_state, *parts)) and all(
        _same(getattr(ours, name), value)
        for name, value in vars(theirs).items()
        if isinstance(value, float | int | np.number | np.ndarray)
    )
