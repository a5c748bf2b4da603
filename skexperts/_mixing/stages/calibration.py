"""Calibrates class probabilities: an online softmax stacker, held against the plain mix."""

import math
from copy import deepcopy
from typing import Any, NamedTuple, Self

import numpy as np

from skexperts._engine.jit import contiguous, jitable, kernel
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import LEAST_PROBABILITY, clipped, is_finite
from skexperts._engine.state import Size, record_type
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.arrivals import add_arrival, new_arrivals, spread_of_delays
from skexperts._mixing.stages.base import Stage
from skexperts._typing import Floats, Ints, Record, Records

# The stacker's inputs. One for each expert follows, unless there are too many.
_SHARPNESS, _MIX, _COUNTS, _EXPERTS = range(4)
_MOST_EXPERTS = 50  # with inputs of their own; an update costs the square of their number
# Of the prior, against overfitting; wide for the experts, whose inputs are divided by n.
_VARIANCE, _EXPERTS_VARIANCE = 0.2, 3.0
_FORGETTING = 0.999  # a time, so that it follows a drift
_COUNTS_FORGETTING = 0.99  # an outcome, so that the counts show a run of one class
SMOOTHING = 0.05  # spread over the classes, so that a probability of 0 has a logarithm
_LONGEST_LEAD = 10.0  # a lead that was saved up would delay the fall back to the plain mix
# Of a newcomer, which would upset the average if it came in at once.
_FIRST_PRESENCE, _PRESENCE_STEP = 1e-9, 0.01
# Of the classes' shares, by the rows that still wait; less does not pay for holding back.
_MOST_BIAS = 0.07
_SLIGHT = 0.001  # spread over the classes while holding back, so that none is called impossible

# A row's notes have a column for each class in each of these blocks, and last the row's number,
# which is 0 unless its outcome may come late.
_NOTED_MIX, _NOTED_COUNTS, _NOTED_STACKER, _N_BLOCKS = range(4)
# The last three count rows whose outcomes may come late: those that the next run is to number,
# those numbered so far, and those of them that are known.
_TOTALS = record_type(
    "latest", "updates", "usual_weight", "is_held_back", "n_to_number", "n_numbered", "n_known"
)


class _State(NamedTuple):
    """What all series learn together, and then what each does."""

    totals: Records
    coefficients: Floats
    covariance: Floats
    presence: Floats  # of each expert in the average: 1, or less for a newcomer
    arrivals: Records
    counts: Floats
    leads: Floats  # the mix's log loss minus the stacker's


class _Work(NamedTuple):
    """Work arrays for one row."""

    shares: Floats  # of each expert in the average; 0 if it sleeps
    base: Floats
    inputs: Floats  # (classes, inputs)
    scores: Floats
    gradient: Floats
    direction: Floats


