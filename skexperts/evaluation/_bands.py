"""The intervals of a backtest, or the central ones of its quantiles, and how good they were."""

from typing import NamedTuple

import numpy as np

from skexperts._data.panel.long_table import Clock
from skexperts._data.panel.timing import Timing
from skexperts._engine.schedule import Schedule
from skexperts._engine.state import Size
from skexperts._mixing.rounds import Mixed
from skexperts._mixing.stages.intervals import Intervals
from skexperts._typing import Bools, Floats
from skexperts.evaluation._replay import Replay, mean


class Band(NamedTuple):
    """An interval for each row, and the like around the experts' median."""

    coverage: float
    ends: Floats  # (rows, 2)
    medians: Floats
    scored: Bools  # the rows with an outcome, a forecast and finite ends

    def covers(self, y: Floats) -> Bools:
        """Tell for each scored row whether its outcome lay inside."""
        return ((self.ends[:, 0] <= y) & (y <= self.ends[:, 1]))[self.scored]

    def figures(self, y: Floats) -> dict[str, float]:
        """Return its line of the table."""
        ends, medians, outcomes = self.ends[self.scored], self.medians[self.scored], y[self.scored]
        with np.errstate(over="ignore"):
            return {
                "covered": mean(self.covers(y)),
                "width": mean(ends[:, 1] - ends[:, 0]),
                "score": _interval_score(ends, outcomes, self.coverage),
                "median's score": _interval_score(medians, outcomes, self.coverage),
                "rounds": len(ends),
            }


def _interval_score(ends: Floats, y: Floats, coverage: float) -> float:
    """Return the mean of Winkler's score: the width, plus a charge for the distance of a miss."""
    missed_by = np.maximum(ends[:, 0] - y, 0) + np.maximum(y - ends[:, 1], 0)
    return mean(ends[:, 1] - ends[:, 0] + 2 / (1 - coverage) * missed_by)


def bands(replay: Replay, timing: Timing) -> list[Band]:
    """Return a band for each coverage, the narrowest first."""
    scored, result = ~np.isnan(replay.ensemble_losses), {}
    if (levels := replay.levels) is not None:
        for pair in np.argwhere(np.triu(np.abs(levels[:, None] + levels - 1) < 1e-9, 1)):
            ends, medians = replay.mixed[:, pair], replay.median[:, pair]
            rows = scored & np.isfinite(ends + medians).all(axis=1)
            result[round(float(1 - 2 * levels[pair[0]]), 9)] = ends, medians, rows
    if (stage := replay.interval_stage) and (ours := replay.intervals) is not None:
        theirs = _around_the_median(replay, timing, stage.coverages)
        # After `initial` only ours have errors to go by at first. Lend the median their widths.
        theirs = np.where(
            np.isfinite(theirs), theirs, ours + (replay.median - replay.mixed)[:, None]
        )
        for c, coverage in enumerate(stage.coverages):
            rows = scored & np.isfinite(ours[:, :, c]).all(axis=1)
            result[coverage] = ours[:, :, c], theirs[:, :, c], rows
    return [Band(coverage, *result[coverage]) for coverage in sorted(result)]


def _around_the_median(replay: Replay, timing: Timing, coverages: tuple[float, ...]) -> Floats:
    """Return the intervals that the same method puts around the median, with the same timing."""
    n, n_experts = replay.weights.shape
    series, times = np.zeros(n, dtype=np.intp), np.full(n, np.nan)
    runs = list(replay.parts.values())
    if replay.keys is not None:
        times = Clock().for_times(replay.keys.times, -np.inf).floats(replay.keys.times)
        if len(replay.mixer.regrets) > 1:  # the series learned together
            for number, rows in enumerate(runs, 1):
                series[rows] = number
            runs = [np.arange(n)]
        runs = [rows[times[rows].argsort(kind="stable")] for rows in runs]
    intervals = np.empty((n, 2, len(coverages)))
    median = np.where(np.isnan(replay.median), replay.mixed, replay.median)
    for rows in runs:
        stage = Intervals(coverages, Size(n_experts, 1))
        stage.reserve(int(series[rows].max()) + 1)
        arrivals = timing.take(rows).arrivals(len(rows), replay.keys and replay.keys.take(rows))
        weights = None if replay.sample_weight is None else replay.sample_weight[rows]
        schedule = Schedule.late(replay.outcomes[rows], weights, *arrivals)
        forecasts, mixed = replay.forecasts[rows], Mixed.of(median[rows])
        played = stage.run_alone(forecasts, schedule, mixed, series[rows], times[rows])
        intervals[rows] = played.intervals
    return intervals
