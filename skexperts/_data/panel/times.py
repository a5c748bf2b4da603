"""The one type of time, for `time`, `target_time`, `delay` and the index."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skexperts._data.frames.containers import Typed, coarsest, distinct, listed, typed
from skexperts._data.frames.tables import is_missing
from skexperts._storage import Part
from skexperts._typing import Bools, Ints
from skexperts._warnings import warn_user

NUMBERS, DATES, ZONED, DURATIONS = "numbers", "dates", "dates with a time zone", "durations"

_MONTH = re.compile(r"\d{4}-\d\d")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")
_WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # as pandas writes such a period
_BELOW_MICROSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")
_DURATION = re.compile(r"(\d+) days?,?(?: (\d\d?):(\d\d):(\d\d))?")


@dataclass(frozen=True, eq=False)
class Times(Part, kind="times"):
    """Numbers, dates or durations, without rounding. Zoned times are held as instants in UTC."""

    values: NDArray[Any]
    offsets: NDArray[np.timedelta64] | None = None  # of zoned times: the local clock minus UTC

    @property
    def kind(self) -> str:
        """`NUMBERS`, `DATES`, `ZONED` or `DURATIONS`."""
        if self.offsets is not None:
            return ZONED
        return {"M": DATES, "m": DURATIONS}.get(self.values.dtype.kind, NUMBERS)

    @property
    def local(self) -> NDArray[Any]:
        """What the local clock showed."""
        return self.values if self.offsets is None else self.values + self.offsets

    @property
    def missing(self) -> Bools:
        """Marks of the times that are not known."""
        is_known: Bools = np.isfinite(self.values)
        return ~is_known

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | Ints) -> "Times":
        """Return these times."""
        return Times(self.values[rows], None if self.offsets is None else self.offsets[rows])

    def tolist(self) -> list[Any]:
        """Return them as Python's numbers, dates and durations."""
        return listed(self.values, zoned=self.offsets is not None)

    def text(self, row: int) -> str:
        """Write one time for a message, by the local clock."""
        return str(listed(self.local[[row]])[0]).removesuffix(" 00:00:00")

    @classmethod
    def join(cls, parts: Sequence["Times"]) -> "Times":
        """Return the times of all `parts`, which are of one kind."""
        offsets = [part.offsets for part in parts if part.offsets is not None]
        values = np.concatenate([part.values for part in parts])
        return cls(values, np.concatenate(offsets) if offsets else None)


class Moment(NamedTuple):
    """One date or duration."""

    value: np.datetime64 | np.timedelta64  # in UTC, if there is an offset
    offset: datetime.timedelta | None = None


def read_times(column: Any, what: str, *, allow_missing: bool = False) -> Times:
    """Return a column of any library as `Times`, or refuse it. `what` names it in messages."""
    values, offsets = typed(column) or _from_objects(column, what)
    if values.dtype.kind in "Mm":
        values = coarsest(values)
    elif values.dtype.kind == "f" or values.max(initial=0) > np.iinfo(np.int64).max:
        values = values.astype(np.float64, copy=False)
    else:
        values = values.astype(np.int64, copy=False)
    times = Times(values, None if offsets is None else offsets.astype("m8[s]"))
    if not allow_missing and times.missing.any():
        raise ValueError(
            f"{what} is missing (NaN) in row {times.missing.argmax()}. Fill it in, or leave the "
            "row out."
        )
    return times


def index_times(index: Any) -> Times | None:
    """Return the dates in a pandas index, if exactly one level holds them and none is missing."""
    if index is None:
        return None
    levels = getattr(index, "levels", [index])
    dated = [j for j, level in enumerate(levels) if _starts_with_a_date(level)]
    if len(dated) != 1:
        return None
    try:
        return read_times(index.get_level_values(dated[0]), "The index")
    except (TypeError, ValueError):  # then it is only a label
        return None


