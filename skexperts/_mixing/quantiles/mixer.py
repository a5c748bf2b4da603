"""Mixes the experts' quantiles into one curve that never crosses."""

from statistics import NormalDist
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skexperts._engine.jit import contiguous
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import PINBALL, TIE, loss_and_slope
from skexperts._mixing.base import BaseMixer, capacity_for
from skexperts._mixing.quantiles.learning import play
from skexperts._mixing.quantiles.state import (
    FACTS,
    N_CURVES,
    NO_SKILL,
    PREDICTED,
    MLPolys,
    Notes,
    State,
    Work,
)
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.stages.base import extended
from skexperts._storage import Fields, writable
from skexperts._typing import Bools, Floats, Ints
from skexperts.losses import Pinball

_Cell = TypeVar("_Cell", bound=np.generic)
_N_FACTS = len(FACTS.names or ())
_CLIP = 1.5  # standard deviations of the median's errors; a wild expert can pull no further


class QuantileMixer(BaseMixer, kind="quantile mixer"):
    """Each forecast is a curve: ascending values at the `levels`, or NaN for an expert asleep."""

    loss = Pinball()  # at each of the levels

    def __init__(self, n_experts: int, levels: Floats) -> None:
        super().__init__(n_experts, len(levels))
        self.levels = np.array(levels, dtype=float)
        self.state = State.start(n_experts, self.width)
        self.n_notes = _N_FACTS + N_CURVES * self.width
        # A normal variable's quantile has a mean pinball loss of its density there.
        normal = NormalDist()
        self.reach = _CLIP / float(np.mean([normal.pdf(normal.inv_cdf(q)) for q in levels]))

    @property
    def regrets(self) -> Floats:
        return self.state.regrets.copy()

    def play(self, rounds: Rounds, schedule: Schedule, keep_weights: bool = False) -> Mixed:
        n_rounds, n = len(rounds.series), len(schedule.due)
        shapes = rounds.forecasts.shape, rounds.times.shape, rounds.notes.shape
        expected = (n_rounds, self.n_experts, self.width), (n_rounds,), (n_rounds, self.n_notes)
        if shapes != expected or schedule.y.shape[1:] != (1,):
            raise ValueError(
                f"Expected forecasts, times and notes shaped {expected}, and single outcomes; got "
                f"{shapes} and {schedule.y.shape}."
            )
        facts, curves = (np.array(part, order="C") for part in np.hsplit(rounds.notes, [_N_FACTS]))
        notes = Notes(curves.reshape(n_rounds, N_CURVES, self.width), facts.view(FACTS)[:, 0])
        rows = (
            contiguous(rounds.forecasts),
            contiguous(rounds.series, np.intp),
            contiguous(rounds.times),
            notes,
        )
        work = Work.of(self.levels, self.reach, self.n_experts)
        weights = np.zeros((n, self.n_experts * keep_weights))
        if not play(self.state, work, *rows, schedule.contiguous(), weights):
            raise ValueError("Each update needs a row, a finite outcome and a positive weight.")
        rounds.notes[:, :_N_FACTS] = facts
        rounds.notes[:, _N_FACTS:] = curves
        return Mixed.of(notes.curves[n_rounds - n :, PREDICTED].copy())._replace(weights=weights)

    def predict(self, rounds: Rounds, keep_weights: bool = False) -> Mixed:
        return self.play(rounds, Schedule.predict_only(len(rounds.series), 1), keep_weights)

    def weights_of(self, series: Ints, awake: Bools | None = None) -> Floats:
        forecasts = np.zeros((len(series), self.n_experts, self.width))  # any equal ones will do
        if awake is not None:
            forecasts[:, ~awake] = np.nan
        return self.predict(self.rounds(forecasts, series), keep_weights=True).weights

    def losses(self, y: Floats, forecasts: Floats, *slopes: Floats) -> Floats:
        if y.shape[1:] != (1,) or {a.shape for a in (forecasts, *slopes)} != {(len(y), self.width)}:
            raise ValueError(f"Expected an outcome and {self.width} levels in each row.")
        with np.errstate(all="ignore"):
            by_level, derivatives = loss_and_slope(PINBALL, self.levels, y, forecasts)
            losses = by_level.mean(axis=1)
            for out in slopes:  # 0 at a hit, which counts make common
                is_hit = np.abs(forecasts - y) <= TIE * np.abs(y)
                out[:] = np.where(is_hit, 0.0, derivatives / self.width)
        return np.where(np.isfinite(losses), losses, np.nan)

    def reserve(self, n_series: int) -> None:
        state = self.state
        had = len(state.series)
        if n_series > had:
            n = capacity_for(n_series, had)
            self.state = state._replace(
                series=extended(state.series, n),
                regrets=extended(state.regrets, n),
                skills=extended(state.skills, n),
                by_series=MLPolys._make(extended(array, n) for array in state.by_series),
            )

    def _carry_over(self, old: Self, origin: Ints) -> None:
        """A newcomer has the worst recent loss, no lead or skill, and the slowest learning rate."""

        def columns(array: NDArray[_Cell], newcomer: ArrayLike) -> NDArray[_Cell]:
            return np.where(origin < 0, newcomer, array[..., origin])

        def rules(of: MLPolys) -> MLPolys:
            slowest = of.V.max(axis=1, keepdims=True)
            return MLPolys(of.largest, columns(of.R, 0.0), columns(of.V, slowest))

        state = old.state
        changed = state._replace(
            recent_losses=columns(state.recent_losses, state.recent_losses.max()),
            skills=columns(state.skills, NO_SKILL),
            shared_skills=columns(state.shared_skills, NO_SKILL),
            regrets=columns(state.regrets, 0.0),
            by_level=rules(state.by_level),
            by_series=rules(state.by_series),
        )
        self.state = _loaded(_dumped(changed))

    def _fields(self) -> dict[str, Any]:
        fields = vars(self) | {"state": _dumped(self.state)}
        del fields["n_notes"]
        return fields

    def _restore(self, fields: dict[str, Any]) -> None:
        vars(self).update(writable(fields), state=_loaded(fields["state"]))
        self.n_notes = _N_FACTS + N_CURVES * self.width


def _dumped(state: State | MLPolys) -> dict[str, Any]:
    return {k: _dumped(v) if isinstance(v, MLPolys) else v for k, v in state._asdict().items()}


def _loaded(fields: Fields) -> State:
    """Undo `_dumped`, with copies of the arrays."""
    rules: Fields = {
        name: MLPolys(**writable(v)) for name, v in fields.items() if isinstance(v, dict)
    }
    return State(**writable(fields) | rules)