class Calibration(Stage, kind="calibration"):
    """Learns how far to trust, sharpen or soften a mix of probabilities.

    Let L(p) = log(p + 0.05 / classes), and b = L(the average of the n experts that are awake). The
    stacker predicts softmax(b + θ · inputs). Its inputs are b itself, L(mix) − b, log(1 + the
    fading count of each class), and (L(p) − b) / n for each expert. An input has one coefficient
    for all classes, so their order cannot matter. θ follows a Kalman filter for logistic
    regression, and drifts back to its prior. Beyond 50 experts they have no inputs of their own,
    so that a row never costs more than a multiple of experts times classes.

    The prediction averages the stacker and the mix by exponential weights. If rows weigh alike and
    each outcome comes before the next row, a series' total log loss is thus at most log 2 above
    the mix's. As the stacker's lead is capped at 10, no run of rows loses more than 10.0001.

    While the known outcomes are a biased sample, it goes on learning, but predicts the average.

    All series share θ. Each has its own counts and lead.
    """

    by_series = "counts", "leads"

    def __init__(self, size: Size) -> None:
        self.totals = np.zeros(1, _TOTALS)
        self.totals["latest"] = -math.inf
        self.coefficients = np.zeros(_n_inputs(size.n))
        self.covariance = _prior(len(self.coefficients))
        self.presence = np.ones(size.n)
        self.arrivals = new_arrivals(size.width)
        self.counts = np.zeros((1, size.width))
        self.leads = np.zeros(1)
        self.n_notes = _N_BLOCKS * size.width + 1

    def prepare(
        self, rounds: Rounds, schedule: Schedule, mixed: Mixed
    ) -> tuple[tuple[Any, ...], Mixed]:
        n_inputs, n_classes = len(self.coefficients), self.counts.shape[1]
        work = _Work(
            shares=np.zeros(len(self.presence)),
            base=np.zeros(n_classes),
            inputs=np.zeros((n_classes, n_inputs)),
            scores=np.zeros(n_classes),
            gradient=np.zeros(n_inputs),
            direction=np.zeros(n_inputs),
        )
        calibrated = np.empty_like(mixed.values)
        arguments = work, rounds, schedule, mixed.values, calibrated
        return arguments, mixed._replace(values=calibrated, uncorrected=mixed.values)

    def run(self, arguments: tuple[Any, ...]) -> None:
        shared = self.totals, self.coefficients, self.covariance, self.presence, self.arrivals
        _play.run((_State(*shared, self.counts, self.leads), *arguments))

    def expect_late_outcomes(self, n_rows: int) -> None:
        self.totals["n_to_number"] = n_rows

    def with_experts(self, origin: Ints) -> Self:
        twin = deepcopy(self)
        n_inputs = _n_inputs(len(origin))
        source = np.append(np.arange(_EXPERTS), np.where(origin < 0, -1, origin + _EXPERTS))
        source = source[:n_inputs]
        kept = np.flatnonzero((source >= 0) & (source < len(self.coefficients)))
        twin.coefficients = np.zeros(n_inputs)
        twin.coefficients[kept] = self.coefficients[source[kept]]
        twin.covariance = _prior(n_inputs)
        twin.covariance[np.ix_(kept, kept)] = self.covariance[np.ix_(source[kept], source[kept])]
        # A newcomer enters the average gradually, so that the coefficients can keep up.
        first = _FIRST_PRESENCE if self.totals["updates"][0] else 1.0
        twin.presence = np.where(origin < 0, first, self.presence[origin])
        return twin

    def widened(self, width: int) -> Self:
        twin = deepcopy(self)
        twin.counts = contiguous(np.pad(self.counts, [(0, 0), (0, width - self.counts.shape[1])]))
        twin.arrivals = np.append(self.arrivals, new_arrivals(width - len(self.arrivals)))
        twin.n_notes = _N_BLOCKS * width + 1
        return twin


def _n_inputs(n_experts: int) -> int:
    return _EXPERTS + (n_experts if n_experts <= _MOST_EXPERTS else 0)


def _prior(n_inputs: int) -> Floats:
    return np.diag([_prior_variance(i) for i in range(n_inputs)])


@jitable
def _prior_variance(i: int) -> float:
    return _VARIANCE if i < _EXPERTS else _EXPERTS_VARIANCE


@kernel(seconds_to_compile=4, seconds_per_cell=1e-5)
def _play(
    state: _State,
    work: _Work,
    rounds: Rounds,
    schedule: Schedule,
    values: Floats,
    calibrated: Floats,
) -> None:
    """Run `schedule`, and calibrate the `values`."""
    n_rows = len(schedule.due)
    first = len(rounds.series) - n_rows
    learned = 0
    at_hand = -1  # the row whose inputs `work` holds
    answered = False
    for t in range(n_rows + 1):
        while learned < (schedule.due[t] if t < n_rows else len(schedule.rows)):
            row = first + schedule.rows[learned]
            if row != at_hand:
                answered = _find_inputs(state.presence, rounds, row, work)
            y = _class_of(schedule.y[learned])
            _learn(state, work, rounds, row, answered, y, schedule.sample_weight[learned])
            _judge_arrivals(state, rounds.notes[row], y)
            at_hand = -1
            learned += 1
        if t < n_rows:
            at_hand = first + t
            series, notes = rounds.series[at_hand], rounds.notes[at_hand]
            _take_notes(values[t], state.counts[series], notes)
            notes[-1] = _take_number(state.totals[0])
            answered = _find_inputs(state.presence, rounds, at_hand, work)
            if answered and state.totals[0]["is_held_back"]:
                _hold_back(work, rounds.forecasts[at_hand], notes, calibrated[t])
            else:
                _predict(state, work, series, answered, notes, calibrated[t])


@jitable
def _class_of(outcome: Floats) -> int:
    y = 0
    for c in range(len(outcome)):
        y = c if outcome[c] > outcome[y] else y
    return y


