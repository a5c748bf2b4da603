"""The pending rows of a model with `target_time`, which find their outcomes by series and time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from skexperts._data.frames.tables import missing
from skexperts._data.panel.actuals import Actuals
from skexperts._data.panel.keys import pair_codes, pairs_among
from skexperts._data.panel.long_table import LongTable, Places
from skexperts._data.panel.times import Times
from skexperts._data.stream import Stream
from skexperts._mixing.base import BaseMixer
from skexperts._mixing.rounds import Rounds
from skexperts._storage import Fields, Part
from skexperts._typing import Bools, Ints, Warn


@dataclass(frozen=True, eq=False)
class PendingByTargetTime(
    Part, kind="awaited", stored_as={"rounds": "advice", "target_times": "targets"}
):
    """Rows that wait for their outcomes, oldest first. A row's id is its series and target time."""

    rounds: Rounds
    experts: list[int]  # whose forecasts those are
    key_numbers: Ints
    target_times: Times

    @classmethod
    def of(cls, stream: Stream, rounds: Rounds, experts: list[int]) -> "PendingByTargetTime":
        """Return all rows of a stream, as these `experts` forecast them."""
        places, target_times = _places_and_target_times(stream)
        return cls(rounds, list(experts), places.key_numbers, target_times)

    def __len__(self) -> int:
        return len(self.target_times)

    def take(self, rows: Ints) -> "PendingByTargetTime":
        """Return these rows."""
        rounds = self.rounds.take(rows)
        return PendingByTargetTime(
            rounds, self.experts, self.key_numbers[rows], self.target_times.take(rows)
        )

    def for_mixer(self, mixer: BaseMixer) -> "PendingByTargetTime":
        """Return the rows for the experts that `mixer` has today."""
        rounds = mixer.for_current_experts(self.rounds, self.experts)
        return replace(self, rounds=rounds, experts=list(mixer.experts))

    def without(self, stream: Stream, counts: Bools) -> "PendingByTargetTime":
        """Return those that are not replaced by the rows of `stream` that count."""
        places, target_times = _places_and_target_times(stream)
        new = places.series[counts], target_times.values[counts]
        return self.take(
            np.flatnonzero(~pairs_among(self.rounds.series, self.target_times.values, *new))
        )

    def followed_by(self, later: "PendingByTargetTime") -> "PendingByTargetTime":
        """Return the rows of both, which have the same experts."""
        return PendingByTargetTime(
            Rounds.join([self.rounds, later.rounds]),
            later.experts,
            np.concatenate([self.key_numbers, later.key_numbers]),
            Times.join([self.target_times, later.target_times]),
        )

    def places(self, table: LongTable) -> Places:
        """Return where the rows belong in the model."""
        target_times = table.clock.floats(self.target_times)
        return Places(self.key_numbers, self.rounds.series, self.rounds.times, target_times)

    def ids(self, table: LongTable) -> list[Hashable]:
        """Return each row's keys, horizon and target time."""
        series = [key if isinstance(key, tuple) else (key,) for key in table.series_keys()]
        pairs = zip(self.rounds.series.tolist(), self.target_times.tolist(), strict=True)
        return [(*series[number - 1], target) for number, target in pairs]

    def _fields(self) -> Fields:
        return vars(self) | {"rounds": self.rounds._asdict()}

    def _restore(self, fields: Fields) -> None:
        vars(self).update(fields, rounds=Rounds(**fields["rounds"]))


