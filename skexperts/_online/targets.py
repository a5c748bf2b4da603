"""The pending rows of a model with `target_time`, which find their outcomes by series and time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from skexperts._data.actuals import Actuals
from skexperts._data.long_table import LongTable, Places
from skexperts._data.order import pair_codes, pairs_among
from skexperts._data.stream import Stream
from skexperts._data.tables import missing
from skexperts._data.times import Times
from skexperts._mixing.stage import Advice
from skexperts._storage import Fields, Part
from skexperts._typing import Bools, Ints, Warn


@dataclass(frozen=True, eq=False)
class Awaited(Part, kind="awaited"):
    """Rows that wait for their outcomes, oldest first. A row's id is its series and target time."""

    advice: Advice
    experts: list[int]  # whose forecasts those are
    key_numbers: Ints
    targets: Times

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, rows: Ints) -> "Awaited":
        """Return these rows."""
        advice = self.advice.take(rows)
        return Awaited(advice, self.experts, self.key_numbers[rows], self.targets.take(rows))

    def without(self, stream: Stream, counts: Bools) -> "Awaited":
        """Return those that are not replaced by the rows of `stream` that count."""
        places, targets = _places_and_targets(stream)
        new = places.series[counts], targets.values[counts]
        return self.take(
            np.flatnonzero(~pairs_among(self.advice.series, self.targets.values, *new))
        )

    def followed_by(self, later: "Awaited") -> "Awaited":
        """Return the rows of both, which have the same experts."""
        return Awaited(
            Advice.join([self.advice, later.advice]),
            later.experts,
            np.concatenate([self.key_numbers, later.key_numbers]),
            Times.join([self.targets, later.targets]),
        )

    def places(self, table: LongTable) -> Places:
        """Return where the rows belong in the model."""
        targets = table.clock.floats(self.targets)
        return Places(self.key_numbers, self.advice.series, self.advice.times, targets)

    def ids(self, table: LongTable) -> list[Hashable]:
        """Return each row's keys, horizon and target time."""
        series = [key if isinstance(key, tuple) else (key,) for key in table.series_keys()]
        pairs = zip(self.advice.series.tolist(), self.targets.tolist(), strict=True)
        return [(*series[number - 1], target) for number, target in pairs]

    def _fields(self) -> Fields:
        return vars(self) | {"advice": self.advice._asdict()}

    def _restore(self, fields: Fields) -> None:
        vars(self).update(fields, advice=Advice(**fields["advice"]))


def awaited_rows(stream: Stream, advice: Advice, experts: list[int]) -> Awaited:
    """Return all rows of a stream, with the `advice` that these `experts` gave."""
    places, targets = _places_and_targets(stream)
    return Awaited(advice, list(experts), places.key_numbers, targets)


def without_repeats(
    stream: Stream, table: LongTable, awaited: Awaited | None, warn: Warn
) -> Stream:
    """Return the stream, sorted by time, with the weight 0 for each row that does not count.

    That is one whose id comes again later, or whose outcome was learned in an earlier call.
    """
    places, targets = _places_and_targets(stream)
    codes = pair_codes(places.series, targets.values)
    is_last = np.zeros(len(stream), dtype=bool)
    is_last[len(stream) - 1 - np.unique(codes[::-1], return_index=True)[1]] = True

    if stream.y is None:  # an outcome that any horizon has learned will not be observed again
        learned_until = table.learned_until[table.series_numbers].max(axis=1)[places.key_numbers]
    else:
        learned_until = table.learned_until[places.series]
    is_learned = places.targets <= learned_until
    if is_learned.any() and awaited is not None:
        theirs = awaited.key_numbers, awaited.targets.values
        is_learned &= ~pairs_among(places.key_numbers, targets.values, *theirs)
    if is_learned.any():
        row = int(is_learned.argmax())
        key = list(table.key_numbers)[places.key_numbers[row] - 1]
        series = "" if key is None else f" of the series {key!r}"
        warn(
            f"The outcome{series} for {targets.text(row)} in {table.columns.target_time!r}, or a "
            f"later one, was already learned. Such rows ({is_learned.sum():,} here) are predicted, "
            "but are not learned and do not become pending. Hand over an outcome only after the "
            "last run that forecasts it."
        )
    weights = stream.weights()
    counts = is_last & ~is_learned
    return replace(stream, sample_weight=counts * (1.0 if weights is None else weights))


