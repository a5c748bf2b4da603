"""Regresses the outcomes on the forecasts, in memory that does not grow. Ridge and NNLS share it.

All rounds, as rows of forecasts and an outcome, are rotated into one triangle with the same Gram
matrix. That matrix itself would lose twice the digits when forecasts are close, as good ones are.
Matrices are vectors, row after row, and their last column is the outcome's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skexperts._engine.jit import jitable
from skexperts._engine.rounds import average
from skexperts._engine.rules import Feedback, Forecasts, Node
from skexperts._engine.scoring import SQUARED, Formula, capped, is_finite
from skexperts._engine.state import Shared, Size, cell
from skexperts._typing import Floats, Ints
from skexperts.combiners._arithmetic import add_to_geometric_mean, grown
from skexperts.combiners._base import Combiner

_WILD = 1e4  # times the typical loss; one such row would otherwise set the fit for good
_NOISE = 1e-14  # what rounding may leave of a column of length 1


@jitable
class Past(NamedTuple):
    """The rounds so far."""

    forgetting: float
    triangle: Shared
    norms: Shared  # of the columns
    n: Shared  # with `log_G`, the geometric mean of each expert's charges, and last of the mix's
    log_G: Shared
    misses: Shared  # the rounds in which the mix erred

    def typical_charge(self) -> float:
        """Return the least of the geometric means, which neither a wild expert nor a bias sways."""
        least = math.inf
        for k in range(len(self.n)):
            least = self.log_G[k] if self.n[k] > 0.0 and self.log_G[k] < least else least
        return math.exp(least)

    def remember(self, feedback: Feedback) -> None:
        """Add a round: a row for each output."""
        forecasts, y, norms = feedback.forecasts, feedback.outcome.y, self.norms
        m, keep, root = len(norms), math.sqrt(self.forgetting), math.sqrt(feedback.outcome.weight)
        row, wild = feedback.work[:m], feedback.mix_charge > _WILD * self.typical_charge()
        for i in range(m * m):
            self.triangle[i] *= keep
        for k in range(m):
            norms[k] *= keep
            self.n[k] *= self.forgetting
            charge = feedback.charges[k] if k < m - 1 else feedback.mix_charge
            if charge > 0.0 and (k == m - 1 or forecasts.awake[k]):
                add_to_geometric_mean(self.n, self.log_G, k, charge)
        self.misses[0] += feedback.mix_charge > 0.0
        for c in range(len(y)):
            # A sleeper is taken to have given the mix, in its own usual proportion to the outcome.
            # It is spared a mix that another expert has ruined.
            stand_in = y[c] if wild else _weighted_sum(forecasts, feedback.weights, c)
            for k in range(m - 1):
                proportion = norms[k] / norms[-1] if norms[k] > 0.0 and norms[-1] > 0.0 else 1.0
                row[k] = forecasts.values[k, c] if forecasts.awake[k] else proportion * stand_in
            row[-1] = y[c]
            for k in range(m):
                row[k] = capped(root * row[k])
                norms[k] = grown(norms[k], row[k])
            for j in range(m):
                _rotate(self.triangle[j * m : (j + 1) * m], row, j)

    def _inherit(self, old: Any, origin: Ints, weights: Floats) -> None:
        columns, new = np.append(origin, -1), np.append(origin < 0, False)
        n_series = weights.shape[1]
        rows = old.triangle.T.reshape(n_series, len(old.norms), -1)
        # A newcomer is taken to have forecast all along what today's weights would have.
        rows = np.where(new, rows[:, :, :-1] @ weights.T[:, :, None], rows[:, :, columns])
        triangles = np.reshape(np.linalg.qr(rows, mode="r"), (n_series, -1)).T
        self.triangle[: len(triangles)] = triangles
        self.norms[:] = np.hypot.reduce(np.abs(rows), axis=1).T
        self.n[:], self.log_G[:] = old.n[columns], old.log_G[columns]


class Regression(NamedTuple):
    """Work arrays for a regression on some of the experts. Its columns are scaled to length 1."""

    chosen: Floats  # 1 for those experts, else 0
    solution: Floats
    gain: Floats  # positive where a positive weight for one more expert would fit better
    units: Floats  # of the columns
    row: Floats
    triangle: Floats


@jitable
def regression(past: Past, work: Floats) -> Regression:
    """Divide up `work`."""
    m = len(past.norms)
    units = work[3 * m : 4 * m]
    for k in range(m):
        units[k] = past.norms[k] or past.norms[-1] or 1.0
    chosen, solution, gain = work[: m - 1], work[m : 2 * m - 1], work[2 * m : 3 * m - 1]
    return Regression(chosen, solution, gain, units, work[4 * m : 5 * m], work[5 * m :])


@jitable
def begin(fit: Regression, past: Past) -> None:
    """Start afresh, with the past's rows."""
    m = len(fit.row)
    for i in range(m * m):
        fit.triangle[i] = 0.0
    for k in range(m - 1):
        fit.gain[k] = 0.0
    for i in range(m):
        for k in range(m):
            fit.row[k] = past.triangle[i * m + k] / fit.units[k]
        add_row(fit)
        # What is left of the row is what the chosen experts do not explain.
        for k in range(m - 1):
            x, y = fit.row[k], fit.row[-1]
            fit.gain[k] += x * y - _NOISE * (math.fabs(x) + math.fabs(y))


