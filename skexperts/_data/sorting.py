"""Tells from the outcomes what the order of a table's rows means."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats

from skexperts._data.frames.containers import column_at
from skexperts._data.frames.tables import as_array
from skexperts._data.stream import Stream
from skexperts._typing import Floats, Ints

FEWEST_ROWS = 30  # fewer may well be in any order by chance
_MOST_COLUMNS = 10  # of outputs or classes, so that thousands cost no more
_LONGEST_LAG = 1000  # rows; series that take turns are alike at the lag of their number
_STANDARD_ERRORS = 3.0  # at lag 1, so that shuffled rows hardly ever pass for alike


def neighbours_are_alike(y: Floats) -> bool:
    """Tell whether the ranks of some column of `y` are autocorrelated, as in time or in groups."""
    ranks = stats.rankdata(y[:, :_MOST_COLUMNS], axis=0)
    ranks -= ranks.mean(axis=0)
    n = len(ranks)
    spectrum = np.abs(np.fft.rfft(ranks, 2 * n, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)
    lags = np.arange(1, min(n // 2, _LONGEST_LAG) + 1)
    # The bar rises with the lag, so that shuffled rows seldom pass at any of them.
    chance = np.sqrt((_STANDARD_ERRORS**2 + 2 * np.log(lags)) / n)
    return bool((covariances[lags] > np.outer(chance, covariances[0])).any())


def is_sorted_by_target(stream: Stream, y: NDArray[Any], exceptions: float = 0.0) -> bool:
    """Tell whether a column of `y` only rises or falls, and no date or count explains that.

    `exceptions` is the share of its steps that may go the other way.
    """
    is_sorted = any(_monotonic(column, exceptions) for column in y.T)
    return is_sorted and not _has_a_clock(stream)


def has_blocks(labels: Ints) -> bool:
    """Tell whether labels are sorted, or are mixed apart from a long run, as resamplers append."""
    n, counts = len(labels), np.bincount(labels)
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    lengths, n_classes = np.diff(starts, append=n), np.count_nonzero(counts)
    if len(starts) < 2 * n_classes:
        return bool(n - counts.max() >= 5 and 2 * len(starts) <= n)
    long = lengths >= max(0.03 * n, 15)
    rest = labels[~long.repeat(lengths)]
    if len(rest) < FEWEST_ROWS:
        return False
    # In a time series labels persist everywhere, and long runs are nothing special.
    switches_by_chance = 1 - np.sum((np.bincount(rest) / len(rest)) ** 2)
    mixed = np.mean(rest[1:] != rest[:-1]) > 0.75 * switches_by_chance
    shares = (counts[labels[starts]] - lengths + 1) / (n - lengths + 2)  # outside each run
    return bool(mixed and (n * shares[long] ** lengths[long] < 1e-9).any())


def _monotonic(values: NDArray[Any], exceptions: float = 0.0) -> bool:
    """Tell whether numbers or dates change, and in one direction but for a share of exceptions."""
    try:
        rises = np.count_nonzero(values[1:] > values[:-1])
        falls = np.count_nonzero(values[1:] < values[:-1])
    except (TypeError, ValueError):
        return False
    return bool(rises != falls and min(rises, falls) <= exceptions * (rises + falls))


def _has_a_clock(stream: Stream) -> bool:
    """Tell whether something that counts, other than the target, explains the order of the rows."""
    X = stream.X
    if sparse.issparse(X):
        return False
    dated = [] if stream.dates is None else [stream.dates.values]
    columns = map(as_array, [*dated, *(column_at(X, j) for j in range(X.shape[1]))])
    return any(_monotonic(values) and 2 * len(set(values)) > len(values) for values in columns)
