"""Where a rule settled, and the gaps by which the paper's rules decide that."""

from typing import Any, NamedTuple

import numpy as np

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
