"""Keeps compiled code on disk, in the folders where Numba would.

Numba's own cache cannot be asked what it holds without compiling, passes over a folder that is
read-only, and fails for good on a damaged file. Here each signature has one file, which starts with
a checksum and is replaced in one step. So there is no index for processes to fight over.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

_PACKAGE = Path(__file__).parents[1]
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class DiskCache:
    """The files of one function. A Numba dispatcher calls `load_overload` and `save_overload`.

    `name` must change with the function's code. `on_miss` is called before Numba compiles.
    """

    cache_path = None  # for the dispatcher's statistics; there may be several folders

    def __init__(self, name: str, context: Any, on_miss: Callable[[], None]) -> None:
        self._name = name
        self._processor = context.codegen().magic_tuple()
        self._on_miss = on_miss
        self.failure: Exception | None = None  # why the latest code could not be saved

    def holds(self, signature: tuple[Any, ...]) -> bool:
        """Tell whether there is an intact file for these types of arguments."""
        return self._read(signature) is not None

    def load_overload(self, signature: tuple[Any, ...], context: Any) -> Any:
        """Return the compiled code, or None if it has to be compiled."""
        content = self._read(signature)
        if content is not None:
            context.refresh()
            with contextlib.suppress(Exception):  # unpickling may raise anything
                return CompileResult._rebuild(context, *pickle.loads(content))
        self._on_miss()
        return None

    def save_overload(self, signature: tuple[Any, ...], code: Any) -> None:
        """Store the compiled code if that is possible."""
        try:
            if code.library.has_dynamic_globals:
                raise ValueError("The code holds addresses of this process.")
            content = dumps(code._reduce())
            *_, folder = _folders()
            _replace(folder / self._file_name(signature), _checksum(content) + content)
        except Exception as error:  # a full disk, say; the code still runs
            self.failure = error

    def _read(self, signature: tuple[Any, ...]) -> bytes | None:
        for folder in _folders():
            with contextlib.suppress(OSError):
                stored = (folder / self._file_name(signature)).read_bytes()
                content = stored[_CHECKSUM_BYTES:]
                if stored[:_CHECKSUM_BYTES] == _checksum(content):
                    return content
        return None

    def _file_name(self, signature: tuple[Any, ...]) -> str:
        key = repr((_VERSIONS, self._processor, [str(kind) for kind in signature]))
        return f"{self._name}.{_checksum(key.encode()).hex()[:16]}.nbc"


def _folders() -> Iterator[Path]:
    """Yield the folders to read from, up to the first one that can be written to."""
    folders = [_PACKAGE / "__pycache__", Path(user_cache_dir("numba", False), "skexperts")]
    if numba.config.CACHE_DIR:
        folders.insert(0, Path(numba.config.CACHE_DIR, "skexperts"))
    for folder in folders:
        yield folder
        if _is_writable(folder):
            return


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _replace(path: Path, content: bytes) -> None:
    """Write a file so that other processes see all of it or nothing."""
    draft = path.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
