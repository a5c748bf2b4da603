"""What the user sees of a long call: a progress bar, and a notice if it waits for the compiler."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

Progress = Callable[[int], object]

_NOTICE = (
    "skexperts is compiling, which takes some seconds. The result is cached for later runs; "
    "skexperts.precompile() does this ahead of time."
)
_NOTEBOOKS = "ipykernel", "marimo"
_notice_given = threading.Event()


@dataclass
class _Call:
    """The user's call that is under way."""

    rows_left: int
    chunk_size: int
    verbose: bool


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def progress_bar(
    n_rows: int,
    show: bool,
    outer: Progress | None = None,
    after: float = 0.0,
    chunk_size: int | None = None,
) -> contextlib.AbstractContextManager[Progress]:
    """Provide a function to call with each number of rows done.

    It reports to `outer` if there is one, and else to a bar that appears `after` so many seconds.
    To `show` a bar at once is to be verbose.
    """
    chunk_size = chunk_size or n_rows
    display: contextlib.AbstractContextManager[Progress]
    if show and outer is None and n_rows > 1:
        display = _bar(n_rows, after)
    else:
        display = contextlib.nullcontext(outer or _ignore)
    if not show and n_rows <= chunk_size:  # there is nothing to tell the compiler
        return display
    return _tracked(_Call(n_rows, chunk_size, verbose=bool(show) and not after), display)


def chunks_left() -> float:
    """Return how many chunks the call under way has yet to finish, with the present one."""
    call = _call.get()
    return 1.0 if call is None else max(call.rows_left / call.chunk_size, 1.0)


def announce_compiling() -> None:
    """Say once why the call waits, if someone is watching or `verbose` asked."""
    if _notice_given.is_set() or sys.stderr is None:
        return
    from tqdm import tqdm

    with contextlib.suppress(AttributeError, OSError, ValueError):  # a closed or home-made stream
        if _is_verbose() or _is_watched():
            _notice_given.set()
            tqdm.write(_NOTICE, file=sys.stderr)  # above any bar
            sys.stderr.flush()


def _is_verbose() -> bool:
    call = _call.get()
    return call is not None and call.verbose


def _is_watched() -> bool:
    return type(sys.stderr).__module__.startswith(_NOTEBOOKS) or sys.stderr.isatty()


def _ignore(n: int) -> None:
    pass


@contextlib.contextmanager
def _tracked(
    call: _Call, display: contextlib.AbstractContextManager[Progress]
) -> Iterator[Progress]:
    """Make `call` the one under way, and count its rows down."""
    call.verbose |= _is_verbose()  # as a part of a verbose call
    token = _call.set(call)
    try:
        with display as report:

            def advance(n: int) -> None:
                call.rows_left -= n
                report(n)

            yield advance
    finally:
        _call.reset(token)


@contextlib.contextmanager
def _bar(n_rows: int, after: float) -> Iterator[Progress]:
    from tqdm import tqdm

    start, done = time.monotonic(), 0
    bar = None if after else tqdm(total=n_rows, unit="row")

    def advance(n: int) -> None:
        nonlocal bar, done
        done += n
        if bar is not None:
            bar.update(n)
        elif done < n_rows and time.monotonic() > start + after:
            bar = tqdm(total=n_rows, initial=done, unit="row")

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
