"""Rows as compiled code reads them, and the checks that keep it inside its arrays."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from skexperts._data.tables import all_finite, is_sparse_frame, numbers
from skexperts._engine.jit import compiled, jitable, plain, sized_by
from skexperts._engine.policy import Workload
from skexperts._typing import Floats, Ints, Model, Table

_DENSE = np.empty(0, dtype=np.intp)
_MALFORMED = "X is malformed: its indices or indptr do not match its shape."

# A NamedTuple as a plain one, ``named[:]``. Numba takes that from Python in a quarter of the time.
Fields: TypeAlias = tuple[Any, ...]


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
            return cls(plain(numbers(X, "X")).ravel(), np.arange(X.shape[1]), _DENSE, *X.shape)
        X = X.tocsr()
        rows = cls(plain(X.data), X.indices.astype(np.intp), X.indptr.astype(np.intp), *X.shape)
        if not compiled(_is_well_formed)(rows[:]):  # SciPy, too, trusts the indices
            raise ValueError(_MALFORMED)
        if X.has_canonical_format:
            return rows
        X = X.copy()
        X.sum_duplicates()
        return cls.of(X)

    @property
    def is_sparse(self) -> bool:
        """Whether zeros are left out."""
        return len(self.indptr) > 0

    def not_finite(self) -> Ints:
        """Return the numbers of the rows that hold NaN or infinity."""
        if all_finite(self.data):
            return np.empty(0, dtype=np.intp)
        cells = np.flatnonzero(~np.isfinite(self.data))
        if self.is_sparse:
            return np.unique(self.indptr.searchsorted(cells, "right") - 1)
        return np.unique(cells // self.width)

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


def fitted(model: Model, name: str, shape: tuple[int, ...]) -> Floats:
    """Return a view of a fitted attribute, which anyone may have replaced."""
    values = np.asarray(getattr(model, name, ()), np.float64, "C")
    try:
        return (values if values.flags.carray else values.copy()).reshape(shape)
    except ValueError:
        raise ValueError(
            f"These rows need {math.prod(shape)} values in {type(model).__name__}.{name}, but it "
            f"has {values.size}. Has the number of features changed?"
        ) from None


def check(ask: Rows, teach: Rows, due: Ints, n_updates: int, allow_gaps: bool = False) -> None:
    """Refuse rows and schedules that a pass cannot follow."""
    if ask is not teach and (ask.width, ask.is_sparse) != (teach.width, teach.is_sparse):
        raise ValueError(
            "The rows to forecast and to learn must be alike in width and sparsity; they have "
            f"{ask.width} and {teach.width} features."
        )
    if due.dtype != np.intp or due.shape != (ask.n_rows,) or not 0 <= n_updates <= teach.n_rows:
        raise ValueError("The schedule does not match the rows.")
    formed, finite, ordered = compiled(_survey)(ask[:], teach[:], due, n_updates, allow_gaps)
    if not formed:
        raise ValueError(_MALFORMED)
    if not finite:
        raise ValueError(f"Input X contains {'' if allow_gaps else 'NaN or '}infinity.")
    if not ordered:
        raise ValueError("The schedule is out of order.")


def _survey_workload(ask: Fields, teach: Fields, due: Ints, *_: object) -> Workload:
    """Return the work of `_survey` in Python."""
    n_values = len(Rows(*ask).data) + len(Rows(*teach).data)
    return Workload((n_values + len(due)) / 5, len(due))


@sized_by(_survey_workload)
def _survey(
    ask: Fields, teach: Fields, due: Ints, n_updates: int, allow_gaps: bool
) -> tuple[bool, bool, bool]:
    """Report instead of raising, which in compiled code would leak the arrays."""
    finite = ordered = True
    for data in (ask[0], teach[0]):
        for value in data:
            finite &= math.isfinite(value) or (allow_gaps and math.isnan(value))
    earlier = 0
    for n_due in due:
        ordered &= earlier <= n_due <= n_updates
        earlier = n_due
    return _is_well_formed(ask) and _is_well_formed(teach), finite, ordered


@jitable
def _is_well_formed(rows: Fields) -> bool:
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
