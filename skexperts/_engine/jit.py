"""Our use of Numba's compiler. What it compiles remains plain Python, and also runs so."""

import dis
import hashlib
import inspect
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, overload, overload_method, register_jitable
from numpy.typing import NDArray

from skexperts._engine import policy
from skexperts._engine.cache import DiskCache
from skexperts._engine.policy import Workload
from skexperts._progress import announce_compiling
from skexperts._signals import unless_signalled

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}  # x / 0 is inf, as in NumPy
# Counting references only costs time where no array is made or returned. All works without `_nrt`.
_INNER = _OPTIONS | {"_nrt": False, "forceinline": True}
_JITABLE: list[Any] = []
_ARITY: dict[str, int] = {}
_COMPILABLES: dict[tuple[Any, object], "Compilable"] = {}
_CALLABLES: dict[Any, Any] = {}  # a function's `Compilable`, and later its Numba dispatcher
_LOCK = threading.RLock()


def jitable(code: F) -> F:
    """Let compiled code call a function, or the methods of a NamedTuple.

    Like a `compiled` function, they may neither create nor return arrays.
    """
    _JITABLE.append(code)
    if isinstance(code, type):
        for name, method in _methods(code).items():
            _allow_method(name, method)
    else:
        register_jitable(**_INNER)(code)
    return code


def _methods(kind: Any) -> dict[str, Any]:
    functions = {k: v for k, v in vars(kind).items() if isinstance(v, types.FunctionType)}
    return {name: function for name, function in functions.items() if name[0] != "_"}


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
    try:
        result: F = _CALLABLES[function]
    except KeyError:
        result = _CALLABLES.setdefault(function, specialised(function, None))
    return result


def sized_by(workload: Callable[..., Workload]) -> Callable[[F], F]:
    """Say how much work a call of a `compiled` function is, where `Workload.guess` is far off."""

    def decorate(function: F) -> F:
        vars(function)["workload"] = workload
        return function

    return decorate


def specialised(function: Any, variant: object, rules: Iterable[Any] = ()) -> "Compilable":
    """Return the one `Compilable` of a `variant` of `function`, which calls these rules."""
    key = function, variant
    if key not in _COMPILABLES:
        _COMPILABLES.setdefault(key, Compilable(function, variant, _size(function, *rules)))
    return _COMPILABLES[key]


def cache_failures() -> list[Exception]:
    """Return the errors that have kept this process's compiled code out of the cache."""
    return [each.cache_failure for each in [*_COMPILABLES.values()] if each.cache_failure]


class Compilable:
    """A function that runs as plain Python until its compiled code is cached or worth the wait."""

    def __init__(self, function: Any, variant: object, n_instructions: int) -> None:
        self.is_compiled = False
        self._function = function
        self._variant = variant
        self._meter = policy.Meter(n_instructions)
        self._dispatcher: Any = None
        self._cache: DiskCache | None = None

    @property
    def cache_failure(self) -> Exception | None:
        """Why the compiled code could not be saved, if so."""
        return None if self._cache is None else self._cache.failure

    def __call__(self, *arguments: Any) -> Any:
        """Call the function either way."""
        sized = vars(self._function).get("workload")
        with np.errstate(all="ignore"):
            workload = sized(*arguments) if sized else Workload.guess(arguments)
        result = self.run(arguments, workload, lambda: _all_or_nothing(self._function, arguments))
        if self.is_compiled:
            _CALLABLES[self._function] = self._dispatcher  # later calls need no choice
        return result

    def run(self, arguments: tuple[Any, ...], workload: Workload, in_python: Callable[[], T]) -> T:
        """Call the compiled code, or else `in_python`, which must change nothing if it raises."""
        if not is_enabled():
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
        entry_point = self._dispatcher.compile(_signature(arguments))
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
                twin = _twin(self._function, self._variant)
                self._dispatcher = numba.njit(nogil=True, **_INNER)(twin)
                context = self._dispatcher.targetctx
                name = f"{twin.__module__.rpartition('.')[2]}.{twin.__qualname__}"
                self._cache = DiskCache(name, context, on_miss=announce_compiling)
                self._dispatcher._cache = self._cache  # Numba has no public way to set one
            return self._cache


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def _all_or_nothing(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    """Call `function` uncompiled. Unlike compiled code it can stop midway, and is then undone."""
    arrays = [array for array in policy.arrays_in(arguments) if array.flags.writeable]
    copies = [array.copy() for array in arrays]
    try:
        return uncompiled(function)(*arguments)
    except BaseException:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
        raise


def _twin(function: Any, variant: object) -> Any:
    """Return the copy of `function` for Numba, named after all that its compiled code rests on."""
    names = {
        name: vars(value).get("inlined", value) if inspect.isfunction(value) else value
        for name, value in function.__globals__.items()
    }
    twin = types.FunctionType(function.__code__, names, function.__name__)
    facts = variant, _INNER, numba.config.BOUNDSCHECK, _loaded_code(), [*_meaning(function)]
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    twin.__qualname__ = f"{function.__name__.strip('<>')}_{digest}"
    return twin


def _size(*roots: Any) -> int:
    """Count the bytecode instructions of these functions and rules, and of all that they call."""
    found: set[Any] = set()
    waiting = list(roots)
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, tuple):
            waiting += [*_methods(type(thing)).values(), *thing]
        elif inspect.isfunction(thing) and thing not in found:
            found.add(thing)
            used = map(thing.__globals__.get, thing.__code__.co_names)
            waiting += [value for value in used if inspect.isfunction(value)]
    return sum(len([*dis.get_instructions(function)]) for function in found)


def _loaded_code() -> list[str]:
    """Describe the code in memory. The files may have been upgraded since it was imported."""
    return sorted(repr([*_meaning(code)]) for code in _JITABLE)


def _meaning(thing: Any) -> Iterator[Any]:
    """Yield all that the compiled version of a function or NamedTuple depends on."""
    if isinstance(thing, type):
        yield thing.__name__, getattr(thing, "_fields", None)
        for method in _methods(thing).values():
            yield from _meaning(method)
    elif isinstance(thing, types.FunctionType):
        yield thing.__qualname__, thing.__defaults__
        yield [getattr(kind, "_fields", None) for kind in thing.__annotations__.values()]
        yield from _meaning(thing.__code__)
        for used in map(thing.__globals__.get, thing.__code__.co_names):
            if isinstance(used, int | float | str | tuple):
                yield used
            else:
                yield getattr(used, "__name__", None), getattr(used, "_fields", None)
    elif isinstance(thing, types.CodeType):
        yield thing.co_code, thing.co_names
        for constant in thing.co_consts:
            yield from _meaning(constant)
    else:
        yield thing


_FLOAT = np.dtype(np.float64)  # quicker to compare with than the type


def plain(array: NDArray[Any], dtype: Any = _FLOAT) -> NDArray[Any]:
    """Return `array` in the one form that we compile for; a read-only array is another type."""
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.array(array, dtype=dtype, order="C")
