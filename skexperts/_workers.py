"""Work in threads and processes that leaves the warning filters as they were."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sklearn.utils.parallel import Parallel, delayed

_muted = contextvars.ContextVar("muted", default=False)


class _WhileMuted(type):
    def __subclasscheck__(cls, other: type) -> bool:
        return _muted.get()


class _Muted(Warning, metaclass=_WhileMuted):
    """Matches every warning of a thread that is inside `muted`, and none of any other."""


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Ignore this thread's warnings. catch_warnings would ignore all threads', maybe for good."""
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _Muted, None, 0), _muted.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _muted.reset(token)
        with contextlib.suppress(ValueError):
            filters.remove(entry)


def run_tasks(
    work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], n_jobs: int, **options: Any
) -> Iterator[Any]:
    """Yield ``work(*task)`` for each task, through joblib if there are several jobs."""
    if n_jobs == 1:
        yield from (work(*task) for task in tasks)
        return
    # scikit-learn swaps the filters in every task and check, and threads that do so swap back the
    # wrong ones. So they get a copy, and the original returns when they are done.
    original = warnings.filters
    warnings.filters = list(original)
    try:
        yield from Parallel(n_jobs, **options)(delayed(work)(*task) for task in tasks)
    finally:
        warnings.filters = original
