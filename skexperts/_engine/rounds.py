"""The two halves of a round: mix the forecasts, then learn from the outcome."""

import math
from typing import Any

from skexperts._engine.dispatch import admit, combine, limit, review, update, weigh
from skexperts._engine.jit import inlined, jitable, view
from skexperts._engine.layout import COMBINING, LIMIT, SCREEN, Tables
from skexperts._engine.rules import Feedback, Forecasts, Outcome
from skexperts._engine.scoring import capped, clipped, difference, is_finite
from skexperts._typing import Bools, Floats


@inlined
def mix(
    rules: Any, tables: Tables, states: Floats, series: int, n: int, values_unknown: bool
) -> bool:
    """Mix the first `n` rows of the values into the last, and tell whether any expert answered.

    If none did, the mix is the mean of the outcomes so far.
    """
    if not _find_awake(tables.values, tables.awake[:n]):
        copy(states[series, n + 1 :], tables.values[-1])
        return False
    for j in range(len(tables.steps)):
        step = tables.steps[j]
        forecasts = _inputs(tables, step, values_unknown)
        if step["role"] == LIMIT:
            continue
        if step["role"] == SCREEN:
            admitted = view(tables.awake, step["admitted"], step["n"])
            work = view(tables.weights, step["weights"], step["n_work"])
            admit(rules, step, states, series, (forecasts, admitted, work))
            _among(forecasts.awake, admitted)
            continue
        weights = view(tables.weights, step["weights"], step["n"])
        mixed = tables.values[step["output"]]
        if step["role"] == COMBINING:
            combine(rules, step, states, series, (forecasts, weights, mixed, tables.work))
        else:
            weigh(rules, step, states, series, (forecasts, weights))
            average(forecasts, weights, mixed)
    return True


@inlined
def learn(
    rules: Any,
    tables: Tables,
    states: Floats,
    series: int,
    n: int,
    answered: bool,
    y: Floats,
    weight: float,
) -> None:
    """Learn the outcome `y` of the round that `mix` has just mixed.

    The regret counts `y` itself. The outcome that the root has learned is left in `tables.y`.
    """
    losses = tables.losses
    copy(y, tables.y)
    if answered:
        _score(tables, n, weight)
        for k in range(n):
            states[series, k] += losses[-1] - losses[k] if tables.awake[k] else 0.0

    is_limited = False
    for j in range(len(tables.steps) if answered else 0):
        step = tables.steps[j]
        if is_limited and not step["limited"]:  # the limit's node is done
            copy(y, tables.y)
            _score(tables, n, weight)
            is_limited = False
        forecasts = _inputs(tables, step, False)
        if step["role"] == LIMIT:
            admitted = view(tables.awake, step["admitted"], step["n"])
            mixed = tables.values[step["output"]]
            limit(rules, step, states, series, (forecasts, admitted, mixed, tables.y))
            is_limited = _differ(y, tables.y)
            if is_limited:
                _score(tables, n, weight)
            continue
        its_losses = view(losses, step["inputs"], step["n"])
        outcome = Outcome(tables.y, weight, tables.loss, its_losses, losses[-1])
        if step["role"] == SCREEN:
            admitted = view(tables.awake, step["admitted"], step["n"])
            work = view(tables.weights, step["weights"], step["n_work"])
            review(rules, step, states, series, (forecasts, admitted, outcome, work))
            continue
        charges = view(tables.charges, 0, step["n"])
        mix_charge, centre, per_scale = 0.0, 0.0, step["per_scale"]
        if step["linearised"]:
            mixed = tables.values[step["output"]]
            tables.loss.gradient(tables.y, mixed, weight, tables.work)
            centre = linearise(forecasts, mixed, tables.work, per_scale, charges)
        else:
            mix_charge = _charge(forecasts, outcome, losses[step["output"]], per_scale, charges)
        weights = view(tables.weights, step["weights"], step["n"])
        feedback = Feedback(forecasts, weights, outcome, charges, mix_charge, centre, tables.work)
        update(rules, step, states, series, (feedback,))

    states[series, n] += weight
    mean = states[series, n + 1 :]
    for c in range(len(y)):
        mean[c] += (tables.y[c] - mean[c]) * (weight / states[series, n])


