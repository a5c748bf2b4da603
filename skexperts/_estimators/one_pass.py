"""Warnings for those who take one pass over a table for a batch fit.

They are plain UserWarnings: no expert has failed, and the rows may be just what was meant.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skexperts._data.containers import column_at
from skexperts._data.stream import Stream
from skexperts._data.tables import as_array, missing, take
from skexperts._experts.batch import Task
from skexperts._experts.river_models import is_river
from skexperts._mixing.mixer import Mixer
from skexperts._online.outcomes import outcomes
from skexperts._online.runner import Runner
from skexperts._online.training import parts_of
from skexperts._typing import Floats, Ints, Table, Warn
from skexperts._warnings import warn_user

MOST_ROWS = 2000  # of the last predictions, to judge by
_FEWEST = 30
_HARDLY_BETTER = 0.9  # times the loss of the mean


def warn_of_one_pass(stream: Stream, predicted: Floats, runner: Runner, prefit: bool) -> None:
    """Warn if the rows that were just learned were sorted, or else if the model did poorly.

    `predicted` has the mixes of the last rows.
    """
    if len(stream) < _FEWEST:
        return
    source, mixer = parts_of(runner)
    experts, task = source.expert_set.experts, runner.task
    y = as_array(stream.y)
    if mixer.classifies:
        is_sorted = _in_blocks(task.columns(y[~missing(y)]))
    else:
        is_sorted = any(map(_monotonic, y.reshape(len(y), -1).T)) and not _has_a_clock(stream)
    # A model that River trains gets one pass anyway, and a trained one has had its epochs.
    would_gain = not prefit and any(e.learns_online and not is_river(e.model) for e in experts)
    if is_sorted:
        remedy = "shuffle them" if prefit else "pass cv=5, or shuffle them"
        how = "class, or hold a block of one class" if mixer.classifies else "their target"
        message = (
            f"The rows are sorted by {how}. fit learns them in order, so the model suits the last "
            f"ones. Unless this is their order in time, {remedy}."
        )
    elif would_gain and _did_poorly(stream, predicted, mixer, task):
        baseline = "the shares of the classes" if mixer.classifies else "the mean of y"
        message = (
            f"After one pass over the rows, the ensemble is hardly better than {baseline}. Pass "
            "cv=5 (for rows in time order, a TimeSeriesSplit), so that each expert is trained by "
            "its own fit, and check that the features are scaled."
        )
    else:
        return
    if not _all_alike(stream.X):
        warn_user(message)


def warn_of_sorted_classes(stream: Stream, warn: Warn) -> None:
    """Warn if rows of probabilities that are about to be calibrated are sorted by class."""
    y = as_array([] if stream.y is None else stream.y)
    labels = y[~missing(y)]
    if len(labels) >= _FEWEST and _in_blocks(np.unique(labels, return_inverse=True)[1]):
        warn(
            "The rows are sorted by class, or hold a block of one class. They are learned in "
            "order, so calibration will expect more of the last one. Unless this is their order "
            "in time, shuffle them."
        )


def _all_alike(X: Table) -> bool:
    """Tell whether the features are constant, so that a level is all there is to learn."""
    if sparse.issparse(X):
        return not (X[1:] != X[:-1]).nnz
    rows = np.asarray(take(X, slice(None, None, -(-X.shape[0] // _FEWEST))))
    return len({repr(row) for row in rows.tolist()}) == 1


def _monotonic(values: NDArray[Any]) -> bool:
    """Tell whether numbers or dates change, and only ever in one direction."""
    try:
        rises, falls = (values[1:] > values[:-1]).any(), (values[1:] < values[:-1]).any()
    except (TypeError, ValueError):
        return False
    return bool(rises != falls)


def _has_a_clock(stream: Stream) -> bool:
    """Tell whether something that counts, other than the target, explains the order of the rows."""
    X = stream.X
    if sparse.issparse(X):
        return False
    dated = [] if stream.dates is None else [stream.dates.values]
    columns = map(as_array, [*dated, *(column_at(X, j) for j in range(X.shape[1]))])
    return any(_monotonic(values) and 2 * len(set(values)) > len(values) for values in columns)


def _in_blocks(labels: Ints) -> bool:
    """Tell whether labels are sorted, or are mixed apart from a long run, as resamplers append."""
    n, counts = len(labels), np.bincount(labels)
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    lengths, n_classes = np.diff(starts, append=n), np.count_nonzero(counts)
    if len(starts) < 2 * n_classes:
        return bool(n - counts.max() >= 5 and 2 * len(starts) <= n)
    long = lengths >= max(0.03 * n, 15)
    rest = labels[~long.repeat(lengths)]
    if len(rest) < _FEWEST:
        return False
    # In a time series labels persist everywhere, and long runs are nothing special.
    switches_by_chance = 1 - np.sum((np.bincount(rest) / len(rest)) ** 2)
    mixed = np.mean(rest[1:] != rest[:-1]) > 0.75 * switches_by_chance
    shares = (counts[labels[starts]] - lengths + 1) / (n - lengths + 2)  # outside each run
    return bool(mixed and (n * shares[long] ** lengths[long] < 1e-9).any())


def _did_poorly(stream: Stream, predicted: Floats, mixer: Mixer, task: Task) -> bool:
    """Tell whether the last predictions, of at most half the rows, hardly beat the mean."""
    n = min(len(stream) // 2, len(predicted))
    rows = slice(len(stream) - n, len(stream))
    given = stream.weights(rows)
    weights = np.ones(n) if given is None else given
    y = outcomes(stream, task, rows)[weights > 0]
    predicted = predicted[-n:][weights > 0]
    weights = weights[weights > 0]
    mean = np.tile(mixer.mean, (len(y), 1))
    with np.errstate(all="ignore"):
        ours, theirs = (weights @ mixer.losses(y, values) for values in (predicted, mean))
    if not 0 < _HARDLY_BETTER * theirs < ours or (y == y[0]).all():
        return False
    if not mixer.classifies:
        return True
    # Experts that give bare labels have a high loss even where they are mostly right.
    ours, theirs = (weights @ (p.argmax(axis=1) != y.argmax(axis=1)) for p in (predicted, mean))
    return bool(ours > _HARDLY_BETTER * theirs)
