"""Notices that the same rows come again and again, in any order and in calls of any size."""

import bisect
import functools
import math
import operator
import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import all_finite, as_array, column, is_pandas, take
from skexperts._storage import Part
from skexperts._typing import Floats, Table

_SAMPLE = 64  # distinct rows; a model's size must not grow with its rows
_ENOUGH = 16  # of those that have come equally often; fewer do so by chance
_CHUNK = 4096  # rows, as a frame may take much more memory as an array

_WARNING = (
    "The same rows have come again, as in training for several epochs. The experts are now scored "
    "on rows that they have learned, so the weight goes to the one that overfits most. Pass each "
    "row once. For several epochs, use fit with cv=5 and set them in each expert, as by max_iter."
)


@dataclass(frozen=True)
class EpochWatch(Part, kind="epoch watch"):
    """Counts the rows with the smallest hashes, which are a random sample of the distinct rows.

    Rows that repeat by chance have all sorts of counts. After an epoch, many have the same.
    """

    counts: tuple[tuple[float, float], ...] = ()  # by rising hash; floats, whose pickles never grow
    is_over: bool = False

    @classmethod
    def of(cls, X: Table, y: Floats) -> "EpochWatch":
        """Return the watch after a table that was fitted as a whole. Its twins count once."""
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(y), _CHUNK)]
        found = (_hashes(take(X, rows), y[rows], math.inf) for rows in chunks)
        hashes = {value for its in found for value, _ in its}
        return cls(tuple((float(value), 1.0) for value in sorted(hashes)[:_SAMPLE]))

    def after(self, X: Table, y: Floats) -> tuple["EpochWatch", str | None]:
        """Return the watch after these rows, and a warning if one is due."""
        if self.is_over or not len(y):
            return self, None
        largest = self.counts[-1][0] if len(self.counts) == _SAMPLE else math.inf
        hashes = _hashes(X, y, largest)
        if not hashes:
            return self, None
        counts = list(self.counts)
        for value, n_times in hashes:
            j = bisect.bisect(counts, (value,))
            if j < len(counts) and counts[j][0] == value:
                counts[j] = counts[j][0], counts[j][1] + n_times
            else:
                counts.insert(j, (float(value), float(n_times)))
        sample = tuple(counts[:_SAMPLE])
        if max(map(operator.itemgetter(1), sample)) == 1:
            return EpochWatch(sample), None
        n_rows = Counter(count for _, count in sample)
        for count, n in n_rows.items():
            if count > 1 and n >= max(_ENOUGH, 4 * (n_rows[count - 1] + n_rows[count + 1])):
                return EpochWatch(sample, is_over=True), _WARNING
        return EpochWatch(sample), None


def _hashes(X: Table, y: Floats, largest: float) -> list[tuple[int, int]]:
    """Return the rows' smallest 32-bit hashes up to `largest`, each with how often it occurs."""
    cells = _numbers(X)
    if len(y) == 1 and isinstance(cells, np.ndarray):
        # NumPy would add a quarter to such a call. Epochs are cut alike, so the hashes may differ.
        checksum = zlib.crc32(cells.tobytes() + y.tobytes())
        return [(checksum, 1)] if checksum <= largest else []
    # In a sum with random factors, the middle digits are random, and rounding does not reach them.
    hashes = (_random_sums(cells, y).astype(float).view(np.int64) >> 16) & 0xFFFF_FFFF
    distinct, n_times = np.unique(hashes[hashes <= largest], return_counts=True)
    return list(zip(distinct[:_SAMPLE].tolist(), n_times[:_SAMPLE].tolist(), strict=True))


@np.errstate(all="ignore")
def _random_sums(cells: Table, y: Floats) -> Floats:
    of_cells, of_outcomes = _factors(cells.shape[1], y.shape[1])
    if sparse.issparse(cells):
        return np.asarray(cells @ of_cells + y @ of_outcomes)
    sums = np.vecdot(cells, of_cells)  # `@` would wake BLAS's threads
    if not all_finite(sums):
        sums = np.vecdot(np.nan_to_num(cells), of_cells)
    return np.asarray(sums + np.vecdot(y, of_outcomes))


def _numbers(X: Table) -> Table:
    """Return the columns of numbers. In a table without any, checksums stand for the cells."""
    cells = X
    if is_pandas(X):
        numeric = X if len(X) == 1 else X.select_dtypes(["number", "bool"])  # slow for one row
        cells = (numeric if numeric.shape[1] else X).to_numpy()
    if (isinstance(cells, np.ndarray) or sparse.issparse(cells)) and cells.dtype.kind in "fiub":
        return cells
    columns = [as_array(column(X, j)) for j in range(X.shape[1])]
    if numbers := [values for values in columns if values.dtype.kind in "fiub"]:
        return np.column_stack(numbers)
    texts = [[str(cell).encode(errors="replace") for cell in values] for values in columns]
    return np.transpose([[*map(zlib.crc32, its)] for its in texts])


@functools.lru_cache(maxsize=4)
def _factors(n_columns: int, width: int) -> tuple[Floats, Floats]:
    rng = np.random.default_rng(0)
    return rng.normal(size=n_columns), rng.normal(size=width)