@jitable
def _take_notes(mix: Floats, counts: Floats, notes: Floats) -> None:
    """Note the counts, and the mix as probabilities above 0: not every rule's is an average."""
    n_classes = len(mix)
    total = 0.0
    for c in range(n_classes):
        total += clipped(mix[c], LEAST_PROBABILITY, 1.0)
    for c in range(n_classes):
        notes[_NOTED_MIX * n_classes + c] = clipped(mix[c], LEAST_PROBABILITY, 1.0) / total
        notes[_NOTED_COUNTS * n_classes + c] = counts[c]


@jitable
def _find_inputs(presence: Floats, rounds: Rounds, row: int, work: _Work) -> bool:
    """Fill in the base and the inputs of a noted row, and tell whether any expert answered."""
    forecasts, notes = rounds.forecasts[row], rounds.notes[row]
    n_experts, n_classes = forecasts.shape
    n_awake = 0.0
    for k in range(n_experts):
        work.shares[k] = presence[k] if is_finite(forecasts[k]) else 0.0
        n_awake += work.shares[k]
    if n_awake == 0.0:
        return False
    for k in range(n_experts):
        work.shares[k] /= n_awake

    smoothing = SMOOTHING / n_classes
    for c in range(n_classes):
        base = _smooth_log(_average(work, forecasts, c), smoothing)
        work.base[c] = base
        inputs = work.inputs[c]
        inputs[_SHARPNESS] = base
        inputs[_MIX] = _smooth_log(notes[_NOTED_MIX * n_classes + c], smoothing) - base
        inputs[_COUNTS] = math.log(1.0 + notes[_NOTED_COUNTS * n_classes + c])
        for k in range(len(inputs) - _EXPERTS):
            inputs[_EXPERTS + k] = work.shares[k] * (_smooth_log(forecasts[k, c], smoothing) - base)
    return True


@jitable
def _average(work: _Work, forecasts: Floats, c: int) -> float:
    """Return the average probability of class `c`, by the shares that `work` holds."""
    average = 0.0
    for k in range(len(forecasts)):
        if work.shares[k] > 0.0:
            average += work.shares[k] * forecasts[k, c]
    return average


@jitable
def _smooth_log(probability: float, smoothing: float) -> float:
    return math.log(clipped(probability, 0.0, 1.0) + smoothing)


@jitable
def _score(coefficients: Floats, work: _Work) -> None:
    for c in range(len(work.scores)):
        score = work.base[c]
        for i in range(len(coefficients)):
            score += coefficients[i] * work.inputs[c, i]
        work.scores[c] = score


@jitable
def _softmax(scores: Floats) -> float:
    """Turn scores into probabilities, and return the log of the sum of their exponentials."""
    highest = -math.inf
    for c in range(len(scores)):
        highest = scores[c] if scores[c] > highest else highest
    total = 0.0
    for c in range(len(scores)):
        scores[c] = math.exp(scores[c] - highest)
        total += scores[c]
    for c in range(len(scores)):
        scores[c] /= total
    return highest + math.log(total)


@jitable
def _logistic(x: float) -> float:
    small = math.exp(-math.fabs(x))
    return (1.0 if x >= 0.0 else small) / (1.0 + small)


@jitable
def _predict(
    state: _State, work: _Work, series: int, answered: bool, notes: Floats, prediction: Floats
) -> None:
    n_classes = len(prediction)
    if answered:
        _score(state.coefficients, work)
    else:  # Laplace's rule of succession
        for c in range(n_classes):
            work.scores[c] = math.log(1.0 + state.counts[series, c])
    _softmax(work.scores)
    trust = _logistic(state.leads[series])
    for c in range(n_classes):
        stacker = clipped(work.scores[c], LEAST_PROBABILITY, 1.0)
        notes[_NOTED_STACKER * n_classes + c] = stacker
        prediction[c] = trust * stacker + (1.0 - trust) * notes[_NOTED_MIX * n_classes + c]


@jitable
def _take_number(totals: Record) -> float:
    if not totals["n_to_number"]:
        return 0.0
    totals["n_to_number"] -= 1.0
    totals["n_numbered"] += 1.0
    return float(totals["n_numbered"])


@jitable
def _judge_arrivals(state: _State, notes: Floats, y: int) -> None:
    """Count in the outcome of a noted row, and decide whether to hold back."""
    totals, n_classes = state.totals[0], len(state.arrivals)
    if notes[-1]:
        chances = notes[_NOTED_STACKER * n_classes : (_NOTED_STACKER + 1) * n_classes]
        add_arrival(state.arrivals, y, totals["n_numbered"] - notes[-1], chances)
        totals["n_known"] += 1.0
    elif totals["is_held_back"]:  # prompt rows outweigh the waiting ones in time, too
        totals["n_numbered"] += 1.0
        totals["n_known"] += 1.0
    else:
        return
    spread = spread_of_delays(state.arrivals, totals["n_numbered"] - totals["n_known"])
    n_rows = max(totals["n_numbered"], totals["updates"])  # a fitted history dilutes the bias
    totals["is_held_back"] = spread > _MOST_BIAS * n_rows