def find_outcomes(
    awaited: Awaited, actuals: Actuals, table: LongTable, warn: Warn
) -> tuple[Ints, Ints]:
    """Return the rows whose outcomes are among the `actuals`, and the position of each there.

    They are in the order of learning: by target time, and then by time.
    """
    nothing = np.empty(0, dtype=np.intp)
    if actuals.times.kind != awaited.targets.kind:
        warn(
            f"No outcome can find its rows: the ids hold {actuals.times.kind}, such as "
            f"{actuals.times.text(0)}, but {table.columns.target_time!r} holds "
            f"{awaited.targets.kind}. Convert them."
        )
        return nothing, nothing
    # A whole history has few outcomes that are awaited, so only their keys are looked up.
    timely = np.flatnonzero(np.isin(actuals.times.values, np.unique(awaited.targets.values)))
    used, positions = np.unique(actuals.series[timely], return_inverse=True)
    key_numbers = table.known_numbers([actuals.names[j] for j in used], warn)[positions]
    _check_match(awaited, actuals, timely, key_numbers, table, warn)
    is_given = ~missing(actuals.y[timely]) | (actuals.weights[timely] == 0)
    timely, key_numbers = timely[is_given], key_numbers[is_given]

    all_numbers = np.concatenate([awaited.key_numbers, key_numbers])
    all_times = np.concatenate([awaited.targets.values, actuals.times.values[timely]])
    ours, theirs = np.split(pair_codes(all_numbers, all_times), [len(awaited)])
    codes, first, groups = np.unique(theirs, return_index=True, return_inverse=True)
    y = actuals.y[timely]
    differs = np.isin(theirs, ours) & (y != y[first][groups]) & ~missing(y)
    if differs.any():
        j = int(differs.argmax())
        key = actuals.names[actuals.series[timely[j]]]
        series = "" if key is None else f" in the series {key!r}"
        raise ValueError(
            f"There are two different outcomes for {actuals.times.text(timely[j])}{series}: "
            f"{y[first[groups[j]]]} and {y[j]}. Keep the one that is right."
        )
    rows = np.flatnonzero(np.isin(ours, codes))
    rows = rows[np.lexsort([awaited.advice.times[rows], awaited.targets.values[rows]])]
    return rows, timely[first[codes.searchsorted(ours[rows])]]


def _check_match(
    awaited: Awaited,
    actuals: Actuals,
    timely: Ints,
    key_numbers: Ints,
    table: LongTable,
    warn: Warn,
) -> None:
    """Warn if the outcomes lie among the awaited ones, yet none has a known key or time."""
    assert table.horizons is not None
    times = actuals.times.values
    if len(timely) and not key_numbers.any():
        warn(
            f"No outcome can find its rows: the ids have keys such as "
            f"{actuals.names[actuals.series[timely[0]]]!r}, but {table.columns.by!r} has "
            f"{next(iter(table.key_numbers))!r}. Give both the same keys."
        )
    elif not len(timely):
        is_due = times >= awaited.targets.values.min()
        if is_due.any() and not np.isin(times, table.horizons.step.recent.values).any():
            warn(
                "No outcome can find its rows: the ids have times such as "
                f"{actuals.times.text(int(is_due.argmax()))}, but {table.columns.target_time!r} "
                f"has {awaited.targets.text(0)}. Give both the same day and time of day."
            )


def _places_and_targets(stream: Stream) -> tuple[Places, Times]:
    assert stream.places is not None
    assert stream.keys is not None
    assert stream.keys.targets is not None
    return stream.places, stream.keys.targets
