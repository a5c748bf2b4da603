"""In plain words: was the ensemble worth it?"""

import numpy as np

from skexperts._typing import Floats
from skexperts.evaluation._oracles import best_expert
from skexperts.evaluation._probabilities import log_losses
from skexperts.evaluation._replay import Replay


def summary(replay: Replay) -> list[str]:
    """Return a few sentences. Each comparison is over the rounds that the rival answered."""
    rows, ours = replay.scored, replay.ensemble_losses
    if not len(rows):
        return ["Nothing could be scored: no row has both an outcome and a forecast."]
    best = best_expert(replay.expert_losses[rows], ours[rows])
    name, with_gaps = replay.names[best], _good_expert_with_gaps(replay, best)
    # An expert that missed a few rounds, such as the very first, may still have done better.
    is_outdone = replay.regret[-1].max() > replay.regret[-1, best] and _has_no_gaps(replay, best)
    title = "the best expert without gaps" if is_outdone else "the best expert"
    rivals = {f"{title} ({name!r})": replay.expert_losses[:, best]}
    if len(replay.names) > 1:
        rivals |= {f"the experts' {kind}": losses for kind, losses in replay.baselines.items()}
    results = _listed([f"{_compared(replay, losses)} {who}" for who, losses in rivals.items()])
    sentences = [f"By {replay.measure}, the ensemble is {results}."]
    if len(replay.parts) > 1:  # the totals may hang on a few large series
        names = ["that expert", *(f"the {kind}" for kind in replay.baselines)]
        short = zip(names, rivals.values(), strict=False)
        wins = _listed([f"{who} in {_wins(replay, losses):,}" for who, losses in short])
        sentences.append(f"Of the {replay.parts_counted}, it beats {wins}.")
    if with_gaps is not None:
        losses = replay.expert_losses[:, with_gaps]
        sentences.append(
            f"{replay.names[with_gaps]!r} answered {np.count_nonzero(~np.isnan(losses)):,} of the "
            f"{len(rows):,} rounds; in those the ensemble is {_compared(replay, losses)} it."
        )
    if replay.is_corrected and replay.task.classes is not None:
        sentences.append(_what_calibration_earned(replay))
    elif replay.is_corrected:
        assert replay.uncorrected is not None
        compared = _compared(replay, replay.loss(replay.uncorrected))
        sentences.append(f"With its correction it is {compared} the same mix without.")
    if replay.task.classes is not None:
        right = replay.mixed[rows].argmax(axis=1) == replay.outcomes[rows].argmax(axis=1)
        weights = None if replay.sample_weight is None else replay.sample_weight[rows]
        share = np.average(right, weights=weights)
        sentences.append(f"It names the right class in {share:.1%} of the rounds.")
    return sentences


def _what_calibration_earned(replay: Replay) -> str:
    assert replay.uncorrected is not None
    ours, plain = (
        replay.mean_loss(log_losses(replay, probabilities), replay.scored)
        for probabilities in (replay.mixed, replay.uncorrected)
    )
    return f"By log loss, calibration makes it {_in_words(ours, plain)} the same mix without."


def _errors(replay: Replay, losses: Floats) -> tuple[float, float]:
    """Return the ensemble's error and a rival's, in the rounds that both answered."""
    rows = ~np.isnan(losses) & ~np.isnan(replay.ensemble_losses)
    ours = replay.error(replay.mean_loss(replay.ensemble_losses, rows))
    return ours, replay.error(replay.mean_loss(losses, rows))


def _compared(replay: Replay, losses: Floats) -> str:
    return _in_words(*_errors(replay, losses))


def _in_words(ours: float, theirs: float) -> str:
    if np.isnan(theirs):
        return "not comparable with"
    if abs(ours - theirs) <= 5e-4 * abs(theirs):
        return "level with"
    word, small, large = "better" if ours < theirs else "worse", *sorted([ours, theirs])
    if small <= 0:  # there is no ratio
        return f"{word} by {large - small:.3g} than"
    if large >= 3 * small:
        return f"{float(large) / float(small):.3g} times {word} than"
    return f"{(large - small) / theirs:.1%} {word} than"


def _wins(replay: Replay, losses: Floats) -> int:
    with np.errstate(over="ignore"):
        gains = np.nan_to_num(losses - replay.ensemble_losses)
        return sum(bool(gains[rows].sum() > 0) for rows in replay.parts.values())


def _has_no_gaps(replay: Replay, expert: int) -> bool:
    return not np.isnan(replay.expert_losses[replay.scored, expert]).any()


def _good_expert_with_gaps(replay: Replay, best: int) -> int | None:
    """Return an expert with gaps that is the best, or beats it and us over half the rounds."""
    answered = np.count_nonzero(~np.isnan(replay.expert_losses), axis=0)
    gains = np.where(2 * answered >= len(replay.scored), replay.regret[-1], -np.inf)
    k = int(gains.argmax()) if gains.max() > max(replay.regret[-1, best], 0) else best
    return k if answered[k] < len(replay.scored) else None


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
