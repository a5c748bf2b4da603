"""Teaches a mixer a sample whose order means nothing.

Most combiners depend on the order of their rounds, and some remember only the last few. So the rows
are played in several random orders, and the mixer that ends up best for the whole sample is kept.
Its state is one that the combiner reached by itself, from which a stream can carry on.
"""

import copy

import numpy as np

from skexperts._engine.schedule import Schedule
from skexperts._mixing.intervals import Intervals
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.stage import Mixed
from skexperts._typing import Floats, Ints
from skexperts._workers import muted

_ORDERS, _MANY = 8, 100_000  # fewer orders for more rows than this, as for slow rules
_ROUNDS, _PASSES = 8000, 64  # a rehearsal stops at either; the default has come to rest by then
_TIE = 1e-4  # relative


def settled(mixer: Mixer, forecasts: Floats, y: Floats, weights: Floats) -> Mixer:
    """Return a copy of an untrained mixer that has learned these rounds, whatever their order."""
    rng, n, shares = np.random.default_rng(0), len(y), weights / weights.sum()
    canonical = np.lexsort([weights, *forecasts[:, :, 0].T, *y.T])

    def shuffled(passes: int) -> Ints:
        return rng.permuted(np.tile(canonical, (passes, 1)), axis=1).ravel()

    def predicted(trained: Mixer) -> Mixed:
        with muted():  # a stage may take so many rows for a forecast far ahead
            return trained.predict(trained.advice(forecasts))

    def attempt(rehearsals: int) -> tuple[float, Mixer]:
        twin, rows = copy.deepcopy(mixer), shuffled(rehearsals)
        twin.rehearse(forecasts, Schedule(rows[:0], rows - n, y[rows], weights[rows]))
        rows = shuffled(1)
        twin.play(twin.advice(forecasts[rows]), Schedule.online(y[rows], weights[rows]))
        return float(twin.losses(y, predicted(twin).values) @ shares), twin

    orders = 2 if mixer.in_python or n > _MANY else _ORDERS
    attempts = [attempt(0) for _ in range(orders)]
    if rehearsals := min(_ROUNDS // n, _PASSES):
        # A combiner that has rehearsed is slower to follow a later change, so that has to pay.
        rehearsed = [attempt(rehearsals) for _ in range(orders)]
        once, often = (sum(loss for loss, _ in tried) for tried in (attempts, rehearsed))
        attempts = rehearsed if often < once - _TIE * abs(once) else attempts
    best = min(attempts, key=lambda pair: pair[0])[1]
    for stage in best.stages:
        if isinstance(stage, Intervals):
            stage.calibrate(forecasts, predicted(best), y, weights)
    return best
