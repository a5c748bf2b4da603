"""The compiled passes of StandardScaler, MinMaxScaler and MaxAbsScaler.

Each learns a row of `teach` before it scales it. A gap is not learned, and stays a gap.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler

from skexperts._data.frames.tables import all_finite
from skexperts._engine.jit import jitable, kernel
from skexperts._passes.rows import Rows, check_rows, fitted_array, span, update_is_next
from skexperts._typing import Floats, Ints, Model

_EPS = 2.0**-52  # of a float, as in scikit-learn's test for a constant feature


@np.errstate(all="ignore")
def run_scaler(step: Model, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> tuple[Rows, Rows]:
    """Return scaled copies of the rows, and train `step` on `teach` along the way."""
    check_rows(ask, teach, due, n_updates, allow_gaps=True)
    ask, teach = Rows(ask.data.copy(), *ask[1:]), Rows(teach.data.copy(), *teach[1:])
    learned = SCALERS[type(step)](step, ask, teach, due, n_updates)
    if n_updates:
        step.__dict__.update(learned)
    return ask, teach


def _copies(step: Model, width: int, *names: str) -> list[Floats]:
    return [fitted_array(step, name, (width,)).copy() for name in names]


class Moments(NamedTuple):
    """The settings and the state of a StandardScaler."""

    with_mean: bool
    with_std: bool
    seen: Floats
    mean: Floats
    var: Floats
    scale: Floats


def _standard(step: Model, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> dict[str, Any]:
    width, counts = ask.width, np.asarray(step.n_samples_seen_)
    seen = _copies(step, width, "n_samples_seen_")[0] if counts.ndim else np.zeros(width) + counts
    (mean,) = _copies(step, width, "mean_")
    var, scale = _copies(step, width, "var_", "scale_") if step.with_std else np.ones((2, width))
    state = Moments(bool(step.with_mean), bool(step.with_std), seen, mean, var, scale)
    alike = _moments_pass.run((state, ask, teach, due, n_updates))
    if not all_finite(var) and np.isinf(var).any():
        raise ValueError("A value of X is too large for the variance of a StandardScaler.")
    counts = seen.astype(counts.dtype)
    learned = {"n_samples_seen_": counts[0] if alike else counts, "mean_": mean}
    return learned | {"var_": var, "scale_": scale} if step.with_std else learned


def _cells_of_moments(_: Moments, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> float:
    """Count the full width for each update, also of sparse rows."""
    return len(ask.data) + n_updates * teach.width


@kernel(seconds_to_compile=2, seconds_per_cell=3e-6, count_cells=_cells_of_moments)
def _moments_pass(state: Moments, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> bool:
    """Scale the rows in place. Tell whether all features have been seen equally often."""
    asked = taught = 0
    for _ in range(len(due) + n_updates):
        learning = update_is_next(due, asked, taught, n_updates)
        rows = teach if learning else ask
        start, first, n = span(rows, taught if learning else asked)
        x, features = rows.data[start : start + n], rows.indices[first : first + n]
        j = 0
        for f in range(len(state.mean) if learning else 0):  # zeros move the moments too
            stored = j < len(x) and features[j] == f
            _add_to_moments(state, f, x[j] if stored else 0.0)
            j += stored
        for j in range(len(x)):
            centre = state.mean[features[j]] if state.with_mean else 0.0
            x[j] = (x[j] - centre) / state.scale[features[j]]
        taught += learning
        asked += not learning
    alike = True
    for seen in state.seen:
        alike &= seen == state.seen[0]
    return alike


@jitable
def _add_to_moments(state: Moments, f: int, value: float) -> None:
    if math.isnan(value):
        return
    seen, total = state.seen[f], state.seen[f] + 1.0
    mean, var = value, 0.0
    if seen > 0.0:
        old_sum = state.mean[f] * seen
        surprise = old_sum / seen - value
        mean = (old_sum + value) / total
        var = (state.var[f] * seen + seen / total * (surprise * surprise)) / total
    noise = total * mean * _EPS
    constant = var <= total * _EPS * var + noise * noise
    state.seen[f], state.mean[f], state.var[f] = total, mean, var
    state.scale[f] = np.sqrt(var) if state.with_std and not constant else 1.0


class Extremes(NamedTuple):
    """The settings and the state of a MinMaxScaler, or else of a MaxAbsScaler."""

    min_max: bool
    clip: bool
    bottom: float
    top: float
    highest: Floats  # NaN until the feature is seen
    scale: Floats
    lowest: Floats = np.empty(0)
    offset: Floats = np.empty(0)


def _min_max(step: Model, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> dict[str, Any]:
    names = "data_max_", "scale_", "data_min_", "min_"
    arrays, (bottom, top) = _copies(step, ask.width, *names), step.feature_range
    state = Extremes(True, bool(step.clip), float(bottom), float(top), *arrays)
    _extremes_pass.run((state, ask, teach, due, n_updates))
    return {
        **dict(zip(names, arrays, strict=True)),
        "data_range_": state.highest - state.lowest,
        "n_samples_seen_": step.n_samples_seen_ + n_updates,
    }


def _max_abs(step: Model, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> dict[str, Any]:
    clip = bool(getattr(step, "clip", False))  # older versions of scikit-learn have none
    state = Extremes(False, clip, -1.0, 1.0, *_copies(step, ask.width, "max_abs_", "scale_"))
    _extremes_pass.run((state, ask, teach, due, n_updates))
    seen = step.n_samples_seen_ + n_updates
    return {"max_abs_": state.highest, "scale_": state.scale, "n_samples_seen_": seen}


@kernel(seconds_to_compile=2, seconds_per_cell=3e-6)
def _extremes_pass(state: Extremes, ask: Rows, teach: Rows, due: Ints, n_updates: int) -> None:
    """Scale the rows in place."""
    asked = taught = 0
    for _ in range(len(due) + n_updates):
        learning = update_is_next(due, asked, taught, n_updates)
        rows = teach if learning else ask
        start, first, n = span(rows, taught if learning else asked)
        for j in range(n):
            value, f = rows.data[start + j], rows.indices[first + j]
            if learning and not math.isnan(value):
                _add_to_extremes(state, f, value)
            if state.min_max:
                value = value * state.scale[f] + state.offset[f]
            elif len(rows.indptr):  # as in scikit-learn, sparse rows round differently
                value *= 1.0 / state.scale[f]
            else:
                value /= state.scale[f]
            if state.clip and (value < state.bottom or value > state.top):
                value = state.top if value > state.top else state.bottom
            rows.data[start + j] = value
        taught += learning
        asked += not learning


@jitable
def _add_to_extremes(state: Extremes, f: int, value: float) -> None:
    state.highest[f] = np.fmax(state.highest[f], value if state.min_max else abs(value))
    size = state.highest[f]
    if state.min_max:
        state.lowest[f] = np.fmin(state.lowest[f], value)
        size -= state.lowest[f]
    state.scale[f] = 1.0 if size < 10.0 * _EPS else size
    if state.min_max:
        state.scale[f] = (state.top - state.bottom) / state.scale[f]
        state.offset[f] = state.bottom - state.lowest[f] * state.scale[f]


SCALERS = {StandardScaler: _standard, MinMaxScaler: _min_max, MaxAbsScaler: _max_abs}
