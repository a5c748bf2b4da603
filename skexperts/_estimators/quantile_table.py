"""Reads tables of quantiles: which expert and level each column is, and the curves in the cells."""

import functools
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from skexperts._engine.scoring import HUGE
from skexperts._typing import Floats, Ints

_DIGITS = 7  # levels that agree this far are the same, though computed or in single precision


class Columns(NamedTuple):
    """A frame's experts in order of appearance, its levels ascending, and each column's of them."""

    experts: list[Any]
    levels: Floats
    expert_of: Ints
    level_of: Ints

    def find(self, levels: Floats) -> Ints:
        """Return the positions of these levels, which must all be there."""
        ours = self.levels.tolist()
        if absent := [level for level in levels.tolist() if round(level, _DIGITS) not in ours]:
            raise ValueError(f"No column of X has the levels {absent}; its levels are {ours}.")
        return np.array([ours.index(round(level, _DIGITS)) for level in levels.tolist()])


def read_levels(quantiles: Any) -> Floats:
    """Return the parameter `quantiles` as an array, or refuse it."""
    levels = np.atleast_1d(quantiles)
    if levels.dtype.kind not in "fiu" or levels.ndim != 1 or not len(levels):
        raise ValueError(f"quantiles must be a sequence of numbers; got {quantiles!r}.")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles must lie strictly between 0 and 1, as 0.05 does for 5%; got {quantiles!r}."
        )
    if (np.diff(levels.round(_DIGITS)) <= 0).any():
        raise ValueError(f"quantiles must be in increasing order, each once; got {quantiles!r}.")
    return levels.astype(float)


@functools.lru_cache(maxsize=8)
def read_columns(labels: tuple[Any, ...]) -> Columns:
    """Read a frame's column labels, or refuse them."""
    seen: dict[tuple[Any, float], Any] = {}
    for label in labels:
        if (key := read_label(label)) in seen:
            raise ValueError(f"The columns {seen[key]!r} and {label!r} of X are the same forecast.")
        seen[key] = label
    experts: dict[Any, int] = {}
    expert_of = np.array([experts.setdefault(expert, len(experts)) for expert, _ in seen])
    levels, level_of = np.unique([level for _, level in seen], return_inverse=True)
    return Columns([*experts], levels, expert_of, level_of)


def read_label(label: Any) -> tuple[Any, float]:
    """Return the expert and the level of a column."""
    expert, text = "", None
    if isinstance(label, tuple) and len(label) == 2:
        expert, text = label
    elif isinstance(label, str):
        expert, _, text = label.rpartition(":")
    percent = isinstance(text, str) and text.endswith("%")
    try:
        level = float(text.rstrip("%") if isinstance(text, str) else text)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        level = np.nan
    if expert == "" or np.isnan(level):
        swapped = isinstance(expert, Real) and 0 < float(expert) < 1
        raise ValueError(
            f"The column {label!r} of X does not name an expert and a level, as 'arima:0.05' or "
            "('arima', 0.05) would. "
            + ("Use swaplevel(axis=1)." if swapped else "Name keys in `by` and `time`, or drop it.")
        )
    if percent or not 0 < round(level, _DIGITS) < 1:
        hint = f", not a percentage: write {level / 100:g}" * (percent or 1 <= level < 100)
        raise ValueError(
            f"The level of the column {label!r} of X must be a fraction strictly between 0 and 1"
            f"{hint}."
        )
    return expert, round(level, _DIGITS)


def as_curves(forecasts: Floats, levels: Floats) -> Floats:
    """Return ``(rows, experts, levels)`` forecasts as whole ascending curves, or all NaN.

    The values that an expert gave are sorted, and the levels that it lacks are filled in.
    """
    given = np.abs(forecasts) < HUGE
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
    return np.sort(curves.clip(-HUGE, HUGE))


def _through(values: Floats, given: Any, scores: Floats) -> Floats:
    """Return curves that are straight, in the levels' normal `scores`, through the nearest values.

    Each row of `values` begins with those of its `given` levels, of which there are at least two.
    """
    at, ranks = np.sort(np.where(given, scores, np.nan)), given.cumsum(axis=1) - 1
    rows, left = np.arange(len(values))[:, None], ranks.clip(0, ranks[:, -1:] - 1)
    share = (scores - at[rows, left]) / (at[rows, left + 1] - at[rows, left])
    between = values[rows, left] + share * (values[rows, left + 1] - values[rows, left])
    curves: Floats = np.where(given, values[rows, ranks], between)
    return curves
