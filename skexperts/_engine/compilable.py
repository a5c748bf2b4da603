"""A function that runs as plain Python until its compiled code is cached or worth the wait."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from skexperts._engine import policy
from skexperts._engine.cache import DiskCache
from skexperts._engine.policy import Workload
from skexperts._progress import announce_compiling
from skexperts._signals import unless_signalled

T = TypeVar("T")

_LOCK = threading.RLock()


class Compilable:
    """Runs `function` either way. `n_instructions` is its size, with that of all that it calls.

    `make_dispatcher` returns Numba's version of it, under a name that changes with its code.
    """

    def __init__(
        self, function: Any, n_instructions: int, make_dispatcher: Callable[[], Any]
    ) -> None:
        self.function = function
        self.dispatcher: Any = None
        self.is_compiled = False
        self._make_dispatcher = make_dispatcher
        self._meter = policy.Meter(n_instructions)
        self._cache: DiskCache | None = None

    @property
    def cache_failure(self) -> Exception | None:
        """Why the compiled code could not be saved, if so."""
        return None if self._cache is None else self._cache.failure

    def __call__(self, *arguments: Any) -> Any:
        """Call the function."""
        sized = vars(self.function).get("workload")
        with np.errstate(all="ignore"):
            workload = sized(*arguments) if sized else Workload.guess(arguments)
        return self.run(arguments, workload, lambda: _all_or_nothing(self.function, arguments))

    def run(self, arguments: tuple[Any, ...], workload: Workload, in_python: Callable[[], T]) -> T:
        """Call the compiled code, or else `in_python`, which must change nothing if it raises."""
        if numba.config.DISABLE_JIT:
            return in_python()
        if not self._should_compile(arguments, workload):
            try:
                with self._meter.running(workload):
                    return in_python()
            except (ArithmeticError, ValueError) as error:
                # Python raises in places where compiled code carries on with infinity or NaN.
                unless_signalled(error)
        result: T = self.entry_point(arguments)(*arguments)
        return result

    def entry_point(self, arguments: tuple[Any, ...]) -> Any:
        """Return the code for arguments just like these, whose types it does not check."""
        self._prepare()
        entry_point = self.dispatcher.compile(_signature(arguments))
        self.is_compiled = True
        return entry_point

    def _should_compile(self, arguments: tuple[Any, ...], workload: Workload) -> bool:
        mode = policy.mode()
        if mode != "auto":
            return mode == "always"
        if self.is_compiled:
            return True
        if self._meter.is_time_to_look() and self._prepare().holds(_signature(arguments)):
            return True
        return self._meter.compiling_pays(workload)

    def _prepare(self) -> DiskCache:
        """Make the dispatcher, which compiles nothing yet, and return its cache."""
        with _LOCK:  # else two threads make a dispatcher each, and only one is kept alive
            if self._cache is None:
                self.dispatcher = self._make_dispatcher()
                context = self.dispatcher.targetctx
                name = self.dispatcher.__qualname__
                self._cache = DiskCache(name, context, on_miss=announce_compiling)
                self.dispatcher._cache = self._cache  # Numba has no public way to set one
            return self._cache


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def _all_or_nothing(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Call `function` uncompiled. Unlike compiled code it can stop midway, and is then undone."""
    arrays = [array for array in policy.arrays_in(arguments) if array.flags.writeable]
    copies = [array.copy() for array in arrays]
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except BaseException:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
        raise