@jitable
def add_row(fit: Regression) -> None:
    """Take in ``fit.row``."""
    m = len(fit.row)
    for j in range(m - 1):
        if fit.chosen[j]:
            _rotate(fit.triangle[j * m : (j + 1) * m], fit.row, j)


@jitable
def finish(fit: Regression) -> None:
    """Fill ``fit.solution`` with the weights that fit the rows best."""
    m = len(fit.row)
    for j in range(m - 2, -1, -1):
        rest, pivot = fit.triangle[j * m + m - 1], fit.triangle[j * m + j]
        for k in range(j + 1, m - 1):
            rest -= fit.triangle[j * m + k] * fit.solution[k]
        fit.solution[j] = rest / pivot if pivot else 0.0
    for k in range(m - 1):
        fit.solution[k] = fit.solution[k] * fit.units[-1] / fit.units[k]  # the ratio may overflow


@jitable
def _rotate(kept: Floats, row: Floats, j: int) -> None:
    """Rotate two rows so that ``row[j]`` is 0, which changes no sum of squares (Givens)."""
    if row[j] != 0.0:
        length = grown(kept[j], row[j])
        cos, sin = kept[j] / length, row[j] / length
        for k in range(len(row)):
            kept[k], row[k] = cos * kept[k] + sin * row[k], cos * row[k] - sin * kept[k]
        row[j] = 0.0


@jitable
def add_up(forecasts: Forecasts, weights: Floats, mixed: Floats) -> None:
    """Fill `mixed` with the weighted sum, or if that overflows with a weighted average."""
    for c in range(len(mixed)):
        mixed[c] = _weighted_sum(forecasts, weights, c)
    if not is_finite(mixed):
        average(forecasts, weights, mixed)


@jitable
def _weighted_sum(forecasts: Forecasts, weights: Floats, c: int) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * forecasts.values[k, c] if forecasts.awake[k] else 0.0
    return total


class _LeastSquares(Combiner):
    def _regression_node(self, size: Size, kind: Any, *fields: Any) -> Node:
        """Return the node for the rule ``kind(past, *fields)``."""
        self._require_forecasts(size)
        name, m = type(self).__name__, size.n + 1
        if size.classes:
            raise ValueError(
                f"{name} cannot mix classifiers: its weights need not add up to 1, so the mix "
                'would be no probability. "mlpoly" finds the best mix that is.'
            )
        if size.loss != Formula(SQUARED):
            raise ValueError(
                f'{name} is least squares, and needs loss="squared_error". "mlpoly" takes any loss.'
            )
        norms, n, log_G = np.zeros((3, m))
        past = Past(self._forgetting(), np.zeros(m * m), norms, n, log_G, cell())
        return self._node_of(kind(past, *fields), n_work=m * (m + 5))
