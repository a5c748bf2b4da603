"""What a combiner expects of the columns of X, and the plainest case: one for each expert."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from skexperts._data.columns import SAVED_INDEX, Columns
from skexperts._data.forecasts.quantile_labels import interval_end
from skexperts._data.frames.header import Header, mismatch
from skexperts._data.frames.tables import are_names, numbers
from skexperts._data.panel.keys import KeyColumns
from skexperts._data.panel.spelling import trimmed
from skexperts._storage import Part
from skexperts._typing import Floats, Label, Table, Warn

_RESET_INDEX = {"index", "level_0"}
_HORIZON = {"h", "horizon"}
_NIXTLA_TIMES = {"ds", "cutoff"}


class ForecastColumns(Columns, Protocol):
    """Columns of ready-made forecasts. `conformed` returns floats, expert after expert."""

    @property
    def experts(self) -> list[Label]:
        """The experts' names; for an array, their positions."""

    def with_expert(self, name: Label) -> Self:
        """Return the columns with one more expert at the end, or refuse its name."""

    def without(self, k: int) -> Self:
        """Return the columns without those of expert `k`."""


@dataclass(frozen=True)
class PointColumns(Part, kind="point columns"):
    """One column for each expert."""

    labels: list[Label] | None
    width: int
    any_order: bool = False  # as in a long table
    may_be_absent: bool = False  # as with `target_time`

    @classmethod
    def of(cls, X: Table, header: Header, keys: KeyColumns) -> "PointColumns":
        """Return the columns of a first table, without those that are no forecasts."""
        columns = cls(header.labels, header.width, keys.time is not None, keys.has_target_times)
        if header.labels is None:
            return columns
        others = columns._other_columns(numbers(X, "X"), header.labels)
        labels = [label for label in header.labels if label not in others]
        return replace(columns, labels=labels, width=len(labels)) if labels else columns

    @property
    def experts(self) -> list[Label]:
        """The experts' names; for an array, their positions."""
        return list(self.labels or range(self.width))

    def conformed(self, X: Table, header: Header, owner: str, warn: Warn) -> Floats:
        """Return the forecasts in the order of `experts`, with NaN for an absent one."""
        if header.labels is None or self.labels is None or header.labels == self.labels:
            header.check(self.labels, self.width, owner)
            return numbers(X, "X")
        cells = numbers(X, "X")
        positions = positions_among(header.labels, self.labels)
        unknown = [label for j, label in enumerate(header.labels) if j not in positions]
        others = self._other_columns(cells, header.labels)
        new = [label for label in unknown if label not in others]
        absent = [label for label, j in zip(self.labels, positions, strict=True) if j < 0]
        reordered = positions != sorted(positions) and not self.any_order
        if new or reordered or (absent and not self.may_be_absent):
            given = [label for label in header.labels if label in new or label not in unknown]
            remedy = f"To mix in a new column, call add_expert({new[0]!r}) first." if new else ""
            raise ValueError(mismatch(given, self.labels) + remedy)
        warn_of_other_columns({label: others[label] for label in unknown}, warn)
        warn_of_absence(absent, warn)
        return np.where(np.array(positions) < 0, np.nan, cells[:, positions])

    def warn_of_names(self, warn: Warn, forecasts_a_quantile: bool) -> None:
        """Name the columns that are mixed, though their labels say that they are something else."""
        labels = self.labels or []
        for label in filter(_NIXTLA_TIMES.__contains__, labels):
            warn(
                f"Column {label!r} of X is mixed as a forecast, but is named like a time. Name the "
                "time of the forecast as `time`, and the time that it is for as `target_time`."
            )
        ends = [label for label in labels if interval_end(label)]
        if ends and not forecasts_a_quantile:
            warn(
                f"The columns {ends} of X are the ends of intervals, and are mixed as point "
                "forecasts. To mix intervals, use QuantileCombiner."
            )

    def with_expert(self, name: Label) -> "PointColumns":
        """Return the columns with one more at the end, or refuse its name."""
        if self.labels is None:
            return replace(self, width=self.width + 1)
        if name is None or name in self.labels:
            raise ValueError(
                f"The new expert needs a name that is not among {self.labels}; got {name!r}."
            )
        if are_names(self.labels) and not isinstance(name, str):
            raise ValueError(f"The new expert's name must be a string; got {name!r}.")
        return replace(self, labels=[*self.labels, name], width=self.width + 1)

    def without(self, k: int) -> "PointColumns":
        """Return the columns without number `k`."""
        labels = None if self.labels is None else self.labels[:k] + self.labels[k + 1 :]
        return replace(self, labels=labels, width=self.width - 1)

    def _other_columns(self, cells: Floats, labels: list[Label]) -> dict[Label, str]:
        """Return the columns that are no point forecasts, each with what it is."""
        others = counting_columns(cells, labels, self.may_be_absent)
        for label in filter(interval_end, labels):
            others[label] = "the end of an interval, which QuantileCombiner would mix"
        return others


