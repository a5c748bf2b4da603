"""How good a classifier's probabilities were: their log loss, Brier score and reliability."""

from typing import NamedTuple

import numpy as np
from sklearn.calibration import calibration_curve

from skexperts._engine.scoring import LEAST_PROBABILITY
from skexperts._typing import Floats, Label
from skexperts.evaluation._replay import Replay
from skexperts.evaluation._scores import Scores

_MOST_BINS = 10  # more are too noisy to read
_ROWS_FOR_A_BIN = 50  # on average, so that a bin's frequency is more than noise
_FEWEST_IN_A_BIN = 10  # fewer show only chance


class ProbabilityLine(NamedTuple):
    """The mean scores of one forecaster, over the `rounds` that it answered."""

    name: Label
    kind: str  # "ensemble", "expert" or "baseline"
    log_loss: float
    brier: float  # summed over the classes
    rounds: int


class Reliability(NamedTuple):
    """For each bin of probabilities: their mean, how often they came true, and their number."""

    predicted: Floats
    observed: Floats
    sizes: Floats


def log_losses(replay: Replay, probabilities: Floats) -> Floats:
    """Return each row's log loss, times its weight; NaN if it is not scored."""
    of_the_outcome = (probabilities * replay.outcomes).sum(axis=1)
    return replay.weighted(0.0 - np.log(np.maximum(of_the_outcome, LEAST_PROBABILITY)))


def probability_lines(replay: Replay) -> list[ProbabilityLine]:
    """Return the lines of the ensemble, each expert, the uncalibrated mix and the average."""
    lines = [_line(replay, "ensemble", "ensemble", replay.mixed)]
    for k, name in enumerate(replay.names):
        lines.append(_line(replay, name, "expert", replay.forecasts[:, k]))
    if replay.is_corrected:
        assert replay.uncorrected is not None
        lines.append(_line(replay, "uncalibrated", "baseline", replay.uncorrected))
    return [*lines, _line(replay, "average", "baseline", replay.average)]


def probability_table(scores: Scores) -> list[list[str]]:
    """Return the cells of the printed table. It has the same experts as that of the `scores`."""
    shown = [line.name for line in scores.shown() if line.kind == "expert"]
    ours, *others = probability_lines(scores.replay)
    experts = {line.name: line for line in others if line.kind == "expert"}
    baselines = [line for line in others if line.kind == "baseline"]
    cells = [["", "log loss", "Brier", "rounds"]]
    for line in [ours, *(experts[name] for name in shown), *baselines]:
        means = [f"{mean:.4f}" if line.rounds else "" for mean in (line.log_loss, line.brier)]
        cells.append([str(line.name), *means, f"{line.rounds:,}"])
    return cells


def reliability(replay: Replay, probabilities: Floats) -> Reliability:
    """Return the curve of the second of two classes, or else of all classes together.

    The bins divide the range up to the largest probability evenly, so that a rare class gets
    several. Sample weights play no part, except that a row of weight 0 is left out.
    """
    rows = replay.scored
    columns = slice(1, 2) if replay.task.width == 2 else slice(None)
    happened = replay.outcomes[rows, columns].ravel().astype(int)
    given = np.clip(probabilities[rows, columns].ravel(), 0.0, 1.0)
    if not len(given):
        return Reliability(given, given, given)
    n_bins = int(np.clip(len(rows) // _ROWS_FOR_A_BIN, 2, _MOST_BINS))
    largest = given.max() or 1.0
    observed, predicted = calibration_curve(happened, given / largest, pos_label=1, n_bins=n_bins)
    bins = np.linspace(0.0, 1.0, n_bins + 1)[1:-1].searchsorted(given / largest)
    sizes = np.unique(bins, return_counts=True)[1].astype(float)
    kept = sizes >= min(_FEWEST_IN_A_BIN, sizes.max())
    return Reliability(predicted[kept] * largest, observed[kept], sizes[kept])


def _line(replay: Replay, name: Label, kind: str, probabilities: Floats) -> ProbabilityLine:
    losses = log_losses(replay, probabilities)
    squares = replay.weighted(np.square(probabilities - replay.outcomes).sum(axis=1))
    rows = replay.scored[np.isfinite(losses[replay.scored])]
    scores = replay.mean_loss(losses, rows), replay.mean_loss(squares, rows)
    return ProbabilityLine(replay.line_name(name, kind), kind, *scores, len(rows))
