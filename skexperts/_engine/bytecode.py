"""Reads functions as they are in memory: what their compiled code rests on, and their size."""

import dis
import inspect
import types
from collections.abc import Iterator
from typing import Any


def methods(kind: Any) -> dict[str, Any]:
    """Return the public methods of a class, by name."""
    functions = {k: v for k, v in vars(kind).items() if isinstance(v, types.FunctionType)}
    return {name: function for name, function in functions.items() if name[0] != "_"}


def meaning(thing: Any) -> Iterator[Any]:
    """Yield all that the compiled version of a function or NamedTuple depends on."""
    if isinstance(thing, type):
        yield thing.__name__, getattr(thing, "_fields", None)
        for method in methods(thing).values():
            yield from meaning(method)
    elif isinstance(thing, types.FunctionType):
        yield thing.__qualname__, thing.__defaults__
        yield [getattr(kind, "_fields", None) for kind in thing.__annotations__.values()]
        yield from meaning(thing.__code__)
        for used in map(thing.__globals__.get, thing.__code__.co_names):
            if isinstance(used, int | float | str | tuple):
                yield used
            else:
                yield getattr(used, "__name__", None), getattr(used, "_fields", None)
    elif isinstance(thing, types.CodeType):
        yield thing.co_code, thing.co_names
        for constant in thing.co_consts:
            yield from meaning(constant)
    else:
        yield thing


def n_instructions(*roots: Any) -> int:
    """Count the bytecode instructions of these functions and rules, and of all that they call."""
    found: set[Any] = set()
    waiting = list(roots)
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, tuple):
            waiting += [*methods(type(thing)).values(), *thing]
        elif inspect.isfunction(thing) and thing not in found:
            found.add(thing)
            used = map(thing.__globals__.get, thing.__code__.co_names)
            waiting += [value for value in used if inspect.isfunction(value)]
    return sum(len([*dis.get_instructions(function)]) for function in found)
