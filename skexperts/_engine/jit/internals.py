"""Every use of Numba that its public API does not cover.

A later Numba may lack any of these names. Each is therefore looked up only when it is needed, and
the library then does without: at worst it is slower, and compiles again in each process.
"""

import contextlib
import pickle
import pkgutil
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import infer_getattr, lower_builtin, type_callable

_MISSING = ImportError, AttributeError, TypeError  # what a name that is gone or changed raises


def _find(name: str) -> Any:
    return pkgutil.resolve_name(f"numba.{name}")


def _has_views() -> bool:
    try:
        _find("core.base:BaseContext.make_array")
        _find("core.cgutils:_StructProxy._getvalue")
    except _MISSING:
        return False
    return True


def speed_options() -> dict[str, bool]:
    """Return those of the compiler's undocumented options that it knows.

    Without `_nrt` it counts no references, which only costs time where no array is made.
    """
    wanted = {"forceinline": True, "no_cfunc_wrapper": True}
    if _has_views():  # only code that counts references may return one of Numba's own slices
        wanted["_nrt"] = False
    try:
        known = dir(_find("core.cpu:CPUTargetOptions"))
    except _MISSING:
        return {}
    return {name: value for name, value in wanted.items() if name in known}


def prefer_fields_to_methods() -> None:
    """Keep our methods from hiding the fields of a user's own compiled named tuples.

    Numba takes a method of one named tuple for that of all, but asks these templates first.
    """

    def resolve(template: Any, kind: Any, name: str) -> Any:
        return kind.types[kind.fields.index(name)] if name in kind.fields else None

    with contextlib.suppress(*_MISSING):
        template = _find("core.typing.templates:AttributeTemplate")
        for key in numba.types.NamedTuple, numba.types.NamedUniTuple:
            infer_getattr(type("Fields", (template,), {"key": key, "resolve": resolve}))


def compile_as_a_view(function: Callable[..., Any]) -> bool:
    """Compile a function of (array, start, n) to an unchecked slice. Tell whether that worked."""
    if not _has_views():
        return False
    index = numba.types.intp
    type_callable(function)(lambda context: lambda array, start, n: array(array, index, index))
    lower_builtin(function, numba.types.Array, index, index)(move_the_ends)
    return True


def move_the_ends(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the code for a view: the same array, with another first item and length."""
    array_type, (array, start, n) = signature.return_type, arguments
    result = context.make_array(array_type)(context, builder, array)
    row_size = context.get_constant(signature.args[1], 1)
    for axis in range(1, array_type.ndim):
        row_size = builder.mul(row_size, builder.extract_value(result.shape, axis))
    result.data = builder.gep(result.data, [builder.mul(start, row_size)])
    result.shape = builder.insert_value(result.shape, n, 0)
    result.nitems = builder.mul(n, row_size)
    return result._getvalue()


def user_cache_folder() -> str | None:
    """Return where Numba caches code whose own folder is read-only."""
    try:
        return str(_find("misc.appdirs:user_cache_dir")("numba", False))
    except _MISSING:
        return None


def processor(dispatcher: Any) -> object:
    """Return what tells apart the processors that compiled code is made for."""
    return dispatcher.targetctx.codegen().magic_tuple()


def dump(dispatcher: Any, signature: tuple[Any, ...]) -> bytes:
    """Return the code that a dispatcher has compiled for this signature."""
    code = dispatcher.overloads[signature]
    if code.library.has_dynamic_globals:
        raise ValueError("The code holds addresses of this process.")
    return bytes(_find("core.serialize:dumps")(code._reduce()))


def load(dispatcher: Any, content: bytes) -> None:
    """Give a dispatcher the code that `dump` has returned, so that it need not compile it."""
    context = dispatcher.targetctx
    with _find("core.compiler_lock:global_compiler_lock"):
        context.refresh()
        code = _find("core.compiler:CompileResult")._rebuild(context, *pickle.loads(content))
        context.insert_user_function(code.entry_point, code.fndesc, [code.library])
        dispatcher.add_overload(code)
