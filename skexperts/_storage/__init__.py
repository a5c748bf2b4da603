"""What a pickle holds: public classes by their public names, and all else as named plain data."""

import copy
import inspect
import pickle
import pkgutil
from typing import Any, ClassVar, SupportsIndex, TypeVar

import numpy as np

from skexperts._storage import old_modules
from skexperts._storage.fields import KIND, Fields
from skexperts._storage.format_1 import to_format_2
from skexperts._storage.format_2 import to_format_3
from skexperts._storage.format_3 import to_format_4

__all__ = ["FORMAT_VERSION", "Fields", "Part", "Stored", "publish", "quick_copy", "writable"]

T = TypeVar("T")

FORMAT_VERSION = 4
_VERSION = "_skexperts_format"
_PUBLIC_NAMES: dict[type, str] = {}


class Part:
    """A private piece of a model, stored as a dict of its fields under a `kind` that never changes.

    Two fields that share one part come back with a copy each. The names of the fields never change
    either, so `stored_as` gives the stored name of any attribute that is now called otherwise.
    """

    _kinds: ClassVar[dict[str, type["Part"]]] = {}
    _kind: ClassVar[str]
    _stored_as: ClassVar[dict[str, str]] = {}

    def __init_subclass__(
        cls, kind: str | None = None, stored_as: dict[str, str] | None = None, **kwargs: Any
    ) -> None:
        super().__init_subclass__(**kwargs)
        cls._stored_as = cls._stored_as | (stored_as or {})
        if kind is not None:
            cls._kind, Part._kinds[kind] = kind, cls

    def _fields(self) -> dict[str, Any]:
        return dict(vars(self))

    def _restore(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (_packed(self),)


def _packed(value: Any) -> Any:
    if isinstance(value, Part):
        fields = _renamed(value._fields(), value._stored_as)
        return {KIND: value._kind, **_packed(fields)}
    if type(value) is dict:
        return {key: _packed(item) for key, item in value.items()}
    return [_packed(item) for item in value] if type(value) is list else value


def _unpacked(value: Any) -> Any:
    if type(value) is not dict:
        return [_unpacked(item) for item in value] if type(value) is list else value
    fields = {key: _unpacked(item) for key, item in value.items()}
    if KIND not in fields:
        return fields
    part = object.__new__(Part._kinds[fields.pop(KIND)])
    attributes = {stored: name for name, stored in part._stored_as.items()}
    part._restore(_renamed(fields, attributes))
    return part


def _renamed(fields: Fields, names: dict[str, str]) -> Fields:
    return {names.get(name, name): value for name, value in fields.items()} if names else fields


def _private(convert: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Convert our own attributes. The others are the user's, and stay the objects they are."""
    return {name: convert(v) if name.startswith("_") else v for name, v in state.items()}


class Stored:
    """A public class. Its pickles carry the format version, and open in every later release."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if (name := _PUBLIC_NAMES.get(type(self))) is None:  # the user's own subclass
            return super().__reduce_ex__(protocol)
        return _blank, (name,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**_private(_packed, state or {}), _VERSION: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION, 1)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version} by a newer "
                f"skexperts; this release reads up to version {FORMAT_VERSION}. Upgrade skexperts."
            )
        if version == 1:
            state = to_format_2(type(self), state)
        if version <= 2:
            state = to_format_3(type(self), _later_arguments(type(self)) | state)
        if version <= 3:
            state = to_format_4(state)
        getattr(super(), "__setstate__", vars(self).update)(_private(_unpacked, state))


def _later_arguments(kind: type) -> dict[str, Any]:
    """Return the defaults of the keyword-only arguments, as all new ones are."""
    return {
        name: parameter.default
        for base in reversed(kind.__mro__)
        if base.__module__.partition(".")[0] == "skexperts"
        for name, parameter in inspect.signature(base).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }


def writable(fields: Fields) -> Fields:
    """Return loaded fields with a copy of each array, as it may have been mapped read-only."""
    return {
        name: np.array(value, order="C") if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }


def quick_copy(value: T) -> T:
    """Return a deep copy; if it can, through a pickle, which is several times as quick."""
    try:
        twin: T = pickle.loads(pickle.dumps(value))
    except (pickle.PicklingError, AttributeError, TypeError):  # it holds a lambda, say
        twin = copy.deepcopy(value)
    return twin


def publish(module: dict[str, Any]) -> None:
    """Note the public names of the classes that `module` exports, for their pickles."""
    for name in module["__all__"]:
        if isinstance(module[name], type):
            _PUBLIC_NAMES[module[name]] = f"{module['__name__']}:{name}"


def _blank(name: str) -> Any:
    """Return an instance of a public class, without state. Every pickle of ours calls this."""
    return object.__new__(pkgutil.resolve_name(name))


_blank.__module__ = "skexperts"  # its name is part of the format, so this file's must not be
old_modules.register()
