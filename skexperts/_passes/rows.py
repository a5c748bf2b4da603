"""Rows as compiled code reads them, and the checks that keep it inside its arrays."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import is_sparse_frame, numbers
from skexperts._engine.jit import contiguous, jitable, kernel
from skexperts._typing import Floats, Ints, Model, Table

_DENSE = np.empty(0, dtype=np.intp)
_NO_OUTCOMES = np.empty((0, 1)), np.empty(0)
_MALFORMED, _GAP, _DISORDER, _NO_OUTCOME = range(1, 5)
_MESSAGES = {
    _MALFORMED: "X is malformed: its indices or indptr do not match its shape.",
    _DISORDER: "The schedule is out of order.",
    _NO_OUTCOME: "Each update needs a finite outcome and a finite weight.",
}


class Rows(NamedTuple):
    """Floats in CSR form. Dense rows have no `indptr`, and share one row of `indices`."""

    data: Floats
    indices: Ints
    indptr: Ints
    n_rows: int
    width: int

    @classmethod
    def of(cls, X: Table) -> "Rows":
        """Pack an array, a frame or a sparse matrix."""
        if type(X) is not np.ndarray and is_sparse_frame(X):
            X = X.sparse.to_coo()
        if type(X) is np.ndarray or not sparse.issparse(X):
            return cls(contiguous(numbers(X, "X")).ravel(), np.arange(X.shape[1]), _DENSE, *X.shape)
        X = X.tocsr()
        rows = cls(
            contiguous(X.data), X.indices.astype(np.intp), X.indptr.astype(np.intp), *X.shape
        )
        # SciPy, too, trusts the indices.
        if _first_fault.run((rows, rows, _DENSE, 0, True, *_NO_OUTCOMES)) == _MALFORMED:
            raise ValueError(_MESSAGES[_MALFORMED])
        if X.has_canonical_format:
            return rows
        X = X.copy()
        X.sum_duplicates()
        return cls.of(X)

    @property
    def is_sparse(self) -> bool:
        """Whether zeros are left out."""
        return len(self.indptr) > 0

    def unpack(self, like: Table) -> Table:
        """Return an array, or a sparse matrix of the same kind as `like`."""
        if not self.is_sparse:
            return self.data.reshape(self.n_rows, self.width)
        like = like if sparse.issparse(like) else sparse.csr_array((1, 1))
        kind = like.indices.dtype
        parts = self.data, self.indices.astype(kind), self.indptr.astype(kind)
        return type(like)(parts, shape=(self.n_rows, self.width))


@jitable
def span(rows: Rows, i: int) -> tuple[int, int, int]:
    """Return where row `i` starts in `data` and in `indices`, and its length."""
    if len(rows.indptr):
        return rows.indptr[i], rows.indptr[i], rows.indptr[i + 1] - rows.indptr[i]
    return i * rows.width, 0, rows.width


@jitable
def update_is_next(due: Ints, asked: int, taught: int, n_updates: int) -> bool:
    """Tell whether an update comes before the next forecast."""
    return bool(taught < (due[asked] if asked < len(due) else n_updates))


def fitted_array(model: Model, name: str, shape: tuple[int, ...]) -> Floats:
    """Return a view of a fitted attribute, which anyone may have replaced."""
    values = np.asarray(getattr(model, name, ()), np.float64, "C")
    try:
        return (values if values.flags.carray else values.copy()).reshape(shape)
    except ValueError:
        raise ValueError(
            f"These rows need {math.prod(shape)} values in {type(model).__name__}.{name}, but it "
            f"has {values.size}. Has the number of features changed?"
        ) from None


def check_rows(
    ask: Rows,
    teach: Rows,
    due: Ints,
    n_updates: int,
    allow_gaps: bool = False,
    outcomes: tuple[Floats, Floats] = _NO_OUTCOMES,
) -> None:
    """Refuse rows, schedules, and outcomes with their weights, that a pass cannot follow."""
    if ask is not teach and (ask.width, ask.is_sparse) != (teach.width, teach.is_sparse):
        raise ValueError(
            "The rows to forecast and to learn must be alike in width and sparsity; they have "
            f"{ask.width} and {teach.width} features."
        )
    is_contiguous = contiguous(due, np.intp) is due
    if not is_contiguous or due.shape != (ask.n_rows,) or not 0 <= n_updates <= teach.n_rows:
        raise ValueError("The schedule does not match the rows.")
    fault = _first_fault.run((ask, teach, due, n_updates, allow_gaps, *outcomes))
    if fault == _GAP:
        raise ValueError(f"Input X contains {'' if allow_gaps else 'NaN or '}infinity.")
    if fault:
        raise ValueError(_MESSAGES[fault])


@kernel(seconds_to_compile=1, seconds_per_cell=2e-7)
def _first_fault(
    ask: Rows, teach: Rows, due: Ints, n_updates: int, allow_gaps: bool, y: Floats, weights: Floats
) -> int:
    """Return the first kind of fault, or 0. Raising in compiled code would leak the arrays."""
    if not (_is_well_formed(ask) and _is_well_formed(teach)):
        return _MALFORMED
    is_finite = True
    for data in (ask.data, teach.data):
        for value in data:
            is_finite &= math.isfinite(value) or (allow_gaps and math.isnan(value))
    if not is_finite:
        return _GAP
    earlier = 0
    for n_due in due:
        if not earlier <= n_due <= n_updates:
            return _DISORDER
        earlier = n_due
    for j in range(len(y)):
        is_finite &= math.isfinite(weights[j])
        for c in range(y.shape[1]):
            is_finite &= math.isfinite(y[j, c])
    return 0 if is_finite else _NO_OUTCOME


@jitable
def _is_well_formed(rows: Rows) -> bool:
    data, indices, indptr, n_rows, width = rows
    if len(indptr):
        sound = len(indptr) == n_rows + 1 and indptr[0] == 0
        sound &= indptr[-1] <= len(data) == len(indices)
    else:
        sound = len(data) == n_rows * width and len(indices) == width
    for i in range(1, len(indptr)):
        sound &= indptr[i - 1] <= indptr[i]
    for feature in indices:
        sound &= 0 <= feature < width
    return bool(sound)
