"""Makes whole, ascending curves of the quantiles that the experts gave."""

import numpy as np
from scipy.special import ndtri

from skexperts._typing import Bools, Floats

_HUGE = 1e302  # as the largest loss; anything beyond counts as missing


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