def as_moment(value: Any) -> Moment | None:
    """Return the date or duration that a value or an ISO text stands for, or None."""
    if isinstance(value, str):
        return _from_text(value.strip())
    if isinstance(value, np.datetime64 | np.timedelta64):
        return Moment(value)
    if hasattr(value, "start_time"):  # a period of pandas
        value = value.start_time
    if isinstance(value, datetime.timedelta):
        exact = hasattr(value, "to_numpy")  # pandas has nanoseconds
        return Moment(value.to_numpy() if exact else np.timedelta64(value))  # type: ignore[attr-defined]
    if isinstance(value, datetime.datetime):
        return _from_datetime(value, getattr(value, "nanosecond", 0))
    if isinstance(value, datetime.date):
        return Moment(np.datetime64(value))
    return None


def _starts_with_a_date(level: Any) -> bool:
    if level.dtype.kind != "O":
        return bool(level.dtype.kind == "M")
    first = level[0] if len(level) else None
    if isinstance(first, str) and first.strip().isdigit():  # an id, more likely than 20240131
        return False
    moment = None if is_missing(first) else as_moment(first)
    return moment is not None and isinstance(moment.value, np.datetime64)


def _from_datetime(value: datetime.datetime, nanoseconds: int) -> Moment:
    offset = value.utcoffset()
    local = np.datetime64(datetime.datetime.combine(value.date(), value.time()))
    utc = local - np.timedelta64(offset or datetime.timedelta(0))
    return Moment(utc + np.timedelta64(nanoseconds, "ns") if nanoseconds else utc, offset)


def _from_text(text: str) -> Moment | None:
    if not text[:1].isdigit():
        return None
    if found := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(int, found.groups("0"))
        return as_moment(datetime.timedelta(days, seconds, minutes=minutes, hours=hours))
    if _MONTH.fullmatch(text):
        text += "-01"
    elif found := _QUARTER.fullmatch(text):
        text = f"{found[1]}-{3 * int(found[2]) - 2:02}-01"
    elif found := _WEEK.fullmatch(text):
        text = found[1]
    try:
        if len(text) <= len("2024-01-31"):
            return as_moment(datetime.date.fromisoformat(text))
        value = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    finer = _BELOW_MICROSECONDS.search(text)
    return _from_datetime(value, int(finer[1].ljust(3, "0")) if finer else 0)


def _from_objects(column: Any, what: str) -> Typed:
    """Convert each distinct text, category or object once."""
    values, codes = distinct(column)
    known = {j: value for j, value in enumerate(values) if not _is_blank(value)}
    if all(_is_number(value) for value in known.values()):
        whole = len(known) == len(values) and all(isinstance(v, Integral) for v in values)
        numbers = [known.get(j, np.nan) for j in range(len(values))]
        fits = whole and all(abs(number) < 2**63 for number in numbers)
        return Typed(np.array(numbers, dtype=np.int64 if fits else float)[codes])

    moments: dict[int, Moment] = {}
    for j, value in known.items():
        moment = as_moment(value)
        first = next(iter(moments.values()), moment)
        if moment is None or first is None or type(moment.value) is not type(first.value):
            raise ValueError(
                f"{what} holds {value!r} in row {(codes == j).argmax()}. Give numbers, dates, or "
                "texts such as 2024-01-31, whose order is beyond doubt."
            )
        moments[j] = moment
    given = np.array([moment.value for moment in moments.values()])
    array = np.full(len(values), "NaT", dtype=given.dtype)
    array[list(moments)] = given
    zoned = {j: moment.offset for j, moment in moments.items() if moment.offset is not None}
    if not zoned:
        return Typed(array[codes])
    if len(zoned) < len(moments):
        bare = next(value for j, value in known.items() if j not in zoned)
        warn_user(
            f"{what} has times with a time zone, and others without, such as {bare!r}. Those are "
            "taken for UTC. If they are local times, give them their zone."
        )
    offsets = np.zeros(len(values), dtype="m8[s]")
    offsets[list(zoned)] = list(zoned.values())
    return Typed(array[codes], offsets[codes])


def _is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else is_missing(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Number | np.bool_) and not isinstance(value, complex | np.timedelta64)
