"""Pieces of mathematics that several rules share."""

import math
from typing import NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Feedback
from skexperts._engine.state import Shared
from skexperts._typing import Bools, Floats


@jitable
def larger(a: float, b: float) -> float:
    """Return ``max(a, b)``, whose care for NaN costs time to run and to compile."""
    return a if a > b else b


@jitable
def smaller(a: float, b: float) -> float:
    """Return ``min(a, b)``, as `larger` does the maximum."""
    return a if a < b else b


@jitable
def find_distances(values: Floats, point: Floats, distances: Floats) -> None:
    """Fill in how far each row of `values` lies from `point`, in the entry that differs most."""
    for c in range(len(point)):
        at = point[c]
        for k in range(len(values)):
            distance = math.fabs(values[k, c] - at)
            distances[k] = larger(distances[k], distance) if c else distance


@jitable
def median(values: Floats) -> float:
    """Return the median, and leave `values` in disorder (quickselect). None of them may be NaN."""
    n = len(values)
    low_rank, high_rank = (n - 1) // 2, n // 2
    while True:
        pivot = values[n // 2]
        n_below, n_up_to = 0, 0
        for k in range(n):
            n_below += values[k] < pivot
            n_up_to += values[k] <= pivot
        if n_below <= high_rank and low_rank < n_up_to:
            break
        side = -1.0 if high_rank < n_below else 1.0
        if side > 0.0:
            low_rank -= n_up_to
            high_rank -= n_up_to
        n_kept = 0
        for k in range(n):
            value = values[k]
            values[n_kept] = value
            n_kept += side * value > side * pivot
        n = n_kept
    if n_below <= low_rank and high_rank < n_up_to:
        return float(pivot)
    # The pivot is one of two middle values. The other is its neighbour.
    side = -1.0 if low_rank < n_below else 1.0
    neighbour = math.inf
    for k in range(n):
        beyond = side * values[k] if side * values[k] > side * pivot else math.inf
        neighbour = smaller(beyond, neighbour)
    return float(0.5 * pivot + 0.5 * side * neighbour)


@jitable
def grown(norm: float, x: float) -> float:
    """Return ``√(norm² + x²)``. Rules keep √V rather than V, which overflows at losses of 1e154."""
    square = norm * norm + x * x
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    root: float = np.hypot(norm, x)  # math.hypot rounds otherwise in Python than compiled
    return root


@jitable
def least(values: Floats) -> float:
    """Return the smallest value.

    Rules that ignore a common shift subtract it, so that one huge loss erases no small difference.
    """
    smallest: float = values[0]
    for k in range(len(values)):
        smallest = values[k] if values[k] < smallest else smallest
    return smallest


@jitable
def softmax(scores: Floats, prior: Floats, awake: Bools) -> None:
    """Replace the `scores` by ``prior · exp(score)``, up to a factor."""
    top = -math.inf
    for k in range(len(scores)):
        if awake[k] and scores[k] > top and prior[k] > 0.0:
            top = scores[k]
    for k in range(len(scores)):
        score = scores[k] - top
        scores[k] = prior[k] * math.exp(score) if -745.0 < score <= 0.0 else 0.0


@jitable
def project(x: Floats) -> None:
    """Project `x` onto the simplex (Michelot's algorithm). An entry of -inf gets nothing."""
    top = -math.inf
    for k in range(len(x)):
        top = larger(x[k], top)
    for k in range(len(x)):
        x[k] -= top
    # By the paper's Lemma 1, whatever lies 1 or more below the top gets nothing.
    threshold = -1.0
    while True:
        total, n = 0.0, 0
        for k in range(len(x)):
            if x[k] > threshold:
                total += x[k]
                n += 1
        if n == 0 or not (total - 1.0) / n > threshold:
            break
        threshold = (total - 1.0) / n
    for k in range(len(x)):
        x[k] = larger(x[k] - threshold, 0.0)


@jitable
def prod_step(x: float, auto: bool) -> float:
    """Return the log of Prod's factor ``1 + x``, kept positive where the formula's would not be.

    With a fixed scale the formula holds wherever it is defined. An automatic scale promises no
    bound on `x`, so the tangent takes over at -½, where Prod's analysis ends.
    """
    knee = -0.5 if auto else 1e-9 - 1.0
    if x >= knee:
        return math.log1p(min(x, 1e290))
    return larger(math.log1p(knee) + (x - knee) / (1.0 + knee), -1e290)


@jitable
def second_order_step(x: float) -> float:
    """Return ``x - x²``, the log of second-order Hedge's factor."""
    return larger(x - x * x, -1e290)


@jitable
def add_to_geometric_mean(n: Floats, log_G: Floats, k: int, size: float) -> float:
    """Add `size` to the ``n[k]`` numbers whose logs average ``log_G[k]``; return the new mean."""
    n[k] += 1.0
    log_G[k] += (math.log(size) - log_G[k]) / n[k]
    return math.exp(log_G[k])


@jitable
class Unit(NamedTuple):
    """The unit of the charges: 1, unless ``scale="auto"``.

    It is then the geometric mean of the losses that the rule has suffered. One huge loss hardly
    moves it, and an expert that has lost its weight does not move it at all.
    """

    auto: bool
    n: Shared
    log_G: Shared

    def count_round(self, feedback: Feedback) -> float:
        """Count a round in, and return the unit."""
        if not self.auto:
            return 1.0
        suffered, largest = 0.0, 0.0
        for k in range(len(feedback.outcome.losses)):
            if feedback.forecasts.awake[k]:
                suffered += feedback.weights[k] * math.fabs(feedback.outcome.losses[k])
                largest = larger(math.fabs(feedback.outcome.losses[k]), largest)
        if suffered > 0.0 or (self.n[0] == 0.0 and largest > 0.0):
            return add_to_geometric_mean(
                self.n, self.log_G, 0, suffered if suffered > 0.0 else largest
            )
        return math.exp(self.log_G[0])


@jitable
class StepSize(NamedTuple):
    """``eta / i^power_t`` after `i` rounds, in the `unit` of the charges."""

    eta: float
    power_t: float
    unit: Unit
    i: Shared
    step: Shared

    def advance(self, feedback: Feedback) -> None:
        """Count a round in."""
        self.i[0] += 1.0
        self.step[0] = self.eta / self.i[0] ** self.power_t / self.unit.count_round(feedback)


@jitable
def add_charges(L: Floats, charges: Floats, forgetting: float) -> None:
    """Add a round to the cumulative losses `L`, measured from its best."""
    best = least(charges)
    for k in range(len(L)):
        L[k] = forgetting * L[k] + (charges[k] - best)
