"""What all series learn together of their errors: how to blend the guesses, and the scores' shape.

A score is an error over its scale. Within one time the pool only adds up, so in any order.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from skexperts._engine.jit import jitable
from skexperts._engine.rules import Forecasts
from skexperts._engine.state import record_type
from skexperts._mixing.floor_and_ceiling import SIGN_FIELDS, SIGN_FORGETTING, fade_signs
from skexperts._mixing.stages.error_scale import N_GUESSES
from skexperts._typing import Floats, Records
from skexperts.combiners._second_order import MLPolyRule

# Bin `b` starts at _BIN_SCALE · sinh(_STEP · b). They are even near 0, and then grow by 16% up to
# 700, so that neither the middle nor the tails are coarse.
_N_BINS, _BIN_SCALE, _STEP = 64, 0.1, 0.15
_MEMORY = 1000.0  # scores, or ten times' worth if that is more; fewer would say little of the tails
_FORGETTING = 0.999  # of MLPoly, at each time; slow, as the guesses' merits change slowly
_FEW = 100.0  # with fewer scores, skew and the guesses' merits are mostly chance

# Student's t with 5 degrees of freedom, whose mean size is about 1, stands in for scores not seen.
_PRIOR_WEIGHT = 50.0
_TAILS = special.stdtr(5, -_BIN_SCALE * np.sinh(_STEP * np.arange(_N_BINS)))
_PRIOR = -_PRIOR_WEIGHT * np.diff(_TAILS, append=0.0)
_ONES = np.ones(N_GUESSES)


class ErrorPool(NamedTuple):
    """The shared state."""

    histogram: Floats  # of the scores below and above the prediction
    total: Floats  # its weight
    ratios: Floats  # see `add_ratios`
    largest: Floats  # these three are MLPoly's, over the guesses
    R: Floats
    V: Floats
    weights: Floats  # of the guesses, before the outcomes of `time`
    signs: Records  # one, of the outcomes of all series
    time: Floats  # the latest with an outcome

    @classmethod
    def start(cls) -> "ErrorPool":
        """Return it before the first outcome."""
        return cls(
            histogram=np.zeros((2, _N_BINS)),
            total=np.zeros(1),
            ratios=np.zeros((3, 3)),
            largest=np.zeros(1),
            R=np.zeros(N_GUESSES),
            V=np.zeros(N_GUESSES),
            weights=np.zeros(N_GUESSES),
            signs=np.zeros(1, record_type(*SIGN_FIELDS)),
            time=np.full(1, np.nan),
        )


class Work(NamedTuple):
    """Constants, and work arrays."""

    coverages: Floats  # rising
    prior: Floats
    ones: Floats
    everyone: Forecasts
    charges: Floats
    weights: Floats  # these two are filled by `refresh`
    quantiles: Floats  # of the scores, by side and coverage
    distances: Floats  # of the experts from the mix

    @classmethod
    def of(cls, coverages: list[float], n_experts: int) -> "Work":
        """Return fresh arrays."""
        return cls(
            coverages=np.array(coverages),
            prior=_PRIOR,
            ones=_ONES,
            everyone=Forecasts(_ONES.reshape(-1, 1), _ONES > 0, False),
            charges=np.empty(N_GUESSES),
            weights=np.empty(N_GUESSES),
            quantiles=np.empty((2, len(coverages))),
            distances=np.empty(n_experts),
        )


@jitable
def blend(weights: Floats, guesses: Floats) -> float:
    """Return the scale."""
    scale = 0.0
    for i in range(N_GUESSES):
        scale += weights[i] * guesses[i]
    return scale


@jitable
def refresh(pool: ErrorPool, work: Work) -> None:
    """Find the weights, and how far below and above 0 leaves half of the misses on either side.

    That quantile is 0 on a side that holds fewer scores.
    """
    _weigh(pool, work, work.weights)
    mirrored = 0.5 * _FEW / (_FEW + pool.total[0])
    for side in range(2):
        b, beyond, mass = _N_BINS, 0.0, 1.0
        for c in range(len(work.coverages) - 1, -1, -1):
            tail = 0.5 * (1.0 - work.coverages[c]) * (pool.total[0] + _PRIOR_WEIGHT)
            while beyond < tail and b > 0:
                b -= 1
                own = pool.histogram[side, b]
                mass = own + mirrored * (pool.histogram[1 - side, b] - own) + work.prior[b]
                beyond += mass
            position = b + max(beyond - tail, 0.0) / mass
            work.quantiles[side, c] = _BIN_SCALE * math.sinh(_STEP * position)


@jitable
def _weigh(pool: ErrorPool, work: Work, weights: Floats) -> None:
    """Fill in MLPoly's weights, drawn towards even ones."""
    MLPolyRule(1.0, pool.largest, pool.R, pool.V, work.ones).weigh(work.everyone, weights)
    even = _FEW / (_FEW + pool.total[0])
    total = blend(weights, work.ones)
    for i in range(N_GUESSES):
        weights[i] = even / N_GUESSES + (1.0 - even) * (weights[i] / total)


@jitable
def advance(pool: ErrorPool, work: Work, time: float) -> None:
    """Let the past fade if `time` is a new one. NaN always is."""
    if time <= pool.time[0]:
        return
    _weigh(pool, work, pool.weights)
    keep = max(_MEMORY / max(pool.total[0], _MEMORY), 0.9)
    pool.time[0] = time
    pool.total[0] *= keep
    fade_signs(pool.signs[0], SIGN_FORGETTING)
    _multiply(pool.histogram, keep)
    _multiply(pool.ratios, keep)
    for i in range(N_GUESSES):
        work.charges[i] = 0.0
    _charge(pool, work, _FORGETTING)


@jitable
def add_score(
    pool: ErrorPool,
    work: Work,
    above: bool,
    error: float,
    scale: float,
    guesses: Floats,
    weight: float,
) -> None:
    """Count in an outcome that lay above or below its prediction."""
    b = int(min(math.asinh(error / scale / _BIN_SCALE) / _STEP, _N_BINS - 1.0))
    pool.histogram[int(above), b] += weight
    pool.total[0] += weight
    # As in the engine, a late outcome meets the weights of the day that it arrives. Their blend's
    # loss is error / blend + log(blend), linearised, with wild errors clipped.
    mix = blend(pool.weights, guesses)
    if mix > 0.0:
        for i in range(N_GUESSES):
            work.charges[i] = weight * (1.0 - min(error / mix, 5.0)) * (guesses[i] / mix - 1.0)
        _charge(pool, work, 1.0)


@jitable
def _charge(pool: ErrorPool, work: Work, forgetting: float) -> None:
    MLPolyRule(forgetting, pool.largest, pool.R, pool.V, work.ones).add_regrets(work.charges, 0.0)


@jitable
def _multiply(table: Floats, factor: float) -> None:
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            table[i, j] *= factor
