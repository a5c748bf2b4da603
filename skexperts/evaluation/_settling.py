"""What only the paper's rules can say: where they settled, and how their bounds fared."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skexperts._data.timing import Timing
from skexperts._mixing.mixer import Mixer
from skexperts._typing import Floats
from skexperts.combiners import BiasedLazySubgradient, RescaledLazySubgradient, SafetyNet
from skexperts.combiners._biased import thresholds
from skexperts.evaluation._replay import Replay


class Settled(NamedTuple):
    """All weight was on `expert` from round `round` to the end. The first row is round 1.

    Examples
    --------
    >>> from skexperts import ForecastCombiner, backtest
    >>> backtest(ForecastCombiner("biased"), [[1, 0]] * 20, [0] * 20).settled
    Settled(expert=1, round=4)
    """

    expert: Any
    round: int


def settled(replay: Replay) -> dict[Any, Settled | None]:
    """Return for each series since when one expert has had all the weight, if one has."""
    return {key: _settled(replay.weights[rows], replay.names) for key, rows in replay.parts.items()}


def _settled(weights: Floats, names: list[Any]) -> Settled | None:
    playing = np.flatnonzero(weights.any(axis=1))
    if not len(playing):
        return None
    k, weights = int(weights[playing[-1]].argmax()), weights[playing]
    # A regression may keep one expert alone, and yet not take it at its word.
    alone = (np.count_nonzero(weights, axis=1) == 1) & (np.abs(weights[:, k] - 1) < 1e-9)
    since = np.flatnonzero(~alone).max(initial=-1) + 1
    return Settled(names[k], int(playing[since]) + 1) if since < len(playing) else None


def is_biased(replay: Replay) -> bool:
    """Tell whether the user chose a biased rule. The default only has one inside."""
    return isinstance(replay.combiner, BiasedLazySubgradient | RescaledLazySubgradient | SafetyNet)


def gaps(replay: Replay) -> dict[Any, tuple[Floats, Floats, Floats]]:
    """Return for each challenger the gap `D` over time, and its lower and upper threshold."""
    if not replay.gaps.shape[1] or not isinstance(replay.mixer, Mixer):
        return {}
    layout = replay.mixer.engine.layout
    D, bias, width = np.split(replay.gaps, 3, axis=1)
    offset = layout.rules[-1].duel.offset
    lower, upper = thresholds(offset, bias, np.where(width > 0, width, np.nan))
    names = ["fallback"] if "fallback." in layout.paths else replay.names[1:]
    return {name: (D[:, k], lower[:, k], upper[:, k]) for k, name in enumerate(names)}


@dataclass
class Theorem:
    """A theorem's worst-case bound over time, or else why it does not cover the run."""

    name: str
    bound: Floats | None = None
    remark: str = ""


def theorem(replay: Replay, timing: Timing) -> Theorem | None:
    """Return what Theorem 6 or 7 says about the regret to the better expert."""
    rule = replay.combiner
    if type(rule) not in (BiasedLazySubgradient, RescaledLazySubgradient):
        return None
    rescaled = isinstance(rule, RescaledLazySubgradient)
    name, losses = f"Theorem {6 + rescaled}", replay.expert_losses[replay.scored]
    for unmet, reason in (
        (rule.scale == "auto", "it needs a fixed scale"),
        (rule.offset != 0.5 or rule.gradient, "it needs offset=0.5 and gradient=False"),
        (len(replay.names) != 2, "it is for two experts"),
        (replay.series is not None, "it is for a single series"),
        (not timing.is_prompt, "it needs each outcome before the next row"),
        (replay.times is not None, "it is for rows that come one by one, without `time`"),
        (replay.initial > 0, "it counts from the first round, so leave out `initial`"),
        (replay.is_corrected, "it does not cover a corrected prediction"),
        (not len(losses) or np.isnan(losses).any(), "it needs both forecasts in every round"),
        (replay.mixer.in_python, "it needs a loss that is known to be convex"),
    ):
        if unmet:
            return Theorem(name, remark=f"does not apply: {reason}")

    n = np.arange(1, len(losses) + 1)
    differences = np.abs(losses[:, 1] - losses[:, 0]) / rule.scale
    if rescaled:
        lambda_ = (2 * np.sqrt(n) * differences).max()
        bound = 1 + rule.beta * np.log(n) + lambda_ * np.sqrt(n)
        remark = f"with λ = {lambda_:.4g}, the least that the losses allow"
    else:
        bound = 4.5 * np.sqrt(n) + 3 * rule.beta * np.log(n)
        remark = "the losses kept its assumptions"
        if broken := np.count_nonzero(differences > 1):
            remark = (
                f"but the losses broke its assumptions: in {broken} rounds they differed by more "
                f"than scale={rule.scale:g}, by up to {differences.max() * rule.scale:.4g}"
            )
    over_time = np.zeros(len(replay.mixed))
    over_time[replay.scored] = rule.scale * bound
    return Theorem(name, np.maximum.accumulate(over_time), remark)
