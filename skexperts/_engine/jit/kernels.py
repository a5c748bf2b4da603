"""A function that runs as plain Python until its compiled code is cached or worth the wait.

It is worth it once the time that the function has run uncompiled, plus the time that the work at
hand would take, reaches the time that compiling takes. Whatever work follows, the total is then at
most about twice that of the better choice in hindsight.
"""

import contextlib
import contextvars
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from skexperts._engine.jit import cache
from skexperts._engine.jit.compiler import new_dispatcher, uncompiled
from skexperts._progress import announce_compiling, chunks_left
from skexperts._signals import unless_signalled, waiting_for_the_compiler

_PRIOR_SECONDS = 0.2  # a first guess counts as if so measured, as tiny calls are mostly overhead
_SECONDS_BETWEEN_LOOKS = 0.25  # into the cache, which another process may fill; a look reads files

_LOCK = threading.RLock()
_forced = contextvars.ContextVar("forced", default=False)
cache_failures: list[Exception] = []  # what has kept this process's code out of the cache


class Kernel:
    """A function for calls from Python, whose results must be the same either way, bit for bit.

    Python and Numba round alike in `math` functions and float powers, but not in `math.hypot`,
    NumPy's `exp` and `log`, or integer powers.

    The two times are rough guesses. Cells are the numbers in the arguments, unless `count_cells`
    knows better. A `variant` tells apart kernels of one function.
    """

    # The compiled code, which checks no types. It is for arguments just like the first.
    entry_point: Callable[..., Any] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        seconds_to_compile: float,
        seconds_per_cell: float,
        count_cells: Callable[..., float] | None = None,
        variant: object = None,
    ) -> None:
        self.function = function
        self._variant = variant
        self._dispatcher: Any = None
        self._count_cells = count_cells or _count_cells
        self._seconds_to_compile = seconds_to_compile
        self._seconds = 0.0  # that it has run uncompiled,
        self._n_cells = _PRIOR_SECONDS / seconds_per_cell  # and on how many cells
        self._next_look = 0.0

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        if self.entry_point is None:
            return self.run(arguments)
        return self._dispatcher(*arguments)

    def run(self, arguments: tuple[Any, ...], in_python: Callable[[], Any] | None = None) -> Any:
        """Call the function on arguments whose types never change, as `contiguous` gives them.

        That is quicker, as the types are not checked. `in_python` may stand in for an uncompiled
        call, and must change nothing if it raises.
        """
        if self.entry_point is not None:
            return self.entry_point(*arguments)
        n_cells = self._count_cells(*arguments)
        if not self._should_compile(arguments, n_cells):
            start = time.thread_time()
            try:
                result = in_python() if in_python else _all_or_nothing(self.function, arguments)
            except (ArithmeticError, ValueError) as error:
                if numba.config.DISABLE_JIT:
                    raise
                unless_signalled(error)  # compiled code carries on with infinity or NaN
            else:
                self._seconds += time.thread_time() - start
                self._n_cells += n_cells
                return result
        if not self._load(arguments):
            self._compile(arguments)
        return self._dispatcher(*arguments)

    def _should_compile(self, arguments: tuple[Any, ...], n_cells: float) -> bool:
        if numba.config.DISABLE_JIT:
            return False
        if mode() != "auto":
            return mode() == "always"
        if self._seconds >= self._next_look:
            self._next_look = self._seconds + _SECONDS_BETWEEN_LOOKS
            if self._load(arguments):
                return True
        seconds_per_cell = (_PRIOR_SECONDS + self._seconds) / self._n_cells
        seconds_ahead = seconds_per_cell * n_cells * chunks_left()
        return self._seconds + seconds_ahead >= self._seconds_to_compile

    def _load(self, arguments: tuple[Any, ...]) -> bool:
        """Take the compiled code from the cache if need be, and tell whether there is any."""
        with _LOCK, waiting_for_the_compiler():  # else two threads make a dispatcher each
            if self._dispatcher is None:
                self._dispatcher = new_dispatcher(self.function, self._variant)
            signature = signature_of(arguments)
            if self.entry_point is None and cache.load(self._dispatcher, signature):
                self.entry_point = self._dispatcher.compile(signature)
        return self.entry_point is not None

    def _compile(self, arguments: tuple[Any, ...]) -> None:
        announce_compiling()
        signature = signature_of(arguments)
        with waiting_for_the_compiler():
            self.entry_point = self._dispatcher.compile(signature)
            try:
                cache.save(self._dispatcher, signature)
            except Exception as error:  # a full disk, say; the code still runs
                cache_failures.append(unless_signalled(error))


def kernel(
    seconds_to_compile: float,
    seconds_per_cell: float,
    count_cells: Callable[..., float] | None = None,
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a function a `Kernel`."""
    return lambda function: Kernel(function, seconds_to_compile, seconds_per_cell, count_cells)


def is_enabled() -> bool:
    """Tell whether anything can be compiled. NUMBA_DISABLE_JIT=1 says no."""
    mode()  # refuses a bad setting as a model starts, before an expert is blamed for it
    return not numba.config.DISABLE_JIT


def mode() -> str:
    """Return "auto", "always" or "never", as the environment says."""
    value = os.environ.get("SKEXPERTS_COMPILE") or "auto"
    if value not in ("auto", "always", "never"):
        raise ValueError(
            f"The environment variable SKEXPERTS_COMPILE is {value!r}. Set it to 'auto', 'always' "
            "or 'never', or unset it."
        )
    return "always" if _forced.get() else value


@contextlib.contextmanager
def always_compile() -> Iterator[None]:
    """Compile all that this thread calls in the block, whatever the environment says."""
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def signature_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return Numba's types of the arguments."""
    return tuple(map(numba.typeof, arguments))


def _count_cells(*arguments: Any) -> float:
    return sum(array.size for array in _arrays_in(arguments))


def _arrays_in(arguments: tuple[Any, ...]) -> Iterator[np.ndarray[Any, Any]]:
    """Yield the arrays among the arguments, also those inside tuples."""
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from _arrays_in(argument)
        elif isinstance(argument, np.ndarray):
            yield argument


def _all_or_nothing(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call `function` uncompiled. Unlike compiled code it can stop midway, and is then undone."""
    arrays = [array for array in _arrays_in(arguments) if array.flags.writeable]
    copies = [array.copy() for array in arrays]
    try:
        return uncompiled(function)(*arguments)
    except BaseException:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
        raise
