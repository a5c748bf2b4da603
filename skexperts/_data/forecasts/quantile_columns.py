"""What QuantileCombiner expects of the columns of X: a curve of quantiles for each expert."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from skexperts._data.forecasts.columns import (
    labels_of_newcomer,
    positions_among,
    positions_of_experts,
    warn_of_other_columns,
    without_counting_columns,
)
from skexperts._data.forecasts.quantile_labels import read_labels, read_levels
from skexperts._data.frames.header import Header
from skexperts._data.frames.tables import numbers
from skexperts._data.panel.keys import KeyColumns
from skexperts._storage import Part
from skexperts._typing import Bools, Floats, Ints, Label, Table, Warn

_AT_ONCE = 1 << 18  # cells; making curves takes several arrays of that size
_HUGE = 1e302  # as the largest loss; anything beyond counts as missing


@dataclass(frozen=True, eq=False)
class QuantileColumns(Part, kind="quantile columns"):
    """The `levels` to predict, and the experts. A frame's columns are matched by name."""

    labels: list[Label] | None
    width: int
    names: list[Label] | None  # of the experts; None for an array
    levels: Floats
    may_be_absent: bool = False  # as with `target_time`

    @classmethod
    def of(
        cls, X: Table, header: Header, keys: KeyColumns, quantiles: ArrayLike | None
    ) -> "QuantileColumns":
        """Return the columns of a first table, of which `quantiles` selects the levels."""
        if names := header.names:
            labels = without_counting_columns(numbers(X, "X"), names, keys.has_target_times)[1]
            labels = labels or names
            given = read_labels(tuple(labels))
            levels = given.levels if quantiles is None else read_levels(quantiles)
            return cls(labels, len(labels), list(given.experts), levels, keys.has_target_times)
        if quantiles is None:
            raise ValueError(
                "An array does not tell its levels. Pass `quantiles`, or a frame with columns such "
                "as 'arima:0.05'."
            )
        columns = cls(None, header.width, None, read_levels(quantiles))
        columns._check_depth(header)
        if header.width % len(columns.levels):
            raise ValueError(
                f"X has {header.width} columns, which are not {len(columns.levels)} levels for "
                "each expert. Pass an array of the shape (rows, experts, levels)."
            )
        return columns

    @property
    def experts(self) -> list[Label]:
        """The experts' names; for an array, their positions."""
        return list(self.names or range(self.width // len(self.levels)))

    def conformed(self, X: Table, header: Header, owner: str, warn: Warn) -> Floats:
        """Return each row's curves side by side, in the order of `experts`."""
        cells = numbers(X, "X")
        names = header.names
        if names is None:
            if self.labels is not None:
                raise ValueError(
                    "The model learned from a frame, so X must be one with its experts."
                )
            self._check_depth(header)
            header._replace(labels=None).check(None, self.width, owner)
            everything = np.arange(len(self.levels))
            return self._curves(cells, np.arange(self.width), self.levels, everything)

        cells, labels, others = without_counting_columns(cells, names, self.may_be_absent)
        given = read_labels(tuple(labels))
        positions = positions_of_experts(given.experts, self.experts, self.may_be_absent, warn)
        wanted = given.find(self.levels)
        warn_of_other_columns(others, warn)
        places = np.array(positions)[given.expert_of] * len(given.levels) + given.level_of
        return self._curves(cells, places, given.levels, wanted)

    def with_expert(self, name: Label) -> "QuantileColumns":
        """Return the columns with one more expert at the end, or refuse its name."""
        width = self.width + len(self.levels)
        if self.names is None or self.labels is None:
            return replace(self, width=width)
        new = labels_of_newcomer(name, self.levels.tolist(), self.names, self.labels)
        return replace(self, labels=[*self.labels, *new], width=width, names=[*self.names, name])

    def without(self, k: int) -> "QuantileColumns":
        """Return the columns without those of expert `k`."""
        if self.names is None or self.labels is None:
            return replace(self, width=self.width - len(self.levels))
        given = read_labels(tuple(self.labels))
        gone = positions_among(given.experts, [self.names[k]])[0]
        labels = [label for label, j in zip(self.labels, given.expert_of, strict=True) if j != gone]
        names = self.names[:k] + self.names[k + 1 :]
        return replace(self, labels=labels, width=len(labels), names=names)

    def _check_depth(self, header: Header) -> None:
        if header.depth not in (None, len(self.levels)):
            raise ValueError(
                f"X must have the shape (rows, experts, {len(self.levels)}) for the quantiles "
                f"{self.levels.tolist()}; its last axis has the length {header.depth}."
            )

    def _curves(self, cells: Floats, places: Ints, levels: Floats, wanted: Ints) -> Floats:
        """Put each column at its place among all experts' `levels`; keep the `wanted` levels."""
        n_experts = len(self.experts)
        curves = np.empty((len(cells), n_experts, len(wanted)))
        size = max(_AT_ONCE // cells.shape[1], 1)
        for start in range(0, len(cells), size):
            part = cells[start : start + size]
            given = np.full((len(part), n_experts * len(levels)), np.nan)
            given[:, places] = part
            whole = as_curves(given.reshape(len(part), n_experts, len(levels)), levels)
            curves[start : start + size] = whole.take(wanted, axis=2)
        return curves.reshape(len(cells), n_experts * len(wanted))


def as_curves(forecasts: Floats, levels: Floats) -> Floats:
    """Return ``(rows, experts, levels)`` forecasts as whole ascending curves, or all NaN.

    The values that an expert gave are sorted, and the levels that it lacks are filled in.
    """
    given = np.abs(forecasts) < _HUGE
    curves = np.sort(np.where(given, forecasts, np.nan))  # the gaps go last
    counts = given.sum(axis=2)
    if not (partial := (counts > 0) & (counts < len(levels))).any():
        return curves
    never_negative = np.fmin.reduce(curves[:, :, :1], axis=1) >= 0

    several, single = partial & (counts > 1), partial & (counts == 1)
    curves[several] = _through(curves[several], given[several], ndtri(levels))
    # One value tells nothing of the spread, so it borrows the shape of the others' median.
    values, level = curves[:, :, :1].copy(), given.argmax(axis=2)
    curves[single] = np.nan
    single &= (counts > 1).any(axis=1)[:, None]
    if (rows := single.any(axis=1)).any():
        shapes = np.nanmedian(curves[rows], axis=1).repeat(single[rows].sum(axis=1), axis=0)
        shapes -= np.take_along_axis(shapes, level[single, None], axis=1)
        curves[single] = values[single] + shapes
    floored = partial & never_negative
    curves[floored] = np.maximum(curves[floored], 0.0)
    return np.sort(curves.clip(-_HUGE, _HUGE))


def _through(values: Floats, given: Bools, scores: Floats) -> Floats:
    """Return curves that are straight, in the levels' normal `scores`, through the nearest values.

    Each row of `values` begins with those of its `given` levels, of which there are at least two.
    """
    at, ranks = np.sort(np.where(given, scores, np.nan)), given.cumsum(axis=1) - 1
    rows, left = np.arange(len(values))[:, None], ranks.clip(0, ranks[:, -1:] - 1)
    share = (scores - at[rows, left]) / (at[rows, left + 1] - at[rows, left])
    between = values[rows, left] + share * (values[rows, left + 1] - values[rows, left])
    curves: Floats = np.where(given, values[rows, ranks], between)
    return curves
