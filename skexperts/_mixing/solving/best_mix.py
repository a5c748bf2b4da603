"""The fixed weights with the least loss on a table. A loss of NaN marks a missing forecast."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from skexperts._typing import Floats

# Returns each row's loss for the forecasts in its first argument, and fills the second with slopes.
Score = Callable[[Floats, Floats], Floats]


def best_mix(
    forecasts: Floats, losses: Floats, score: Score, penalty: float = 0.0
) -> tuple[Floats, Floats]:
    """Return the fixed weights with the least total loss, and that mix's loss in each row.

    In a row with gaps the weights are shared out among those that answered. That problem is not
    convex, so the result is then a local optimum. `penalty` times the sum of the squared weights is
    added to the mean loss.
    """
    n, n_experts, width = forecasts.shape
    awake = ~np.isnan(losses)
    has_gaps = not awake.all()
    table = np.where(awake[:, :, None], forecasts, 0.0).transpose(0, 2, 1).reshape(-1, n_experts)
    with np.errstate(over="ignore"):
        means = np.nansum(losses / np.maximum(awake.sum(axis=0), 1), axis=0)
    means[~awake.any(axis=0)] = np.inf
    best = int(means.argmin())
    slopes = np.zeros((n, width))

    def mix(weights: Floats) -> tuple[Floats, Floats]:
        held = (awake @ weights if has_gaps else np.full(n, weights.sum()))[:, None]
        return (table @ weights).reshape(n, width) / held, held

    # A diverged expert's useful weight is minute. Measure each weight in units that fit its expert.
    size = np.abs(means[best]) or 1.0
    units = np.sqrt(size / np.clip(np.abs(means), size, 1e300))
    reach = np.abs(table).max(axis=0)  # losses are capped, and so may understate it
    units = np.minimum(units, (reach[best] or 1.0) / np.maximum(reach, reach[best] or 1.0))
    floor = 1e-12 * units if has_gaps else 0.0  # so that every row has somebody

    def objective(z: Floats) -> tuple[float, Floats]:
        weights = z * units + floor
        mixed, held = mix(weights)
        value = score(mixed, slopes).mean() + penalty * (weights @ weights)
        pull = slopes / held
        level = (pull * mixed).sum(axis=1)
        gradient = pull.ravel() @ table - (level @ awake if has_gaps else level.sum())
        gradient += 2 * n * penalty * weights
        return float(value / size), gradient * units / (n * size)

    candidates = [np.eye(1, n_experts, best)[0], np.full(n_experts, 1 / units.sum())]
    total = {"type": "eq", "fun": lambda z: z @ units - 1, "jac": lambda z: units}
    with np.errstate(all="ignore"):
        solution = optimize.minimize(
            objective,
            candidates[-1],
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, np.inf),
            constraints=total,
            options={"ftol": 1e-12, "maxiter": 500},
        )
        candidates.append(np.maximum(solution.x, 0))
        z = min(candidates, key=lambda z: np.nan_to_num(objective(z)[0], nan=np.inf))
        weights = z * units + floor
        return weights / weights.sum(), score(mix(weights)[0], slopes)
