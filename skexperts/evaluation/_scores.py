"""The table of a report: the ensemble, the experts, the baselines and the oracles."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skexperts._mixing.solving.best_mix import best_mix
from skexperts._typing import Floats, Ints, Label
from skexperts.evaluation._oracles import best_expert, best_sequence
from skexperts.evaluation._replay import Replay, mean

EXPERTS_SHOWN = 10  # more would bury the baselines
_QUICK = 100  # experts, or series times outputs; each series' best mix takes an optimisation


class Line(NamedTuple):
    """One line of the table. `ratio` is its loss over the ensemble's in the same rounds."""

    name: Label
    kind: str  # "ensemble", "expert", "baseline" or "oracle"
    loss: float
    ratio: float
    rounds: int
    weight: float = np.nan


@dataclass
class Scores:
    """Each score is computed when first needed. Each series has oracles of its own."""

    replay: Replay
    switches: int

    def lines(self, with_mix: bool = True) -> list[Line]:
        """Return the whole table."""
        mix = [self._oracle("best fixed mix", self._mixes[1])] if with_mix else []
        return [*self._other_lines[:-1], *mix, self._other_lines[-1]]

    def lines_of(self, rows: Ints | slice) -> list[Line]:
        """Return the lines of the ensemble, the experts and the baselines, over these rows."""
        replay = self.replay
        numbers = np.arange(len(replay.mixed))[rows]
        scored = numbers[~np.isnan(replay.ensemble_losses[numbers])]
        lines = [self._line("ensemble", "ensemble", replay.ensemble_losses, scored)]
        for k, name in enumerate(replay.names):
            line = self._line(name, "expert", replay.expert_losses[:, k], scored)
            lines.append(line._replace(weight=mean(replay.weights[scored, k])))
        baselines = replay.baselines.items()
        return lines + [self._line(name, "baseline", losses, scored) for name, losses in baselines]

    @property
    def mix_is_quick(self) -> bool:
        """Whether printing can wait for the best fixed mix."""
        n_series = len(self.replay.parts)
        few_series = n_series == 1 or n_series * self.replay.mixed.shape[1] <= _QUICK
        return few_series and len(self.replay.names) <= _QUICK

    def shown(self) -> list[Line]:
        """Return what fits on a screen and needs no long wait: of many experts, the best."""
        lines = self.lines(with_mix=self.mix_is_quick)
        experts = [line for line in lines if line.kind == "expert"]
        if len(experts) > EXPERTS_SHOWN:
            experts.sort(key=lambda line: np.nan_to_num(line.ratio, nan=np.inf))
        return [lines[0], *experts[:EXPERTS_SHOWN], *lines[1 + len(experts) :]]

    def headline(self, line: Line) -> tuple[float, float]:
        """Return a line's error and its ratio to the ensemble's: of the RMSE where there is one."""
        ratio = np.sqrt(line.ratio) if self.replay.is_squared else line.ratio
        return self.replay.error(line.loss), ratio

    @cached_property
    def best_experts(self) -> dict[Hashable, int]:
        """The best expert of each series."""
        losses, ours = self.replay.expert_losses, self.replay.ensemble_losses
        return {key: best_expert(losses[rows], ours[rows]) for key, rows in self._parts.items()}

    @property
    def best_mixes(self) -> dict[Hashable, Floats]:
        """The best fixed weights of each series."""
        return self._mixes[0]

    @cached_property
    def _parts(self) -> dict[Hashable, Ints]:
        scored = ~np.isnan(self.replay.ensemble_losses)
        parts = {key: rows[scored[rows]] for key, rows in self.replay.parts.items()}
        return {key: rows for key, rows in parts.items() if len(rows)}

    @cached_property
    def _mixes(self) -> tuple[dict[Hashable, Floats], Floats]:
        replay, weights, losses = self.replay, {}, np.full(len(self.replay.mixed), np.nan)
        for key, rows in self._parts.items():
            score = functools.partial(self._weighted_losses, rows)
            forecasts = replay.forecasts[rows]
            weights[key], losses[rows] = best_mix(forecasts, replay.expert_losses[rows], score)
        return weights, losses

    @cached_property
    def _other_lines(self) -> list[Line]:
        replay = self.replay
        expert, sequence = np.full((2, len(replay.mixed)), np.nan)
        for key, rows in self._parts.items():
            expert[rows] = replay.expert_losses[rows, self.best_experts[key]]
            if (total := best_sequence(replay.expert_losses[rows], self.switches)) < np.inf:
                sequence[rows] = total / len(rows)
        switching = f"best with {self.switches} switch{'es' * (self.switches != 1)}"
        oracles = {"best expert": expert, switching: sequence}
        return self.lines_of(slice(None)) + [self._oracle(*oracle) for oracle in oracles.items()]

    def _weighted_losses(self, rows: Ints, forecast: Floats, slopes: Floats) -> Floats:
        """Return the losses of a forecast of these rows, and fill in their `slopes`."""
        losses = self.replay.mixer.losses(self.replay.outcomes[rows], forecast, slopes)
        if self.replay.sample_weight is None:
            return losses
        slopes *= self.replay.sample_weight[rows, None]
        return losses * self.replay.sample_weight[rows]

    def _oracle(self, name: str, losses: Floats) -> Line:
        return self._line(name, "oracle", losses, self.replay.scored)

    def _line(self, name: Label, kind: str, losses: Floats, among: Ints) -> Line:
        """Return the line of these losses, over the rows `among` which there is one."""
        rows = among[~np.isnan(losses[among])]
        loss = self.replay.mean_loss(losses, rows)
        ensemble = self.replay.mean_loss(self.replay.ensemble_losses, rows)
        with np.errstate(all="ignore"):
            ratio = 1.0 if loss == ensemble else float(np.divide(loss, ensemble))
        return Line(self.replay.line_name(name, kind), kind, loss, ratio, len(rows))
