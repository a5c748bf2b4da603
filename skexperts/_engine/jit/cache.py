"""Keeps compiled code on disk, in the folders where Numba would.

Numba's own cache cannot be asked what it holds without compiling, passes over a folder that is
read-only, and fails for good on a damaged file. Here each signature has one file, which starts with
a checksum and is replaced in one step. So there is no index for processes to fight over.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from skexperts._engine.jit import internals
from skexperts._signals import unless_signalled

_PACKAGE = Path(__file__).parents[2]
_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def load(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Give a dispatcher its code for these types of arguments, and tell whether there was any."""
    for folder in _folders():
        try:
            stored = (folder / _file_name(dispatcher, signature)).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(content):
                internals.load(dispatcher, content)
                return True
        except Exception as error:  # unpickling may raise anything, and so may a later Numba
            unless_signalled(error)
    return False


def save(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Store a dispatcher's code, so that other processes see all of it or nothing."""
    content = internals.dump(dispatcher, signature)
    *_, folder = _folders()
    draft = folder / f"{uuid.uuid4().hex}.draft"
    try:
        draft.write_bytes(_checksum(content) + content)
        os.replace(draft, folder / _file_name(dispatcher, signature))
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _file_name(dispatcher: Any, signature: tuple[Any, ...]) -> str:
    """Return a name for the code. The dispatcher's own name changes with its source."""
    key = repr((_VERSIONS, internals.processor(dispatcher), [str(kind) for kind in signature]))
    return f"{dispatcher.__qualname__}.{_checksum(key.encode()).hex()[:16]}.nbc"


def _folders() -> Iterator[Path]:
    """Yield the folders to read from, up to the first one that can be written to."""
    folders = [_PACKAGE / "__pycache__"]
    if numba.config.CACHE_DIR:
        folders.insert(0, Path(numba.config.CACHE_DIR, "skexperts"))
    if users_own := internals.user_cache_folder():
        folders.append(Path(users_own, "skexperts"))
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
