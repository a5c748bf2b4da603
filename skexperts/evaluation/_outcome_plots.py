"""Draws the predictions against the outcomes: over time, and how often they were covered."""

from typing import Any

import numpy as np

from skexperts._typing import Floats
from skexperts.evaluation._axes import Entries, legend, literal, timeline
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._probabilities import reliability
from skexperts.evaluation._replay import Replay, mean
from skexperts.evaluation._text import percent

LAST = 200  # rounds; more blur into one another


def draw_predictions(findings: Findings, ax: Any, series: Any = None, last: int = LAST) -> None:
    """Draw the last outcomes of a series, by default the longest, with the prediction and bands."""
    replay, parts = findings.replay, findings.replay.parts
    if replay.task.classes is not None:
        raise ValueError("Only numbers can be drawn over time, and this model predicts classes.")
    series = max(parts, key=lambda key: len(parts[key])) if series is None else series
    if series not in parts:
        raise ValueError(f"There is no series {series!r} among this backtest's {len(parts):,}.")
    rows, x = (values[-last:] for values in timeline(findings, ax, parts[series]))
    y, centre, name = replay.outcomes[rows], replay.mixed[rows], "prediction"
    if replay.levels is not None:
        middle = int(np.abs(replay.levels - 0.5).argmin())
        centre, name = centre[:, [middle]], f"{percent(replay.levels[middle])} quantile"
    entries: Entries = []
    shown, missed = [centre], np.zeros(len(rows), dtype=bool)
    shades = np.linspace(0.2, 0.45, len(findings.bands_shown))
    for band, shade in zip(findings.bands_shown[::-1], shades, strict=True):
        ends = np.where(np.isfinite(band.ends[rows]), band.ends[rows], np.nan)
        colour = 1 - shade * np.array([0.88, 0.53, 0.29])  # tints of C0
        area = ax.fill_between(x, *ends.T, color=colour, linewidth=0)
        if not entries:
            shown, missed = [centre, ends], (y[:, 0] < ends[:, 0]) | (y[:, 0] > ends[:, 1])
        entries.insert(0, (area, f"{percent(band.coverage)} interval"))
    lines, dots = ax.plot(x, centre, linewidth=1.2), ax.plot(x, y, ".", markersize=4)
    for line, dot in zip(lines, dots, strict=True):
        dot.set_color("black" if len(lines) == 1 else line.get_color())
    entries = [(dots[0], "outcome"), (lines[0], name), *entries]
    if missed.any():
        entries.append((ax.plot(x[missed], y[missed], ".", color="C3", markersize=6)[0], "outside"))
    _keep_in_view(ax, y, np.hstack(shown))
    title = "Outcomes and predictions" + f" of {literal(series)}" * (replay.series is not None)
    ax.set(title=title + f", last {last:,} rounds" * (len(parts[series]) > last), xmargin=0.005)
    legend(ax, entries)


def _keep_in_view(ax: Any, y: Floats, predicted: Floats) -> None:
    """Keep a few wild predictions or wide intervals from flattening the outcomes."""
    y, predicted = y[np.isfinite(y)], predicted[np.isfinite(predicted)]
    if len(y) and len(predicted) and (span := np.ptp(y)) > 0:
        usual = np.quantile(predicted, [0.1, 0.9])
        low = min(y.min(), max(predicted.min(), min(y.min(), usual[0]) - span / 2))
        high = max(y.max(), min(predicted.max(), max(y.max(), usual[1]) + span / 2))
        ax.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))


def draw_calibration(findings: Findings, ax: Any) -> None:
    """Draw how often the outcomes lay in each interval, or below each quantile.

    For a classifier it is a reliability diagram.
    """
    if findings.replay.task.classes is not None:
        entries = _draw_reliability(findings.replay, ax)
    elif findings.replay.levels is not None:
        entries = _draw_levels(findings.replay, findings.replay.levels, ax)
    elif findings.bands:
        entries = _draw_coverages(findings, ax)
    else:
        raise ValueError(
            "There is nothing to calibrate: give the model a coverage, or use QuantileCombiner."
        )
    diagonal = ax.axline((0.5, 0.5), slope=1, color="black", linewidth=0.8, zorder=0)
    ax.set_title("Calibration")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: percent(round(value, 6)))
    ax.legend(*zip(*entries, (diagonal, "as promised"), strict=True), frameon=False)


def _draw_reliability(replay: Replay, ax: Any) -> Entries:
    """Draw a dot for each bin of probabilities, whose area grows with their number."""
    assert replay.task.classes is not None
    forecasters = [("ensemble", replay.mixed, "C3")]
    if replay.is_corrected and replay.uncorrected is not None:
        forecasters.insert(0, ("uncalibrated", replay.uncorrected, "C0"))
    entries: Entries = []
    highest = 0.0
    for name, probabilities, colour in forecasters:
        predicted, observed, sizes = reliability(replay, probabilities)
        entries.insert(0, (ax.plot(predicted, observed, color=colour)[0], name))
        areas = 5 + 100 * np.sqrt(sizes / sizes.sum())
        ax.scatter(predicted, observed, areas, color=colour, clip_on=False, zorder=3)
        highest = max([highest, *predicted, *observed])
    limits = 0.0, min(1.1 * highest, 1.0) or 1.0
    event = f"class {literal(replay.task.classes[1])}" if replay.task.width == 2 else "a class"
    ax.set(xlabel=f"probability given to {event}", ylabel="how often it came true")
    ax.set(xlim=limits, ylim=limits)
    return entries


def _draw_levels(replay: Replay, levels: Floats, ax: Any) -> Entries:
    entries: Entries = []
    y = replay.outcomes[replay.scored]
    for name, quantiles, colour in (
        ("experts' median", replay.median[replay.scored], "C0"),
        ("ensemble", replay.mixed[replay.scored], "C3"),
    ):
        # Outcomes on the quantile itself, as with counts, may be taken for either side.
        below, up_to = (
            [mean(column) for column in test.T] for test in (y < quantiles, y <= quantiles)
        )
        shares = np.clip(levels, below, up_to)
        entries.insert(0, (ax.plot(levels, shares, ".-", color=colour)[0], name))
    ax.set(xlabel="level", ylabel="outcomes below the quantile", xlim=(0, 1), ylim=(0, 1))
    return entries


def _draw_coverages(findings: Findings, ax: Any) -> Entries:
    y, promised = findings.replay.outcomes[:, 0], [band.coverage for band in findings.bands]
    covers = [band.covers(y) for band in findings.bands]
    tenths = np.array([[mean(part) for part in np.array_split(rows, 10)] for rows in covers])
    parts = ax.plot(np.repeat(promised, 10), tenths.ravel(), "_", color="0.6", markersize=10)
    whole = ax.plot(promised, [mean(rows) for rows in covers], "o", color="C3")
    low = max(np.nanmin([*tenths.ravel(), promised[0]]) - 0.05, 0)
    ax.set(xlabel="coverage asked for", ylabel="outcomes inside")
    ax.set(xlim=(low, 1.005), ylim=(low, 1.005))
    return [(whole[0], "all rows"), (parts[0], "each tenth of them")]
