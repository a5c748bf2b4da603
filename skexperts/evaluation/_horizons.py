"""The errors at each horizon, for a model with `target_time`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from skexperts._typing import Ints
from skexperts.evaluation._axes import Entries, legend
from skexperts.evaluation._expert_plots import expert_colours
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._scores import Line

MOST_PRINTED = 24  # a day of hours; more would bury the rest of the report


def lines_by_horizon(findings: Findings) -> dict[float, list[Line]]:
    """Return for each horizon, the shortest first, a line for the ensemble and for each rival."""
    by_horizon = rows_by_horizon(findings.replay)
    if not by_horizon:
        raise ValueError("There are no horizons: they need a model with `target_time`.")
    return {horizon: findings.scores.lines_of(rows) for horizon, rows in by_horizon.items()}


def horizon_table(findings: Findings) -> list[list[str]]:
    """Return the cells of the printed table. Of many horizons it has some, evenly spaced."""
    replay, scores = findings.replay, findings.scores
    by_horizon = lines_by_horizon(findings)
    horizons = list(by_horizon)
    if len(horizons) > MOST_PRINTED:
        spaced = np.linspace(0, len(horizons) - 1, MOST_PRINTED).round().astype(int)
        horizons = [horizons[j] for j in spaced]
    measure = "RMSE" if replay.is_squared else "mean loss"
    cells = [["horizon", "rounds", measure, *replay.baselines, "best expert", ""]]
    for horizon in horizons:
        ours, *rivals = by_horizon[horizon]
        if not ours.rounds:
            continue
        baselines = [line for line in rivals if line.kind == "baseline"]
        best = _best_expert(rivals)
        ratios = [f"{scores.headline(line)[1]:.3f}" for line in (*baselines, best)]
        error = f"{scores.headline(ours)[0]:.5g}"
        cells.append([f"{horizon:g}", f"{ours.rounds:,}", error, *ratios, str(best.name)])
    return cells


def draw_horizons(findings: Findings, ax: Any) -> None:
    """Draw the error of the ensemble, the baselines and the main experts against the horizon."""
    by_horizon = lines_by_horizon(findings)
    horizons = list(by_horizon)
    lines = by_horizon[horizons[0]]
    losses = np.array([[line.loss for line in its_lines] for its_lines in by_horizon.values()])
    errors = findings.replay.error(losses)
    baselines = [j for j, line in enumerate(lines) if line.kind == "baseline"]

    styles: dict[int, dict[str, Any]] = {0: {"color": "black", "linewidth": 2.5, "zorder": 3}}
    for j, dashes in zip(baselines, ["--", ":"], strict=False):
        styles[j] = {"color": "grey", "linestyle": dashes}
    for k, colour in expert_colours(findings.replay).items():
        styles[1 + k] = {"color": colour, "linewidth": 1}
    marker = "o" if len(horizons) <= MOST_PRINTED else ""
    entries: Entries = []
    for j, style in styles.items():
        drawn = ax.plot(horizons, errors[:, j], marker=marker, markersize=4, **style)
        entries.append((drawn[0], lines[j].name))
    limit = 3 * np.nanmax(errors[:, 0], initial=0)
    if 0 < limit < ax.get_ylim()[1]:  # a diverged expert must not flatten the rest
        ax.set_ylim(0, limit)
    if len(horizons) <= 12:
        ax.set_xticks(horizons)
    ax.set(xlabel="horizon", ylabel=findings.replay.measure, title="Errors at each horizon")
    legend(ax, entries)


def rows_by_horizon(replay: Replay) -> dict[float, Ints]:
    """Return the rows of each horizon, the shortest first; none without `target_time`."""
    if not replay.has_horizons:
        return {}
    parts: dict[float, list[Ints]] = {}
    for key, rows in replay.parts.items():
        parts.setdefault(_horizon_of(key), []).append(rows)
    return {horizon: np.sort(np.concatenate(parts[horizon])) for horizon in sorted(parts)}


def _horizon_of(key: Hashable) -> float:
    """Return the last part of a series' key."""
    while isinstance(key, tuple):
        key = key[-1]
    assert isinstance(key, int | float)
    return key


def _best_expert(lines: list[Line]) -> Line:
    """Return the expert that does best against the ensemble, among those that answered most."""
    experts = [line for line in lines if line.kind == "expert"]
    most = max(line.rounds for line in experts)
    return min((line for line in experts if 2 * line.rounds >= most), key=lambda line: line.ratio)
