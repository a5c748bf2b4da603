"""The errors at each horizon, for a model with `target_time`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from skexperts._typing import Ints
from skexperts.evaluation._axes import Entries, legend
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._scores import Line

_MOST_PRINTED = 24
_MOST_DRAWN = 7  # experts
_COLOURS = ["C1", "C2", "C4", "C5", "C6", "C8", "C9"]


def lines_by_horizon(findings: Findings) -> dict[float, list[Line]]:
    """Return for each horizon, the shortest first, a line for the ensemble and for each rival."""
    by_horizon = _rows_by_horizon(findings.replay)
    return {horizon: findings.scores.lines_of(rows) for horizon, rows in by_horizon.items()}


def horizon_table(findings: Findings) -> list[list[str]]:
    """Return the cells of the printed table. Of many horizons it has some, evenly spaced."""
    replay, scores = findings.replay, findings.scores
    by_horizon = lines_by_horizon(findings)
    horizons = list(by_horizon)
    if len(horizons) > _MOST_PRINTED:
        spaced = np.linspace(0, len(horizons) - 1, _MOST_PRINTED).round().astype(int)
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
    """Draw the error of the ensemble, the baselines and the best experts against the horizon."""
    by_horizon = lines_by_horizon(findings)
    if not by_horizon:
        raise ValueError("There are no horizons: give the model a `target_time`.")
    horizons = list(by_horizon)
    lines = by_horizon[horizons[0]]
    losses = np.array([[line.loss for line in its_lines] for its_lines in by_horizon.values()])
    errors = findings.replay.error(losses)
    overall = [line.ratio for line in findings.scores.lines(with_mix=False)]
    experts = [j for j, line in enumerate(lines) if line.kind == "expert"]
    experts = sorted(experts, key=lambda j: np.nan_to_num(overall[j], nan=np.inf))[:_MOST_DRAWN]
    baselines = [j for j, line in enumerate(lines) if line.kind == "baseline"]

    styles: dict[int, dict[str, Any]] = {0: {"color": "C3", "linewidth": 2.5, "zorder": 3}}
    styles |= {
        j: {"color": "C0", "linestyle": s} for j, s in zip(baselines, ["--", ":"], strict=False)
    }
    styles |= {j: {"color": c, "linewidth": 1} for j, c in zip(experts, _COLOURS, strict=False)}
    marker = "o" if len(horizons) <= _MOST_PRINTED else ""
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


def _rows_by_horizon(replay: Replay) -> dict[float, Ints]:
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
