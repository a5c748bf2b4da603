"""Steps that no longer learn, and may transform a whole chunk at once."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from skexperts._data.frames.tables import as_given, as_table, parse_table, take, writable_copy
from skexperts._experts.sklearn.inspection import transformers_in
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model, Table

# Their transform iterates until all rows together have converged, or draws random numbers.
_ROWS_INTERACT = {"NMF", "MiniBatchNMF", "IterativeImputer"}


def transformed(steps: list[Model], X: Table) -> Table:
    """Pass rows through steps, which may work in place."""
    X = writable_copy(as_given(X))
    for step in steps:
        X = step.transform(X)
    return X


def is_row_wise(steps: Model | list[Model]) -> bool:
    """Tell whether steps are known to treat each row alone: they hold only scikit-learn's code."""
    return all(
        type(part).__module__.startswith("sklearn.")
        and type(part).__name__ not in _ROWS_INTERACT
        and isinstance(vars(part).get("func"), np.ufunc | None)
        for part in transformers_in(steps)
    )


def rows_interact(transform: Callable[[Table], Table], X: Table, whole: Table) -> bool:
    """Tell whether rows come out otherwise than in `whole` when they are alone or reshuffled."""
    n = X.shape[0]
    samples = [np.array([row]) for row in {0, n // 2, n - 1}]
    samples += [np.arange(start, n, 2)[::-1].copy() for start in (0, 1) if n > 3]
    try:
        return whole.shape[0] != n or not all(
            _alike(as_table(transform(take(X, rows))), take(whole, rows)) for rows in samples
        )
    except Exception as error:
        unless_signalled(error)
        return True


def _alike(ours: Table, theirs: Table) -> bool:
    if ours.shape != theirs.shape or sparse.issparse(ours) != sparse.issparse(theirs):
        return False
    if sparse.issparse(ours):
        ours, theirs = ours.sorted_indices(), theirs.sorted_indices()
        places = (ours.indptr, theirs.indptr), (ours.indices, theirs.indices)
        return all(np.array_equal(*pair) for pair in places) and _close(ours.data, theirs.data)
    our_numbers, text = parse_table(ours)
    their_numbers, their_text = parse_table(theirs)
    if not (np.array_equal(text, their_text) and _close(our_numbers, their_numbers)):
        return False
    return not text.any() or np.array_equal(np.asarray(ours)[text], np.asarray(theirs)[text])


def _close(a: Floats, b: Floats) -> bool:
    """Allow for a matrix product that is summed in another order."""
    scale = np.abs(b[np.isfinite(b)]).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=1e-10, atol=1e-14 * scale, equal_nan=True))