@jitable
def _hold_back(work: _Work, forecasts: Floats, notes: Floats, prediction: Floats) -> None:
    """Predict the experts' average, as the weights have learned from the same biased outcomes."""
    n_classes = len(prediction)
    for c in range(n_classes):
        prediction[c] = (1.0 - _SLIGHT) * _average(work, forecasts, c) + _SLIGHT / n_classes
        # So the row will move no lead.
        notes[_NOTED_STACKER * n_classes + c] = notes[_NOTED_MIX * n_classes + c]


@jitable
def _learn(
    state: _State, work: _Work, rounds: Rounds, row: int, answered: bool, y: int, weight: float
) -> None:
    """Learn that a row's class was `y`. If it was `answered`, `work` holds its inputs."""
    totals, series, notes = state.totals[0], rounds.series[row], rounds.notes[row]
    is_new_time = not rounds.times[row] <= totals["latest"]
    if is_new_time:
        totals["latest"] = rounds.times[row]
        totals["updates"] *= _FORGETTING
    repeats = _count_weight(totals, weight)

    counts = state.counts[series]
    n_classes = len(counts)
    gain = math.log(notes[_NOTED_STACKER * n_classes + y] / notes[_NOTED_MIX * n_classes + y])
    state.leads[series] = min(state.leads[series] + repeats * gain, _LONGEST_LEAD)
    keep = math.exp(repeats * math.log(_COUNTS_FORGETTING))
    for c in range(n_classes):
        counts[c] *= keep
    counts[y] += (1.0 - keep) / (1.0 - _COUNTS_FORGETTING)
    if not answered:
        return

    while repeats > 0.0:  # one long step for a heavy row would overshoot
        _kalman_step(state, work, y, min(repeats, 1.0))
        repeats -= 1.0
    if is_new_time:
        _drift_to_prior(state.coefficients, state.covariance)
    for k in range(len(state.presence)):
        if work.shares[k] > 0.0:
            state.presence[k] = min(state.presence[k] + _PRESENCE_STEP, 1.0)


@jitable
def _count_weight(totals: Record, weight: float) -> float:
    """Count a row's weight into the usual one, and return how many times that it is."""
    totals["updates"] += 1.0
    totals["usual_weight"] += (weight - totals["usual_weight"]) / totals["updates"]
    return clipped(weight / totals["usual_weight"], 0.0, totals["updates"])


@jitable
def _kalman_step(state: _State, work: _Work, y: int, weight: float) -> None:
    """Learn the row as "`y` against the rest", for which an update of rank one will do."""
    coefficients, covariance = state.coefficients, state.covariance
    gradient, direction = work.gradient, work.direction
    n_inputs = len(coefficients)
    _score(coefficients, work)
    own_score = work.scores[y]
    work.scores[y] = -math.inf
    miss = _logistic(_softmax(work.scores) - own_score)  # the probability of the rest

    for i in range(n_inputs):  # of the log-odds of `y`
        gradient[i] = work.inputs[y, i]
        direction[i] = 0.0
    for c in range(len(work.scores)):
        for i in range(n_inputs):
            gradient[i] -= work.scores[c] * work.inputs[c, i]
    for j in range(n_inputs):
        for i in range(n_inputs):
            direction[i] += covariance[j, i] * gradient[j]
    variance = 0.0  # of those log-odds
    for i in range(n_inputs):
        variance += gradient[i] * direction[i]

    curvature = weight * miss * (1.0 - miss)
    damping = 1.0 / (1.0 + curvature * variance)
    for i in range(n_inputs):
        coefficients[i] += damping * weight * miss * direction[i]
        for j in range(n_inputs):
            covariance[i, j] -= damping * curvature * (direction[i] * direction[j])


@jitable
def _drift_to_prior(coefficients: Floats, covariance: Floats) -> None:
    for i in range(len(coefficients)):
        coefficients[i] *= math.sqrt(_FORGETTING)
        for j in range(len(coefficients)):
            covariance[i, j] *= _FORGETTING
        covariance[i, i] += (1.0 - _FORGETTING) * _prior_variance(i)