@jitable
def _score(tables: Tables, n: int, weight: float) -> None:
    """Fill in the losses on `tables.y`: of each of the `n` experts, and then of each mix."""
    for k in range(len(tables.losses)):
        awake = k >= n or tables.awake[k]
        tables.losses[k] = tables.loss.value(tables.y, tables.values[k], weight) if awake else 0.0


@jitable
def _differ(a: Floats, b: Floats) -> bool:
    differ = False
    for c in range(len(a)):
        differ |= a[c] != b[c]
    return differ


@jitable
def expert_weights(tables: Tables, weights: Floats) -> None:
    """Fill in each expert's weight: the product along each path to the root, summed."""
    shares = tables.shares
    for k in range(len(shares)):
        shares[k] = 1.0 if k == len(shares) - 1 else 0.0
    for j in range(len(tables.steps) - 1, -1, -1):
        node = tables.steps[j]
        for k in range(0 if node["role"] in (SCREEN, LIMIT) else node["n"]):
            weight = tables.weights[node["weights"] + k]
            shares[node["inputs"] + k] += shares[node["output"]] * weight
    copy(shares, weights)


@jitable
def _inputs(tables: Tables, step: Any, values_unknown: bool) -> Forecasts:
    first, awake, n = step["inputs"], step["awake"], step["n"]
    return Forecasts(view(tables.values, first, n), view(tables.awake, awake, n), values_unknown)


@jitable
def _find_awake(values: Floats, awake: Bools) -> bool:
    anyone = False
    for k in range(len(awake)):
        awake[k] = is_finite(values[k])
        anyone |= awake[k]
    return anyone


@jitable
def _among(awake: Bools, admitted: Bools) -> None:
    """Restrict `admitted` to those awake, and to at least one of them."""
    anyone = False
    for k in range(len(awake)):
        anyone |= admitted[k] & awake[k]
    for k in range(len(awake)):
        admitted[k] = awake[k] & (admitted[k] | (not anyone))


@jitable
def average(forecasts: Forecasts, weights: Floats, mixed: Floats) -> None:
    """Put `weights` on the simplex of those awake, and fill `mixed` with their average."""
    awake, total = forecasts.awake, 0.0
    for k in range(len(weights)):
        weights[k] = weights[k] if awake[k] and weights[k] > 0.0 else 0.0
        total += weights[k]
    if not 1e-150 < total < 1e150:  # no opinion on those awake: trust them all alike
        total = 0.0
        for k in range(len(weights)):
            weights[k] = 1.0 if awake[k] else 0.0
            total += weights[k]
    for c in range(len(mixed)):
        weighted, low, high = 0.0, math.inf, -math.inf
        for k in range(len(weights)):
            if weights[k] > 0.0:  # 0 * inf is NaN
                value = forecasts.values[k, c]
                weighted += weights[k] * value
                low, high = value if value < low else low, value if value > high else high
        # Rounding must not move the mix of equal forecasts off them.
        mixed[c] = clipped(weighted / total, low, high)
    for k in range(len(weights)):
        weights[k] /= total


@jitable
def _charge(
    forecasts: Forecasts, outcome: Outcome, mix_loss: float, per_scale: float, charges: Floats
) -> float:
    """Charge each expert its loss, and return the mix's charge."""
    for k in range(len(charges)):
        differs = forecasts.awake[k] and difference(outcome.losses[k], mix_loss) != 0.0
        charges[k] = capped((outcome.losses[k] if differs else mix_loss) * per_scale)
    return capped(mix_loss * per_scale)


@jitable
def linearise(
    forecasts: Forecasts, mixed: Floats, slope: Floats, per_scale: float, charges: Floats
) -> float:
    """Charge each expert ``slope · (forecast - mixed)``, and return ``slope · mixed``."""
    centre = 0.0
    for c in range(len(mixed)):
        g, at = slope[c] * per_scale, mixed[c]
        centre += g * at
        for k in range(len(charges)):
            part = g * difference(forecasts.values[k, c], at) if forecasts.awake[k] else 0.0
            charges[k] = capped(charges[k] + part if c else part)
    return centre


@jitable
def copy(source: Floats, destination: Floats) -> None:
    """Fill `destination` from the start of `source`. A slice assignment is slow to compile."""
    for i in range(len(destination)):
        destination[i] = source[i]
