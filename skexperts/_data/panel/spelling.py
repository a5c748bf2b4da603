"""Recognises a key or an id that comes back from a file in another type or spelling."""

import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Hashable
from decimal import Decimal

import numpy as np

from skexperts._data.frames.containers import python_value
from skexperts._data.panel.times import as_moment
from skexperts._typing import Model

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_TRUTHS = {"true": True, "false": False}
_WRITTEN_GAPS = {"", "nan", "NaN", "None", "<NA>", "NaT"}  # what astype(str) makes of a gap
_EXACT_FLOATS = 2**53  # beyond this, two whole numbers may share one float


def trimmed(label: Hashable) -> Hashable:
    """Return a text without padding or byte-order mark, also inside a tuple; else the value."""
    if isinstance(label, tuple):
        return tuple(map(trimmed, label))
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label.removeprefix("\ufeff").strip())
    return label


def meaning(value: Hashable) -> Hashable:
    """Return what is left of a plain value when type, padding and letter case are set aside."""
    if isinstance(value, int):
        return value
    if isinstance(value, tuple):
        return tuple(map(meaning, value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        value = str(trimmed(value))
        if _NUMBER.fullmatch(value):
            value = Decimal(value)
    if isinstance(value, float | Decimal):
        return _number(value)
    moment = as_moment(value)
    if moment is None:
        return _TRUTHS.get(value.lower(), value.casefold()) if isinstance(value, str) else value
    time = python_value(moment.value)
    if type(time) is datetime.date:
        time = datetime.datetime.combine(time, datetime.time())
    return time, moment.offset is None


def is_respelled(old: Hashable, new: Hashable) -> bool:
    """Tell whether two values of one `meaning` are surely the same, as no two different texts are.

    Texts that differ in letter case or in leading zeros may well be two ids.
    """
    if isinstance(old, tuple) and isinstance(new, tuple):
        return all(map(is_respelled, old, new))
    if not (isinstance(old, str) and isinstance(new, str)):
        return True
    return trimmed(old) == trimmed(new) or ("-" in old and as_moment(old) is not None)


class Spellings:
    """Matches the keys of a table with those of `known`, a dict that only grows."""

    def __init__(self, known: dict[Hashable, int] | dict[Hashable, Model]) -> None:
        self._known = known
        self._by_meaning: dict[Hashable, list[Hashable]] = {}
        self._n_indexed = 0

    def match(
        self,
        keys: list[Hashable],
        what: str,
        warn: Callable[[str], None],
        coincide: Callable[[Hashable, Hashable], bool] | None = None,
    ) -> list[Hashable]:
        """Return distinct `keys`, each in its known spelling if that is beyond doubt.

        In doubt a key stays as it is, and `warn` is told, unless `coincide` says that the two
        keys share a time and so are two series. `what` names the column.
        """
        new: dict[Hashable, list[Hashable]] = {}
        for key in itertools.filterfalse(self._known.__contains__, keys):
            new.setdefault(meaning(key), []).append(key)
        if not new:
            return keys
        self._index_the_known()
        present = set(keys)
        renamed = {}
        doubts = []
        for its_meaning, (key, *rivals) in new.items():
            alike = self._by_meaning.get(its_meaning, [])
            same = [old for old in alike if is_respelled(old, key)]
            if len(same) == 1 and not rivals and same[0] not in present:
                renamed[key] = same[0]
            elif alike or rivals:
                other = (alike or rivals)[0]
                if not (coincide and other in present and coincide(key, other)):
                    doubts.append(_two_spellings(what, key, other))
            elif flaw := _flaw(key):
                doubts.append(f"{what} holds {key!r}, {flaw}")
        if doubts:
            more = f" There are {len(doubts) - 1} more such keys." if len(doubts) > 1 else ""
            warn(doubts[0] + more)
        return [renamed.get(key, key) for key in keys] if renamed else keys

    def _index_the_known(self) -> None:
        """Bring the index up to date. Threads that predict side by side may do so at once."""
        for key in itertools.islice(reversed(self._known), len(self._known) - self._n_indexed):
            its_meaning = meaning(key)
            alike = self._by_meaning.get(its_meaning, [])
            if key not in alike:
                self._by_meaning[its_meaning] = [key, *alike]
        self._n_indexed = len(self._known)


def _number(value: float | Decimal) -> float:
    if not math.isfinite(value):
        return float(value)
    if value == int(value):
        return int(value)
    single = np.float32(value)
    if float(single) == value:  # it may have been through single precision
        return float(str(single))
    return float(f"{value:.14g}")  # not every reader of CSV files gets the last digit right


def _two_spellings(what: str, key: Hashable, other: Hashable) -> str:
    return (
        f"{what} holds {key!r}, which looks like the series {other!r}. They are kept as two "
        "series. If they are one, give its key the same type and spelling everywhere."
    )


def _flaw(key: Hashable) -> str | None:
    """Say what is odd about a new key, if anything is."""
    if isinstance(key, tuple):
        return next(filter(None, map(_flaw, key)), None)
    if isinstance(key, str) and key.strip() in _WRITTEN_GAPS:
        return "which is taken for a series. If the key is missing there, leave those rows out."
    if isinstance(key, float) and abs(key) >= _EXACT_FLOATS:
        return (
            "a float too large to tell whole numbers apart, so series may have been merged or "
            "renamed. Read the column as integers or texts."
        )
    return None
