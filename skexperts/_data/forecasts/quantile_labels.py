"""Reads from a frame's labels which expert and which level each column of quantiles is."""

import functools
import re
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skexperts._data.panel.spelling import trimmed
from skexperts._typing import Floats, Ints, Label

_DIGITS = 7  # levels that agree this far are the same, though computed or in single precision
_INTERVAL_END = re.compile(r"(.+)-(lo|hi)-(\d\d?(?:\.\d+)?)")  # as Nixtla's libraries name them


class QuantileLayout(NamedTuple):
    """A frame's experts in order of appearance, its levels ascending, and each column's of them."""

    experts: list[Label]
    levels: Floats
    expert_of: Ints
    level_of: Ints

    def find(self, levels: Floats) -> Ints:
        """Return the positions of these levels, which must all be there."""
        ours = self.levels.tolist()
        if absent := [level for level in levels.tolist() if round(level, _DIGITS) not in ours]:
            raise ValueError(f"No column of X has the levels {absent}; its levels are {ours}.")
        return np.array([ours.index(round(level, _DIGITS)) for level in levels.tolist()])


def read_levels(quantiles: ArrayLike) -> Floats:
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
def read_labels(labels: tuple[Label, ...]) -> QuantileLayout:
    """Read a frame's column labels, or refuse them."""
    with_intervals = {end[0] for end in map(interval_end, labels) if end}
    seen: dict[tuple[Label, float], Label] = {}
    for label in labels:
        key = interval_end(label) or _centre(label, with_intervals) or _read_label(label)
        if key in seen:
            raise ValueError(f"The columns {seen[key]!r} and {label!r} of X are the same forecast.")
        seen[key] = label
    experts: dict[Label, int] = {}
    expert_of = np.array([experts.setdefault(expert, len(experts)) for expert, _ in seen])
    levels, level_of = np.unique([level for _, level in seen], return_inverse=True)
    return QuantileLayout([*experts], levels, expert_of, level_of)


def interval_end(label: Label) -> tuple[Label, float] | None:
    """Return the model and the level of a column such as "AutoETS-lo-80", and else None."""
    found = _INTERVAL_END.fullmatch(str(trimmed(label))) if isinstance(label, str) else None
    if found is None:
        return None
    model, side, percent = found.groups()
    half = float(percent) / 200
    return model, round(0.5 - half if side == "lo" else 0.5 + half, _DIGITS)


def _centre(label: Label, models: set[Label]) -> tuple[Label, float] | None:
    """Take the point forecast of one of these models for its median."""
    name = trimmed(label)
    if isinstance(name, str) and name not in models:
        name = name.removesuffix("-median")
    return (name, 0.5) if name in models else None


def _read_label(label: Label) -> tuple[Label, float]:
    """Return the expert and the level of a column such as "arima:0.05" or ("arima", 0.05)."""
    expert: Label = ""
    text = ""
    if isinstance(label, tuple) and len(label) == 2:
        expert, text = label[0], str(label[1])
    elif isinstance(label, str):
        expert, _, text = label.rpartition(":")
    is_percent = text.strip().endswith("%")
    try:
        level = float(text.strip().rstrip("%"))
    except ValueError:
        level = np.nan
    if expert == "" or np.isnan(level):
        swapped = isinstance(expert, Real) and 0 < float(expert) < 1
        raise ValueError(
            f"The column {label!r} of X does not name an expert and a level, as 'arima:0.05', "
            "('arima', 0.05) or 'arima-lo-90' would. "
            + ("Use swaplevel(axis=1)." if swapped else "Name keys in `by` and `time`, or drop it.")
        )
    if is_percent or not 0 < round(level, _DIGITS) < 1:
        is_percent = is_percent or 1 <= level < 100
        hint = f", not a percentage: write {level / 100:g}" if is_percent else ""
        raise ValueError(
            f"The level of the column {label!r} of X must be a fraction strictly between 0 and 1"
            f"{hint}."
        )
    return trimmed(expert), round(level, _DIGITS)