def without_repeats(
    stream: Stream, table: LongTable, pending: PendingByTargetTime | None, warn: Warn
) -> Stream:
    """Return the stream, sorted by time, with the weight 0 for each row that does not count.

    That is one whose id comes again later, or whose outcome was learned in an earlier call.
    """
    places, target_times = _places_and_target_times(stream)
    codes = pair_codes(places.series, target_times.values)
    is_last = np.zeros(len(stream), dtype=bool)
    is_last[len(stream) - 1 - np.unique(codes[::-1], return_index=True)[1]] = True

    if stream.y is None:  # an outcome that any horizon has learned will not be observed again
        learned_until = table.learned_until[table.series_numbers].max(axis=1)[places.key_numbers]
    else:
        learned_until = table.learned_until[places.series]
    is_learned = places.target_times <= learned_until
    if is_learned.any() and pending is not None:
        theirs = pending.key_numbers, pending.target_times.values
        is_learned &= ~pairs_among(places.key_numbers, target_times.values, *theirs)
    if is_learned.any():
        row = int(is_learned.argmax())
        key = list(table.key_numbers)[places.key_numbers[row] - 1]
        series = "" if key is None else f" of the series {key!r}"
        time = f"{target_times.text(row)} in {table.columns.target_time!r}"
        warn(
            f"The outcome{series} for {time}, or a later one, was already learned. Such rows "
            f"({is_learned.sum():,} here) are predicted, but are not learned and do not become "
            "pending. Hand over an outcome only after the last run that forecasts it."
        )
    counts = is_last & ~is_learned
    return replace(stream, sample_weight=counts * stream.weights_or_ones())


def find_outcomes(
    pending: PendingByTargetTime, actuals: Actuals, table: LongTable, warn: Warn
) -> tuple[Ints, Ints]:
    """Return the rows whose outcomes are among the `actuals`, and the position of each there.

    They are in the order of learning: by target time, and then by time.
    """
    nothing = np.empty(0, dtype=np.intp)
    if actuals.times.kind != pending.target_times.kind:
        warn(
            f"No outcome can find its rows: the ids hold {actuals.times.kind}, such as "
            f"{actuals.times.text(0)}, but {table.columns.target_time!r} holds "
            f"{pending.target_times.kind}. Convert them."
        )
        return nothing, nothing
    # A whole history has few outcomes that are pending, so only their keys are looked up.
    timely = np.flatnonzero(np.isin(actuals.times.values, np.unique(pending.target_times.values)))
    used, positions = np.unique(actuals.series[timely], return_inverse=True)
    key_numbers = table.known_numbers([actuals.names[j] for j in used], warn)[positions]
    _check_match(pending, actuals, timely, key_numbers, table, warn)
    is_given = ~missing(actuals.y[timely]) | (actuals.weights[timely] == 0)
    timely, key_numbers = timely[is_given], key_numbers[is_given]

    all_numbers = np.concatenate([pending.key_numbers, key_numbers])
    all_times = np.concatenate([pending.target_times.values, actuals.times.values[timely]])
    ours, theirs = np.split(pair_codes(all_numbers, all_times), [len(pending)])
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
    rows = rows[np.lexsort([pending.rounds.times[rows], pending.target_times.values[rows]])]
    return rows, timely[first[codes.searchsorted(ours[rows])]]


def _check_match(
    pending: PendingByTargetTime,
    actuals: Actuals,
    timely: Ints,
    key_numbers: Ints,
    table: LongTable,
    warn: Warn,
) -> None:
    """Warn if the outcomes lie among the pending ones, yet none has a known key or time."""
    assert table.horizons is not None
    times = actuals.times.values
    if len(timely) and not key_numbers.any():
        warn(
            f"No outcome can find its rows: the ids have keys such as "
            f"{actuals.names[actuals.series[timely[0]]]!r}, but {table.columns.by!r} has "
            f"{next(iter(table.key_numbers))!r}. Give both the same keys."
        )
    elif not len(timely):
        is_due = times >= pending.target_times.values.min()
        if is_due.any() and not np.isin(times, table.horizons.step.recent.values).any():
            warn(
                "No outcome can find its rows: the ids have times such as "
                f"{actuals.times.text(int(is_due.argmax()))}, but {table.columns.target_time!r} "
                f"has {pending.target_times.text(0)}. Give both the same day and time of day."
            )


def _places_and_target_times(stream: Stream) -> tuple[Places, Times]:
    assert stream.places is not None
    assert stream.keys is not None
    assert stream.keys.target_times is not None
    return stream.places, stream.keys.target_times
