"""A report as it is printed: the summary, the tables and some remarks."""

import html

import numpy as np

from skexperts.evaluation import _settling
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._horizons import MOST_PRINTED, horizon_table, rows_by_horizon
from skexperts.evaluation._probabilities import probability_table
from skexperts.evaluation._scores import EXPERTS_SHOWN
from skexperts.evaluation._summary import summary

Cells = list[list[str]]


def as_text(findings: Findings) -> str:
    """Return the report for a terminal."""
    tables = [[title, *_aligned(cells)] for title, cells in _tables(findings).items()]
    blocks = [summary(findings.replay), *tables, _remarks(findings)]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def as_html(findings: Findings) -> str:
    """Return the report for a notebook."""
    parts = [f"<p><strong>{html.escape(' '.join(summary(findings.replay)))}</strong></p>"]
    for title, cells in _tables(findings).items():
        head, *body = [[html.escape(cell) for cell in row] for row in cells]
        rows = [f"<tr><th>{'</th><th>'.join(head)}</th></tr>"]
        rows += [f"<tr><th>{r[0]}</th><td>{'</td><td>'.join(r[1:])}</td></tr>" for r in body]
        parts.append(f"<table><caption>{html.escape(title)}</caption>{''.join(rows)}</table>")
    parts += [f"<p>{html.escape(remark)}</p>" for remark in _remarks(findings)]
    return f"<div>{''.join(parts)}</div>"


def percent(fraction: float) -> str:
    """Write a coverage as it was asked for."""
    return f"{100 * fraction:.10g}%"


def _aligned(rows: Cells) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _number(number: float, style: str) -> str:
    return "" if np.isnan(number) else format(number, style)


def _some(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _tables(findings: Findings) -> dict[str, Cells]:
    replay, scores = findings.replay, findings.scores
    errors = [["", "RMSE" if replay.is_squared else "mean loss", "/ ensemble", "rounds", "weight"]]
    for line in scores.shown():
        error, ratio = scores.headline(line)
        numbers = _number(error, ".5g"), _number(ratio, ".3f" if ratio < 1e4 else ".2g")
        errors.append([str(line.name), *numbers, f"{line.rounds:,}", _number(line.weight, ".3f")])
    tables = {_title(findings): errors}
    if replay.has_horizons:
        title = "At each horizon (a rival's error is over the ensemble's; above 1 it does worse)"
        tables[title] = horizon_table(findings)
    styles = {"covered": ".1%", "width": ".5g", "score": ".5g", "median's score": ".5g"}
    styles["rounds"] = ","
    intervals = [["", *styles]]
    for band in findings.bands_shown:
        figures = band.figures(replay.outcomes[:, 0])
        intervals.append(
            [percent(band.coverage), *(_number(figures[n], styles[n]) for n in styles)]
        )
    if findings.bands:
        tables["Intervals (a score adds the misses to the width; lower is better)"] = intervals
    if replay.task.classes is not None and len(replay.scored):
        title = "Probabilities (the Brier score is summed over the classes; lower is better)"
        tables[title] = probability_table(scores)
    return tables


def _title(findings: Findings) -> str:
    replay = findings.replay
    facts = [_some(len(replay.mixed), "row"), _some(len(replay.names), "expert"), replay.loss_name]
    facts += [replay.parts_counted] * (replay.series is not None)
    facts += findings.timing.describe()
    facts += [f"after fitting {_some(replay.initial, 'row')}"] * (replay.initial > 0)
    rule = repr(replay.combiner) if replay.levels is None else _some(len(replay.levels), "quantile")
    return f"Backtest of {' '.join(rule.split())}: {', '.join(facts)}"


def _remarks(findings: Findings) -> list[str]:
    replay = findings.replay
    remarks = _screening_remarks(findings)
    if (hidden := len(replay.names) - EXPERTS_SHOWN) > 0:
        remarks.append(f"{hidden} more experts are in to_frame().")
    if (hidden := len(rows_by_horizon(replay)) - MOST_PRINTED) > 0:
        remarks.append(f"{hidden} more horizons are in to_frame(horizons=True).")
    if not findings.scores.mix_is_quick:
        remarks.append("The best fixed mix is in to_frame(), which may take a while.")
    if replay.refitted:
        remarks.append(
            f"This backtest keeps refitting {', '.join(map(repr, replay.refitted))}, which a live "
            "model would not. Pass initial= to replay a live job, or wrap such a model in Retrain."
        )
    settled = [one for one in _settling.settled(replay).values() if one is not None]
    if replay.series is not None:
        each = "series and horizon" if replay.has_horizons else "series"
        remarks.append(f"The lines that begin with 'best' choose anew for each {each}.")
        remarks += [f"Series that have settled on one expert: {len(settled):,}."] * bool(settled)
    else:
        remarks += [f"Settled on {one.expert!r} from round {one.round:,}." for one in settled]
        remarks += _gap_remarks(findings, settled)
    return [*remarks, _bound_remark(findings)]


def _screening_remarks(findings: Findings) -> list[str]:
    screening = findings.screening
    if screening is None:
        return []
    remarks = [
        f"{findings.replay.names[k]!r} was left out of {screening.n_left_out[k]:,.0f} of its "
        f"{screening.n_answered[k]:,.0f} rounds for being far off. Check that it is a forecast of "
        "y in the same unit, and that its model has not diverged."
        for k in screening.nearly_always_left_out()
    ]
    if screening.n_limited:
        remarks.append(
            f"The default limited {_some(int(screening.n_limited), 'outcome')} far outside all "
            "forecasts and earlier outcomes. Check y for mistakes. The scores use the true values."
        )
    return remarks


def _bound_remark(findings: Findings) -> str:
    bound = findings.bound
    if bound.values is None:
        opening = f"{bound.theorem} does not apply" if bound.theorem else "No regret bound applies"
        return f"{opening}: {bound.remark}."
    whose = f"{bound.theorem}'s" if bound.theorem else "a proved"
    regret = findings.replay.regret[-1].max()
    return f"Regret {regret:.4g} against {whose} bound of {bound.values[-1]:.4g}; {bound.remark}."


def _gap_remarks(findings: Findings, settled: list[_settling.Settled]) -> list[str]:
    gaps = _settling.gaps(findings.replay) if _settling.is_biased(findings.replay) else {}
    # Of a long cascade, show the level that decided.
    names = [n for n in gaps if len(gaps) <= 3 or any(n == one.expert for one in settled)]
    return [
        f"Gap of {name!r} to its favourite: {gap[-1]:.4g}. It gets all their weight below "
        f"{lower[-1]:.4g}, and none above {upper[-1] + 0:.4g}."
        for name in names
        for gap, lower, upper in [gaps[name]]
        if not np.isnan(lower[-1])
    ]