def counting_columns(
    cells: Floats, labels: list[Label], has_target_times: bool
) -> dict[Label, str]:
    """Return the columns that only count rows or horizons, each with what it is."""
    found: dict[Label, str] = {}
    for j, label in enumerate(labels):
        name = trimmed(label)
        if not isinstance(name, str):
            continue
        is_saved = SAVED_INDEX.fullmatch(name) is not None
        is_horizon = has_target_times and name in _HORIZON
        if not (is_saved or is_horizon or name in _RESET_INDEX):
            continue
        values = cells[:, j]
        if (values != np.round(values)).any():
            continue
        if is_horizon:
            found[label] = "a horizon, which follows from `time` and `target_time`"
        elif is_saved or len(np.unique(values)) == len(values):
            found[label] = "a saved row index"
    return found


def without_counting_columns(
    cells: Floats, labels: list[Label], has_target_times: bool
) -> tuple[Floats, list[Label], dict[Label, str]]:
    """Return the cells and the labels of the forecasts, and the `counting_columns`."""
    others = counting_columns(cells, labels, has_target_times)
    if others:
        cells = cells[:, [label not in others for label in labels]]
    return cells, [label for label in labels if label not in others], others


def labels_of_newcomer(
    name: Label, parts: Iterable[Label], experts: list[Label], labels: list[Label]
) -> list[Label]:
    """Return a new expert's label for each level or class, like the `labels`; or refuse it."""
    in_text = isinstance(labels[0], str)
    if name in [None, "", *experts] or (in_text and not isinstance(name, str)):
        raise ValueError(
            f"The new expert needs a name like, but not among, {experts}; got {name!r}."
        )
    return [name if p is None else f"{name}:{p}" if in_text else (name, p) for p in parts]


def positions_among(given: list[Label], wanted: list[Label]) -> list[int]:
    """Return where each `wanted` label stands in `given`, perhaps with other padding; else -1."""
    exact = {label: j for j, label in enumerate(given)}
    others = exact.keys() - set(wanted)
    padded = {trimmed(label): exact[label] for label in others}
    return [exact.get(label, padded.get(trimmed(label), -1)) for label in wanted]


def positions_of_experts(
    given: list[Label], known: list[Label], may_be_absent: bool, warn: Warn
) -> list[int]:
    """Return the place among the `known` experts of each that a frame has, or refuse them."""
    positions = positions_among(known, given)
    if new := [name for name, k in zip(given, positions, strict=True) if k < 0]:
        raise ValueError(f"X has experts that the model has not: {new}. Call add_expert first.")
    present = set(positions)
    absent = [name for k, name in enumerate(known) if k not in present]
    if absent and not may_be_absent:
        raise ValueError(
            f"X has no column for the experts {absent}. Give them columns of NaN, as reindex "
            "does, or call remove_expert."
        )
    warn_of_absence(absent, warn)
    return positions


def warn_of_other_columns(others: dict[Label, str], warn: Warn) -> None:
    """Say which columns were left out, and what they were taken for."""
    for kind in dict.fromkeys(others.values()):
        its = [repr(label) for label in others if others[label] == kind]
        labels = ", ".join(its)
        if len(its) > 4:
            labels = f"{', '.join(its[:3])} and {len(its) - 3} more"
        warn(
            f"Left out of X: {labels}. That looks like {kind}. Drop it to avoid this warning, or "
            "rename it if it is a forecast."
        )


def warn_of_absence(experts: list[Label], warn: Warn) -> None:
    """Say which experts have no column in this table."""
    if experts:
        warn(
            f"X has no column for the experts {experts}, so they sleep until it has one again. If "
            "they are gone for good, call remove_expert."
        )
