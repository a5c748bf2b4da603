"""Decides when a function that is not in the cache is worth compiling.

It is, once the time that it has run uncompiled, plus the time that the work at hand would take,
reaches the time that compiling takes. Whatever work follows, the total is then at most about twice
that of the better choice in hindsight.
"""

import contextlib
import contextvars
import functools
import os
import time
import timeit
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skexperts._progress import rows_left

_MODES = "auto", "always", "never"
_forced = contextvars.ContextVar("forced", default=False)

# Times on the machine of the manual's measurements. `_slowness` carries them over to another.
_SECONDS_PER_STEP = 1e-6
_SECONDS_TO_START_COMPILING = 0.5
_SECONDS_TO_COMPILE_AN_INSTRUCTION = 3.4e-3
_SECONDS_OF_THE_TEST_LOOP = 1.65e-3

_PRIOR_STEPS = 200_000  # `_SECONDS_PER_STEP` counts as if it had been measured on so many
_SECONDS_BETWEEN_LOOKS = 0.25  # into the cache, which another process may fill


def mode() -> str:
    """Return "auto", "always" or "never", as the environment says."""
    value = os.environ.get("SKEXPERTS_COMPILE") or "auto"
    if value not in _MODES:
        raise ValueError(
            f"The environment variable SKEXPERTS_COMPILE is {value!r}. Set it to 'auto', 'always' "
            "or 'never', or unset it."
        )
    return "always" if _forced.get() else value


@contextlib.contextmanager
def always() -> Iterator[None]:
    """Compile all that this thread calls in the block, whatever the environment says."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


class Workload(NamedTuple):
    """The size of a call. A step is about a microsecond of Python: some arithmetic on one value."""

    steps: float
    n_rows: int = 0  # of the user's, if the call is one chunk of those

    @classmethod
    def guess(cls, arguments: tuple[Any, ...]) -> "Workload":
        """Judge by the number of values in the arguments.

        A function with a schedule plays rounds, and does more with each value. But a round reads
        only one row of each array, so idle series do not count.
        """
        arrays = [array for array in arrays_in(arguments) if array.ndim and array.size]
        schedule = next((argument for argument in arguments if hasattr(argument, "due")), None)
        if schedule is None:
            return cls(5 * sum(array.size for array in arrays))
        n_rounds = len(schedule.due) + len(schedule.rows)
        n_values = sum(array[:n_rounds].size for array in arrays)
        return cls(14 * n_values, len(schedule.due))


def arrays_in(arguments: tuple[Any, ...]) -> Iterator[np.ndarray[Any, Any]]:
    """Yield the arrays among the arguments, also those inside tuples."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from arrays_in(argument)
        elif isinstance(argument, np.ndarray):
            yield argument


class Meter:
    """The time that one function, of so many bytecode instructions, has run uncompiled."""

    def __init__(self, n_instructions: int) -> None:
        self._seconds_to_compile = (
            _SECONDS_TO_START_COMPILING + _SECONDS_TO_COMPILE_AN_INSTRUCTION * n_instructions
        )
        self._seconds = 0.0
        self._steps = 0.0
        self._next_look = 0.0

    def is_time_to_look(self) -> bool:
        """Tell whether to look into the cache: before the first call, and then now and again."""
        if self._seconds < self._next_look:
            return False
        self._next_look = self._seconds + _SECONDS_BETWEEN_LOOKS
        return True

    @contextlib.contextmanager
    def running(self, workload: Workload) -> Iterator[None]:
        """Count the block as an uncompiled call."""
        start = time.thread_time()
        yield
        self._seconds += time.thread_time() - start
        self._steps += workload.steps

    def compiling_pays(self, workload: Workload) -> bool:
        """Tell whether to compile before this call."""
        spent = self._seconds / _slowness()
        per_step = (spent + _PRIOR_STEPS * _SECONDS_PER_STEP) / (self._steps + _PRIOR_STEPS)
        n_chunks = max(rows_left() / workload.n_rows, 1.0) if workload.n_rows else 1.0
        return spent + per_step * workload.steps * n_chunks >= self._seconds_to_compile


@functools.cache
def _slowness() -> float:
    """Return how many times as long Python takes here. Numba's compiler is mostly Python too."""
    seconds = min(timeit.repeat(lambda: sum(i * 0.5 for i in range(20_000)), number=1, repeat=7))
    return max(seconds / _SECONDS_OF_THE_TEST_LOOP, 0.1)
