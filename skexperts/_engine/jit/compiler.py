"""Tells Numba what compiled code may call, and names that code after all that it rests on."""

import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload, overload_method, register_jitable
from numpy.typing import NDArray

from skexperts._engine.jit import internals

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", **internals.speed_options()}  # x / 0 is inf, as in NumPy
_JITABLE: list[Any] = []
_N_ARGUMENTS: dict[str, int] = {}  # by the name of a method
_FLOAT = np.dtype(np.float64)


def jitable(code: F) -> F:
    """Let compiled code call a function, or the methods of a NamedTuple.

    Like a kernel, they may neither create nor return arrays.
    """
    _JITABLE.append(code)
    if isinstance(code, type):
        for name, method in _methods(code).items():
            _allow_method(name, method)
    else:
        register_jitable(**_OPTIONS)(code)
    return code


def inlined(function: F) -> F:
    """Let a kernel call `function`, by pasting it in.

    That is quicker to compile for a large one: Numba optimises a callee again in each caller.
    """
    _JITABLE.append(function)
    vars(function)["inlined"] = numba.njit(inline="always")(function)
    return function


def compiled_as(function: F, write: Callable[..., Any], *helpers: Any) -> F:
    """Let compiled code call, for `function`, what `write` returns given the arguments' types."""
    _JITABLE.extend([function, write, *helpers])
    vars(write)["__signature__"] = inspect.signature(function)
    overload(function, strict=False, jit_options=_OPTIONS)(write)
    return function


def uncompiled(function: F) -> F:
    """Return `function`, as quiet about overflow as its compiled version."""
    quiet: F = np.errstate(all="ignore")(function)
    return quiet


def contiguous(array: NDArray[Any], dtype: Any = _FLOAT) -> NDArray[Any]:
    """Return `array` in the one form that we compile for; a read-only array is another type."""
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype=dtype, order="C")


def view(array: NDArray[Any], start: int, n: int) -> NDArray[Any]:
    """Return ``array[start : start + n]``, which must lie inside the C-contiguous `array`.

    Numba's own slices allow for ends that are negative or out of range. A round takes over a
    hundred, and that care would make it up to a fifth slower.
    """
    return array[start : start + n]


def new_dispatcher(function: Any, variant: object) -> Any:
    """Return Numba's version of `function`, which has compiled nothing yet.

    Its name has a digest of our code in memory, as the files may have been upgraded since.
    """
    names = {
        name: vars(value).get("inlined", value) if inspect.isfunction(value) else value
        for name, value in function.__globals__.items()
    }
    twin = types.FunctionType(function.__code__, names, function.__name__)
    callees = sorted(repr([*fingerprint(code)]) for code in _JITABLE)
    facts = variant, _OPTIONS, numba.config.BOUNDSCHECK, callees, [*fingerprint(function)]
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    twin.__qualname__ = f"{function.__name__.strip('<>')}_{digest}"
    return numba.njit(nogil=True, **_OPTIONS)(twin)


def fingerprint(thing: Any) -> Iterator[Any]:
    """Yield all that the compiled version of one of our functions or NamedTuples depends on."""
    if isinstance(thing, type):
        yield thing.__name__, getattr(thing, "_fields", None)
        for method in _methods(thing).values():
            yield from fingerprint(method)
    elif isinstance(thing, types.FunctionType):
        yield thing.__qualname__, thing.__defaults__
        yield [getattr(kind, "_fields", None) for kind in thing.__annotations__.values()]
        yield from fingerprint(thing.__code__)
        for used in map(thing.__globals__.get, thing.__code__.co_names):
            if isinstance(used, int | float | str | tuple):
                yield used
            else:
                yield getattr(used, "__name__", None), getattr(used, "_fields", None)
    elif isinstance(thing, types.CodeType):
        yield thing.co_code, thing.co_names
        for constant in thing.co_consts:
            yield from fingerprint(constant)
    else:
        yield thing


def _methods(kind: Any) -> dict[str, Any]:
    """Return the public methods of a class, by name."""
    functions = {k: v for k, v in vars(kind).items() if isinstance(v, types.FunctionType)}
    return {name: function for name, function in functions.items() if name[0] != "_"}


def _allow_method(name: str, method: Any) -> None:
    def choose(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None) if self.instance_class in _JITABLE else None

    if name not in _N_ARGUMENTS:  # Numba keeps one signature for each name
        vars(choose)["__signature__"] = inspect.signature(method)
        named_tuples = numba.types.BaseNamedTuple
        overload_method(named_tuples, name, strict=False, jit_options=_OPTIONS)(choose)
    if _N_ARGUMENTS.setdefault(name, method.__code__.co_argcount) != method.__code__.co_argcount:
        raise TypeError(f"All compiled methods called {name!r} must take the same arguments.")


internals.prefer_fields_to_methods()
if internals.compile_as_a_view(view):
    _JITABLE.append(internals.move_the_ends)
else:
    jitable(view)
