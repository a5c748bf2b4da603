"""Draws how the experts fared: their weights, the regret to each, and the errors."""

from typing import Any

import numpy as np

from skexperts._typing import Floats
from skexperts.evaluation._axes import Entries, legend, literal, timeline
from skexperts.evaluation._findings import Findings
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._settling import is_biased

_POINTS = 600  # a screen shows no more
_OTHERS = "0.8"
_COLOURS = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"]  # C7 is grey


def expert_colours(replay: Replay) -> dict[int, str]:
    """Return the colours of the experts that had the most weight, and of the best one."""
    ranks = np.argsort(-np.abs(replay.weights).sum(axis=0), kind="stable").tolist()
    best, n = int(replay.regret[-1].argmax()), len(_COLOURS)
    chosen = ranks[:n] if best in ranks[:n] else [*ranks[: n - 1], best]
    return dict(zip(sorted(chosen), _COLOURS, strict=False))


def _lines(ax: Any, x: Any, values: Floats, replay: Replay) -> Entries:
    """Draw a line for each expert, and return the legend's entries."""
    named = expert_colours(replay)
    entries = [
        (ax.plot(x, values[:, k], color=colour, zorder=3)[0], str(replay.names[k]))
        for k, colour in named.items()
    ]
    if (rest := np.delete(values, [*named], axis=1)).size:
        lines = ax.plot(x, rest, color=_OTHERS, linewidth=0.6)
        entries.append((lines[0], f"{len(lines)} more"))
    ax.axhline(0, color="black", linewidth=0.8)
    return entries


def draw_weights(findings: Findings, ax: Any) -> None:
    """Stack the weights if they are shares, and else draw a line for each."""
    replay, (rows, x) = findings.replay, timeline(findings, ax)
    weights = replay.weights[rows]
    starts = np.unique(x.searchsorted(x[:: -(-len(rows) // _POINTS)]))
    playing = weights.any(axis=1)
    counts = np.add.reduceat(playing, starts, dtype=np.intp)
    means = np.add.reduceat(weights, starts) / np.maximum(counts, 1)[:, None]
    if weights.min() >= 0 and np.allclose(weights[playing].sum(axis=1), 1):
        named = expert_colours(replay)
        layers, colours = [*means.T[[*named]]], [*named.values()]
        labels = [replay.names[k] for k in named]
        if rest := weights.shape[1] - len(named):
            layers.append(np.delete(means, [*named], axis=1).sum(axis=1))
            labels, colours = [*labels, f"{rest} more"], [*colours, _OTHERS]
        areas = ax.stackplot(x[starts], layers, colors=colours, linewidth=0)
        entries = [*zip(areas, labels, strict=True)][::-1]
        ax.set_ylim(0, 1)
    else:
        entries = _lines(ax, x[starts], means, replay)
    ax.set(ylabel="weight", title="Whom the ensemble trusted", xmargin=0)
    legend(ax, entries)


def draw_regret(findings: Findings, ax: Any) -> None:
    """Draw the regret to each expert, and a biased rule's bound."""
    replay, (rows, x) = findings.replay, timeline(findings, ax)
    # The first rounds often decide the most, so they are sampled more densely.
    steps = np.concatenate([np.linspace(1, len(x), _POINTS), np.geomspace(1, len(x), 50)])
    ends = np.unique(x.searchsorted(x[steps.round().astype(np.intp) - 1], side="right")) - 1
    x, regret = x[ends], replay.regret_along(rows)[ends]
    low, high = _view(regret, np.nansum(np.abs(replay.ensemble_losses)))
    entries = []
    # The default's bound lies far above its regret, and would only flatten the picture.
    if is_biased(replay) and findings.bound.values is not None:
        bound, theorem = findings.bound.values[ends], findings.bound.theorem
        label = "proved bound" if theorem is None else f"{theorem}'s bound"
        entries.append((ax.plot(x, bound, "k--")[0], label))
        high = max(high, min(bound[-1], 5 * (high - low)))
    span = (high - low) or 1.0
    lines = _lines(ax, x, np.clip(regret, low - 100 * span, high + 100 * span), replay)
    for i, k in enumerate(expert_colours(replay)):
        lines[i] = lines[i][0], lines[i][1] + " (off the scale)" * bool(regret[-1, k] < low)
    ax.set(ylabel="cumulative regret", ylim=(low - 0.05 * span, high + 0.05 * span), xmargin=0)
    ax.set_title("Regret to each expert (below 0, the ensemble is ahead)")
    legend(ax, entries + lines)


def _view(regret: Floats, total_loss: float) -> tuple[float, float]:
    """Return a range that shows the experts whose lag is of the order of the ensemble's loss."""
    lags = -regret.min(axis=0)
    rivals = lags <= max(10 * total_loss, 3 * lags.min())
    return min(regret[:, rivals].min(), 0.0), max(regret[:, rivals].max(), 0.0)


def draw_errors(findings: Findings, ax: Any) -> None:
    """Draw a bar for each line of the table: its error over the ensemble's."""
    scores = findings.scores
    lines = sorted((line for line in scores.shown() if line.rounds), key=lambda line: line.ratio)
    ratios = np.array([scores.headline(line)[1] for line in lines])
    limit = ratios[ratios <= 10].max(initial=1.0) * 1.15
    shades = {"ensemble": "C3", "expert": "0.7", "baseline": "C0", "oracle": "C2"}
    bars = ax.barh(
        range(len(lines)),
        np.minimum(ratios, limit),
        color=[shades[line.kind] for line in lines],
        tick_label=[literal(line.name) for line in lines],
    )
    texts = [f"{r:.3g} (off the scale)" if r > limit else f"{r:.2f}" for r in ratios]
    plain = {"facecolor": "white", "linewidth": 0, "pad": 0}  # the line at 1 may run through
    ax.bar_label(bars, texts, padding=3, fontsize="small", bbox=plain)
    ax.axvline(1, color="black", linewidth=0.8, zorder=0)
    ax.invert_yaxis()
    ours = scores.headline(scores.shown()[0])[0]
    ax.set(
        xlabel=f"{findings.replay.measure}, as a multiple of the ensemble's ({ours:.4g})",
        xlim=(0, (1.45 if ratios.max(initial=0) > limit else 1.05) * limit),
        title="Errors (the green bars use hindsight)",
    )
