"""Our use of Numba's compiler. What it compiles remains plain Python, and also runs so."""

import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    overload,
    overload_method,
    register_jitable,
    type_callable,
)
from numpy.typing import NDArray

from skexperts._engine import policy
from skexperts._engine.bytecode import meaning, methods, n_instructions
from skexperts._engine.compilable import Compilable
from skexperts._engine.policy import Workload

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}  # x / 0 is inf, as in NumPy
# Counting references only costs time where no array is made or returned. All works without `_nrt`.
_INNER = _OPTIONS | {"_nrt": False, "forceinline": True}
_JITABLE: list[Any] = []
_ARITY: dict[str, int] = {}
_COMPILABLES: dict[tuple[Any, object], Compilable] = {}
_DISPATCHERS: dict[Any, Any] = {}  # of the functions that are compiled, and so need no choice


def jitable(code: F) -> F:
    """Let compiled code call a function, or the methods of a NamedTuple.

    Like a `compiled` function, they may neither create nor return arrays.
    """
    _JITABLE.append(code)
    if isinstance(code, type):
        for name, method in methods(code).items():
            _allow_method(name, method)
    else:
        register_jitable(**_INNER)(code)
    return code


def _allow_method(name: str, method: Any) -> None:
    def choose(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None) if self.instance_class in _JITABLE else None

    if name not in _ARITY:  # Numba keeps one signature for each name
        vars(choose)["__signature__"] = inspect.signature(method)
        overload_method(numba.types.BaseNamedTuple, name, strict=False, jit_options=_INNER)(choose)
    if _ARITY.setdefault(name, method.__code__.co_argcount) != method.__code__.co_argcount:
        raise TypeError(f"All compiled methods called {name!r} must take the same arguments.")


def _field_type(template: Any, kind: Any, name: str) -> Any:
    return kind.types[kind.fields.index(name)] if name in kind.fields else None


# Numba takes our methods for those of every named tuple, and they would hide a user's fields of the
# same names. It asks these subclasses first.
for _key in (numba.types.NamedTuple, numba.types.NamedUniTuple):
    infer_getattr(type("Fields", (AttributeTemplate,), {"key": _key, "resolve": _field_type}))


def inlined(function: F) -> F:
    """Let a `compiled` function call `function`, by pasting it in.

    That is quicker to compile for a large one: Numba optimises a callee again in each caller.
    """
    _JITABLE.append(function)
    vars(function)["inlined"] = numba.njit(inline="always")(function)
    return function


def compiled_as(function: F, write: Callable[..., Any], *helpers: Any) -> F:
    """Let compiled code call, for `function`, what `write` returns given the arguments' types."""
    _JITABLE.extend([function, write, *helpers])
    vars(write)["__signature__"] = inspect.signature(function)
    overload(function, strict=False, jit_options=_INNER)(write)
    return function


def lowered_as(function: Callable[..., Any], generate: Callable[..., Any]) -> None:
    """Let `generate` write the machine code of a function from an array and two ints to a view."""
    _JITABLE.extend([function, generate])
    index = numba.types.intp
    type_callable(function)(lambda context: lambda array, start, n: array(array, index, index))
    lower_builtin(function, numba.types.Array, index, index)(generate)


def is_enabled() -> bool:
    """Tell whether anything can be compiled. NUMBA_DISABLE_JIT=1 says no."""
    policy.mode()  # refuses a bad setting as a model starts, before an expert is blamed for it
    return not numba.config.DISABLE_JIT


def uncompiled(function: F) -> F:
    """Return `function`, as quiet about overflow as its compiled version."""
    quiet: F = np.errstate(all="ignore")(function)
    return quiet


def compiled(function: F) -> F:
    """Return `function` for calls from Python. It runs compiled once that is cached or pays.

    Its results must be the same either way, bit for bit. Python and Numba round alike in `math`
    functions and float powers, but not in `math.hypot`, NumPy's `exp` and `log`, or integer powers.
    """
    result: F
    try:
        result = _DISPATCHERS[function]
    except KeyError:
        compilable = specialised(function, None)
        if compilable.is_compiled:
            _DISPATCHERS[function] = compilable.dispatcher
        result = _DISPATCHERS.get(function, compilable)
    return result


def sized_by(workload: Callable[..., Workload]) -> Callable[[F], F]:
    """Say how much work a call of a `compiled` function is, where `Workload.guess` is far off."""

    def decorate(function: F) -> F:
        vars(function)["workload"] = workload
        return function

    return decorate


def specialised(function: Any, variant: object, rules: Iterable[Any] = ()) -> Compilable:
    """Return the one `Compilable` of a `variant` of `function`, which calls these rules."""
    key = function, variant
    if key not in _COMPILABLES:
        make_dispatcher = functools.partial(_dispatcher, function, variant)
        compilable = Compilable(function, n_instructions(function, *rules), make_dispatcher)
        _COMPILABLES.setdefault(key, compilable)  # another thread may have been quicker
    return _COMPILABLES[key]


def cache_failures() -> list[Exception]:
    """Return the errors that have kept this process's compiled code out of the cache."""
    return [each.cache_failure for each in [*_COMPILABLES.values()] if each.cache_failure]


def _dispatcher(function: Any, variant: object) -> Any:
    """Return Numba's version of `function`, named after all that its compiled code rests on."""
    names = {
        name: vars(value).get("inlined", value) if inspect.isfunction(value) else value
        for name, value in function.__globals__.items()
    }
    twin = types.FunctionType(function.__code__, names, function.__name__)
    facts = variant, _INNER, numba.config.BOUNDSCHECK, _loaded_code(), [*meaning(function)]
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    twin.__qualname__ = f"{function.__name__.strip('<>')}_{digest}"
    return numba.njit(nogil=True, **_INNER)(twin)


def _loaded_code() -> list[str]:
    """Describe the code in memory. The files may have been upgraded since it was imported."""
    return sorted(repr([*meaning(code)]) for code in _JITABLE)


_FLOAT = np.dtype(np.float64)  # quicker to compare with than the type


def plain(array: NDArray[Any], dtype: Any = _FLOAT) -> NDArray[Any]:
    """Return `array` in the one form that we compile for; a read-only array is another type."""
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype=dtype, order="C")
