"""All that knows Numba. What it compiles remains plain Python, and also runs so."""

from skexperts._engine.jit.compiler import (
    compiled_as,
    contiguous,
    inlined,
    jitable,
    uncompiled,
    view,
)
from skexperts._engine.jit.kernels import Kernel, always_compile, cache_failures, is_enabled, kernel

__all__ = [
    "Kernel",
    "always_compile",
    "cache_failures",
    "compiled_as",
    "contiguous",
    "inlined",
    "is_enabled",
    "jitable",
    "kernel",
    "uncompiled",
    "view",
]
