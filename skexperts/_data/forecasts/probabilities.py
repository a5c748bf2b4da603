"""Turns cells into probabilities that sum to 1, and refuses what is something else."""

from collections.abc import Callable

import numpy as np

from skexperts._typing import Bools, Floats

_NOISE = 1e-6  # of single precision, which must not get a row refused
_ROUNDING = 0.005  # of one probability with two decimals
_LEAST_SLACK, _MOST_SLACK = 0.02, 0.1  # of their sum: rounding passes, but a missing class does not


def as_probabilities(
    cells: Floats, has_column: Bools, describe: Callable[[int, int | None], str], first_row: int
) -> Floats:
    """Return ``(rows, experts, classes)`` probabilities, all NaN where an expert sleeps.

    `has_column` marks the classes for which each expert has a column; the other cells are NaN.
    `describe` names the column of an expert and a class, or all those of the expert for None.
    """
    is_missing = ~np.isfinite(cells)
    values = np.where(is_missing, 0.0, cells)
    if values.min() < -_NOISE or values.max() > 1 + _NOISE:
        row, k, c = np.argwhere((values < -_NOISE) | (values > 1 + _NOISE))[0].tolist()
        raise ValueError(
            f"Probabilities lie between 0 and 1, but {describe(k, c)} holds {values[row, k, c]:g} "
            f"in row {first_row + row}. {_remedy(values[row, k, ~is_missing[row, k]])}"
        )
    np.clip(values, 0.0, 1.0, out=values)
    n_classes = cells.shape[2]
    if n_classes == 2 and not has_column.all():
        values = np.where(has_column, values, 1.0 - values[:, :, ::-1])

    totals = np.einsum("rkc->rk", values)
    misses = np.abs(totals - 1.0)
    is_awake = np.ones(totals.shape, dtype=bool)
    if is_missing.any():
        # Gaps beside probabilities that already sum to 1 are zeros, as a pivoted table has them.
        has_gaps = (is_missing & has_column).any(axis=2)
        is_awake = ~is_missing.all(axis=2) & (~has_gaps | (misses <= _NOISE))
    slack = np.clip(_ROUNDING * n_classes, _LEAST_SLACK, _MOST_SLACK) + _NOISE
    is_off = is_awake & (misses > slack)
    if is_off.any():
        row, k = np.argwhere(is_off)[0].tolist()
        remedy = "If every class has its column, divide them by their sum."
        if totals[row, k] == 0:
            remedy = "Where an expert gave no forecast, write NaN."
        raise ValueError(
            f"Probabilities sum to 1, but {describe(k, None)} sum to {totals[row, k]:.4g} in row "
            f"{first_row + row}, which is more than rounding. {remedy}"
        )
    values /= np.where(is_awake, totals, np.nan)[:, :, None]
    return values


def _remedy(values: Floats) -> str:
    """Say what one expert's values for one row seem to be, and how to convert them."""
    if values.min() < -_NOISE:
        return "Negative values may be log-odds or margins: convert them with softmax or expit."
    if len(values) > 1 and abs(values.sum() - 100) <= 100 * _LEAST_SLACK:
        return "These look like percentages: divide them by 100."
    if len(values) > 1 and values.min() >= 1:
        return "These look like odds: take 1 / odds, and divide by the sum over the classes."
    return "If these are percentages, divide them by 100; if decimal odds, take 1 / odds."
