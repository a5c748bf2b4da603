"""Ctrl-C at a safe moment, and no signal taken for an expert's failure."""

import _signal  # type: ignore[import-not-found]
import contextlib
import signal
import traceback
from collections.abc import Iterator

_NAMES = "SIGINT", "SIGTERM", "SIGALRM", "SIGHUP", "SIGUSR1"
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class DeferredInterrupt:
    """Holds a first Ctrl-C back until the block ends. A second one takes effect at once.

    It is itself the handler. It goes through `_signal`, as the wrappers in `signal` would take a
    third of a call with one row.
    """

    is_installed = False
    was_pressed = False
    is_impatient = False  # so the next press takes effect at once
    is_compiling = False

    def __enter__(self) -> None:
        if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler:
            try:
                _signal.signal(_signal.SIGINT, self)
            except ValueError:  # only the main thread gets signals
                return
            self.is_installed = True

    def __call__(self, number: int, frame: object) -> None:
        self.was_pressed = True
        if self.is_compiling:
            return
        if self.is_impatient:
            raise KeyboardInterrupt
        self.is_impatient = True

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self.is_installed:
            _signal.signal(_signal.SIGINT, _signal.default_int_handler)
        if self.was_pressed and kind is None:
            raise KeyboardInterrupt


@contextlib.contextmanager
def waiting_for_the_compiler() -> Iterator[None]:
    """Within a `DeferredInterrupt`, hold back every Ctrl-C. Impatience must not cost the model."""
    handler = signal.getsignal(signal.SIGINT)
    interrupt = handler if isinstance(handler, DeferredInterrupt) else DeferredInterrupt()
    interrupt.is_compiling = True
    try:
        yield
    finally:
        interrupt.is_compiling = False


def unless_signalled(error: Exception) -> Exception:
    """Return an error that was caught, or raise it again if a signal handler raised it."""
    handlers = [getattr(h, "func", h) for h in map(signal.getsignal, _SIGNALS)]  # through a partial
    codes = [getattr(handler, "__code__", None) for handler in handlers]
    if any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__)):
        raise error
    return error
