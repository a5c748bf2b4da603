"""Warnings for those who take one pass over a table for a batch fit.

They are plain UserWarnings: no expert has failed, and the rows may be just what was meant.
"""

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import as_array, missing, take
from skexperts._data.sorting import FEWEST_ROWS, has_blocks, is_sorted_by_target
from skexperts._data.stream import Stream
from skexperts._experts.river.inspection import is_river
from skexperts._experts.task import Task
from skexperts._mixing.mixer import Mixer
from skexperts._online.call import Recorder
from skexperts._online.fitting.training import learners_and_mixer
from skexperts._online.outcomes import outcomes
from skexperts._online.runner import Runner
from skexperts._typing import Floats, Table, Warn
from skexperts._warnings import warn_user

MOST_ROWS = 2000  # of the last predictions, to judge by; all would make memory grow
_HARDLY_BETTER = 0.9  # times the loss of the mean; a model that does better is left in peace


def warn_of_one_pass(stream: Stream, recorder: Recorder, runner: Runner, prefit: bool) -> None:
    """Warn if the rows that were just learned were sorted, or else if the model did poorly.

    `recorder` has the mixes of the last rows.
    """
    if len(stream) < FEWEST_ROWS:
        return
    source, mixer = learners_and_mixer(runner)
    experts, task = source.expert_set.experts, runner.task
    if mixer.as_fitted and not any(expert.learns_online for expert in experts):
        return  # nothing has depended on the order
    y = as_array(stream.y)
    if mixer.classifies:
        is_sorted = has_blocks(task.columns(y[~missing(y)]))
    else:
        is_sorted = is_sorted_by_target(stream, y.reshape(len(y), -1))
    # A model that River trains gets one pass anyway, and a trained one has had its epochs.
    would_gain = not prefit and any(e.learns_online and not is_river(e.model) for e in experts)
    if is_sorted:
        remedy = "shuffle them" if prefit else "pass cv=5, or shuffle them"
        how = "class, or hold a block of one class" if mixer.classifies else "their target"
        message = (
            f"The rows are sorted by {how}. fit learns them in order, so the model suits the last "
            f"ones. Unless this is their order in time, {remedy}."
        )
    elif would_gain and _did_poorly(stream, recorder.mixed.values, mixer, task):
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
    if len(labels) >= FEWEST_ROWS and has_blocks(np.unique(labels, return_inverse=True)[1]):
        warn(
            "The rows are sorted by class, or hold a block of one class. They are learned in "
            "order, so calibration will expect more of the last one. Unless this is their order "
            "in time, shuffle them."
        )


def _all_alike(X: Table) -> bool:
    """Tell whether the features are constant, so that a level is all there is to learn."""
    if sparse.issparse(X):
        return not (X[1:] != X[:-1]).nnz
    rows = np.asarray(take(X, slice(None, None, -(-X.shape[0] // FEWEST_ROWS))))
    return len({repr(row) for row in rows.tolist()}) == 1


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
