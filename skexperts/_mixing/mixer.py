"""A combiner and a loss at work on a set of experts."""

import copy
import pickle
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from skexperts._engine.engine import NOTHING, Engine
from skexperts._engine.probation import Probation
from skexperts._engine.schedule import Schedule
from skexperts._engine.scoring import row_losses
from skexperts._engine.state import Size
from skexperts._mixing.base import BaseMixer, capacity_for
from skexperts._mixing.loss_adapters import as_loss
from skexperts._mixing.overruled import Overruled, find_overruled, tolerances_of
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.screening import FEWEST_ROUNDS, Screening
from skexperts._mixing.solving.fitted_mix import answered
from skexperts._mixing.stages.base import Stage, extended
from skexperts._mixing.stages.calibration import Calibration
from skexperts._mixing.stages.correction import Correction
from skexperts._mixing.stages.favorite import Favorite
from skexperts._mixing.stages.intervals import Intervals
from skexperts._mixing.stages.regret import Regret
from skexperts._mixing.stages.sharing import Sharing
from skexperts._mixing.workspace import Workspace, idle_workspaces
from skexperts._typing import Bools, Floats, Ints
from skexperts.combiners._base import as_combiner
from skexperts.combiners._biased import BiasedDuel
from skexperts.combiners._default.auto import Auto

_ENGINES: dict[bytes, Engine] = {}


class Mixer(BaseMixer, kind="mixer"):
    """Owns what the combiner has learned, and hands it on when experts or classes come and go.

    It keeps its own copies of the combiner and the loss, so later changes to the user's objects
    cannot get out of step with what was learned.
    """

    # For `pop_overruled`: what it has yet to return, and the numbers of the experts that it named.
    # Predicting changes these, so they are not stored.
    _overruled: tuple[Overruled, ...] = ()
    _named_as_overruled: tuple[int, ...] = ()

    def __init__(
        self,
        combiner: Any,
        loss: Any,
        n_experts: int,
        width: int = 1,
        labels: Sequence[Any] | None = None,
        *,
        shares: bool = False,
        correction: Any = None,
        coverage: Any = None,
        calibrate: bool = False,
    ) -> None:
        super().__init__(n_experts, width)
        self.combiner = copy.deepcopy(as_combiner(combiner))
        self.loss = as_loss(loss, labels)
        self.classifies, self.has_probation = labels is not None, False
        self.engine = self._engine(changed=False)
        self.state = self.engine.start()
        if labels:
            self.engine.named(self.state)["mean"][:, : len(labels)] = 1 / len(labels)
        size = Size(n_experts, width)
        shares &= isinstance(self.combiner, Auto)  # any other is played exactly as asked
        self.stages: list[Stage] = [Sharing(self.loss, size)] if shares else []
        self.stages += [] if correction is None else [Correction(correction, self.loss, size)]
        self.stages += [] if coverage is None else [Intervals(coverage, size)]
        self.stages += [Calibration(size)] if calibrate else []
        moved = any(stage.moves_the_mix for stage in self.stages)
        self.own_regret = Regret(np.zeros((1, n_experts))) if moved else None
        # For `pop_left_out`: when it looks again, and the numbers of the experts that it named.
        # The counts are floats, whose pickles do not grow.
        self.n_updates, self.next_check = 0.0, 0.0
        self.named: tuple[int, ...] = ()
        self._note_stages()

    def _engine(self, changed: bool) -> Engine:
        # Thousands of series share one configuration, and building it costs more than a short
        # series does.
        size = Size(self.n_experts, self.width, changed, self.loss._scoring(), self.classifies)
        try:
            key = pickle.dumps((self.combiner, self.loss, tuple(size), self.has_probation))
        except (pickle.PicklingError, AttributeError, TypeError):
            key = b""
        if (engine := _ENGINES.get(key)) is None:
            root = self.combiner._node(size)
            if self.has_probation:
                root = replace(root, screens={"probation": Probation.of(size), **root.screens})
            engine = Engine(root, size.loss, size)
            if len(_ENGINES) > 64:
                _ENGINES.clear()
            if key and not engine.in_python:
                _ENGINES[key] = engine
        return engine

    def _note_stages(self) -> None:
        """Work out what follows from the engine and the stages. Any change of those calls this."""
        has_own_regret = self.own_regret is not None
        self.n_notes = sum(stage.n_notes for stage in self.stages) + self.width * has_own_regret
        self.favorite = next((stage for stage in self.stages if isinstance(stage, Favorite)), None)
        self._settings = self.engine, has_own_regret, *(stage.settings for stage in self.stages)

    @property
    def in_python(self) -> bool:
        return self.engine.in_python

    @property
    def ignores_the_weightless(self) -> bool:
        """Whether the mix stays the same if experts of weight 0 give no forecast."""
        return self.engine.layout.ignores_the_weightless and not self.stages

    @property
    def calibrates(self) -> bool:
        """Whether the mix of class probabilities is calibrated."""
        return any(isinstance(stage, Calibration) for stage in self.stages)

    @property
    def intervals(self) -> Intervals | None:
        """The stage that makes intervals, which is the last."""
        return self.stages[-1] if self.stages and isinstance(self.stages[-1], Intervals) else None

    @property
    def as_fitted(self) -> Favorite | None:
        """The favourite that `fit` has solved for, for as long as no round has been played."""
        favorite = self.favorite
        return favorite if favorite is not None and favorite.rehearsal is not None else None

    @property
    def regrets(self) -> Floats:
        if self.own_regret is None:
            return self.state.values[:, : self.n_experts].copy()
        return self.own_regret.totals.copy()

    @property
    def mean(self) -> Floats:
        """The mean of a single series' outcomes so far."""
        if (favorite := self.as_fitted) and favorite.mix:
            return favorite.mix.mean
        return np.array(self.engine.named(self.state)["mean"][0])

    def screening(self) -> Screening | None:
        names = (
            "consensus.n_answered",
            "consensus.n_left_out",
            "range.n_left_out",
            "limit.n_limited",
        )
        n_answered, by_consensus, by_range, n_limited = (
            self.state.values.take(self.engine.layout.where(name), axis=1).sum(axis=0)
            for name in names
        )
        if not len(n_answered):
            return None
        n_left_out = by_consensus + by_range if len(by_range) else by_consensus
        return Screening(n_answered, n_left_out, sum(n_limited.tolist()))

    def pop_left_out(self) -> list[int]:
        if self.n_updates < self.next_check or self.n_updates < FEWEST_ROUNDS:
            return []
        # Totals change ever more slowly, so they need fewer and fewer looks.
        self.next_check = 1.5 * self.n_updates
        screening = self.screening()
        left_out = [] if screening is None else screening.nearly_always_left_out()
        new = [k for k in left_out if self.experts[k] not in self.named]
        self.named += tuple(self.experts[k] for k in new)
        return new

    def pop_overruled(self) -> tuple[Overruled, ...]:
        overruled = self._overruled
        if overruled:
            self._overruled = ()
        return overruled

    def expect_late_outcomes(self, n_rows: int) -> None:
        for stage in self.stages:
            stage.expect_late_outcomes(n_rows)

    def weights_of(self, series: Ints, awake: Bools | None = None) -> Floats:
        if favorite := self.as_fitted:
            return favorite.own_weights(awake)
        weights = self.engine.weights(self.state, series, awake)
        for stage in self.stages:
            weights = stage.weights(series, weights, awake)
        return weights

    def losses(self, y: Floats, forecasts: Floats, *slopes: Floats) -> Floats:
        return row_losses(self.engine.loss, y, forecasts, *slopes)

    def reserve(self, n_series: int) -> None:
        if n_series > (had := len(self.state.values)):
            n_series = capacity_for(n_series, had)
            self.state = self.state.copy(extended(np.arange(had), n_series))
            for stage in self.stages:
                stage.reserve(n_series)
            if self.own_regret is not None:
                self.own_regret = Regret(extended(self.own_regret.totals, n_series))

    def favor(self, favorite: Favorite, regret: Floats) -> None:
        """Add a favourite, whose challenger is the mix so far. `regret` replaces the totals."""
        self.stages.insert(len(self.stages) - (self.intervals is not None), favorite)
        self.own_regret = Regret(np.array([regret]))
        self._note_stages()

    def predict(self, rounds: Rounds, keep_weights: bool = False) -> Mixed:
        schedule = Schedule.predict_only(len(rounds.series), self.width)
        if self.as_fitted is None:
            return self.play(rounds, schedule, keep_weights)
        mixed = self.predict_as_fitted(rounds.forecasts)
        if self.intervals is None:
            return mixed
        return self.intervals.run_alone(rounds.forecasts, schedule, mixed)

    def predict_as_fitted(self, forecasts: Floats) -> Mixed:
        """Do as `predict`, without intervals, for a mixer that is `as_fitted`."""
        assert self.favorite is not None
        kept = self.favorite.screened(forecasts)
        predicted = self.favorite.predict(kept)
        left_out = answered(forecasts) & ~answered(kept)
        if left_out.any():
            weights = np.broadcast_to(self.weights(), left_out.shape)
            tolerances = np.zeros(left_out.shape)  # ten ranges are never within the noise
            marks = left_out.astype(np.intp), ["range"]
            self._note_overruled(find_overruled(forecasts, predicted, weights, tolerances, *marks))
        return Mixed.of(predicted)

    def play(self, rounds: Rounds, schedule: Schedule, keep_weights: bool = False) -> Mixed:
        if favorite := self.as_fitted:
            self._rehearse(favorite)
        shape = rounds.forecasts.shape, len(schedule.due), schedule.y.shape, keep_weights
        key = self._settings, shape
        workspace = idle_workspaces.pop(key, None)
        if workspace is None:
            workspace = self._new_workspace(rounds, schedule, keep_weights)
        else:
            workspace.fill(rounds, schedule)
        workspace.run(self.state, self.stages, self.own_regret)
        if len(schedule.rows):  # predicting learns nothing, so threads may share a model
            self.n_updates += len(schedule.rows)
        elif np.count_nonzero(workspace.left_out_by):
            self._look_for_overruled(rounds, workspace)
        mixed = workspace.results(rounds)
        workspace.release(key)
        return mixed

    def play_one(
        self, forecasts: list[float], outcome: list[float] | None = None, weight: float = 1.0
    ) -> list[float]:
        """Mix one row, given as a flat list, expert by expert. Then learn any `outcome`."""
        key = self._settings, outcome is None
        workspace = idle_workspaces.pop(key, None)
        if workspace is None:
            blank = np.zeros((1, self.n_experts, self.width))
            outcomes = np.full((1, self.width), np.nan if outcome is None else 0.0)
            schedule = Schedule.online(outcomes, np.ones(1))  # weights that may be overwritten
            workspace = self._new_workspace(self.rounds(blank), schedule, keep_weights=False)
        write_forecasts, write_outcome, write_weight = workspace.writers
        write_forecasts(*forecasts)
        if outcome is not None:
            write_outcome(*outcome)
            write_weight(weight)
        workspace.run(self.state, self.stages, self.own_regret)
        if outcome is not None:
            self.n_updates += 1
        elif np.count_nonzero(workspace.left_out_by):
            row = np.reshape(forecasts, (1, self.n_experts, self.width))
            self._look_for_overruled(self.rounds(row), workspace)
        values: list[float] = workspace.mixed.values.tolist()[0]
        workspace.release(key)
        return values

    def _look_for_overruled(self, rounds: Rounds, workspace: Workspace) -> None:
        """Look into the rows of a prediction from which the screens have left out much weight."""
        layout = self.engine.layout
        rows = np.flatnonzero(workspace.left_out_by.any(axis=1))
        series, positions = np.unique(rounds.series[rows], return_inverse=True)
        tolerances = tolerances_of(layout, self.state.values[series])
        found = find_overruled(
            rounds.forecasts[rows],
            workspace.mixed.values[rows],
            self.weights_of(series)[positions],
            tolerances[positions],
            workspace.left_out_by[rows],
            [path.removesuffix(".").rpartition(".")[2] for path in layout.paths],
        )
        self._note_overruled(found)

    def _note_overruled(self, found: list[Overruled]) -> None:
        for overruled in found:
            if (number := self.experts[overruled.expert]) not in self._named_as_overruled:
                self._named_as_overruled += (number,)
                self._overruled += (overruled,)

    def _new_workspace(self, rounds: Rounds, schedule: Schedule, keep_weights: bool) -> Workspace:
        watch = self._gaps() if keep_weights else NOTHING
        return Workspace(self.engine, self.stages, rounds, schedule, keep_weights, watch)

    def _rehearse(self, favorite: Favorite) -> None:
        """Play the favourite's rehearsal, which the regret and the intervals have counted in."""
        rows = favorite.rehearsal
        assert rows is not None
        stages = [stage for stage in self.stages if stage is not self.intervals]
        workspace = Workspace(self.engine, stages, self.rounds(rows.forecasts), rows.schedule)
        workspace.run(self.state, stages, regret=None)
        favorite.end_rehearsal()

    def _gaps(self) -> Ints:
        """Return where the state holds the entries of `Mixed.gaps`."""
        layout = self.engine.layout
        in_pool = layout.paths[-1] != ""
        if in_pool or not isinstance(getattr(layout.rules[-1], "duel", None), BiasedDuel):
            return NOTHING
        return np.concatenate([layout.where(name)[1:] for name in ("D", "bias", "width")])

    def with_newcomer(self, on_probation: bool = True) -> Self:
        everyone = np.arange(self.n_experts)
        mixer = self._changed(everyone, has_probation=True) if on_probation else self
        return BaseMixer.with_newcomer(mixer)

    def on_probation(self, k: int) -> Self:
        """Return a mixer that takes expert `k` for a newcomer."""
        everyone = np.arange(self.n_experts)
        mixer = self._changed(everyone, has_probation=True)
        return mixer._changed(np.where(everyone == k, -1, everyone))

    def widened(self, width: int) -> Self:
        """Return a mixer for longer forecasts: there are new classes."""
        mixer = self._changed(np.arange(self.n_experts), width=width)
        mixer.stages = [stage.widened(width) for stage in mixer.stages]
        mixer._note_stages()
        return mixer

    def _carry_over(self, old: Self, origin: Ints) -> None:
        self.engine = self._engine(changed=True)
        self.state = self.engine.inherited(old.engine, old.state, origin)
        self.stages = [stage.with_experts(origin) for stage in old.stages]
        self.own_regret = old.own_regret and old.own_regret.with_experts(origin)
        self._overruled = ()
        self._lift_probation_in_new_series()
        self._note_stages()

    def _lift_probation_in_new_series(self) -> None:
        """Lift probation in series that have yet to learn, where no expert is the newer."""
        if self.has_probation and len(self.state.values) > 1:
            fields = self.engine.named(self.state)
            fields["probation.on_probation"][fields["total_weight"][:, 0] == 0] = 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mixer":
        twin = object.__new__(Mixer)
        if self.in_python:  # the user's objects may hold anything
            twin._restore(copy.deepcopy(self._fields(), memo))
        else:
            vars(twin).update(vars(self), state=self.state.copy(), stages=[])
            if self.stages:
                twin.stages, twin.own_regret = copy.deepcopy((self.stages, self.own_regret), memo)
                twin._note_stages()
        return twin

    def _fields(self) -> dict[str, Any]:
        derived = "engine", "n_notes", "favorite", "_settings", "_overruled", "_named_as_overruled"
        fields = {name: value for name, value in vars(self).items() if name not in derived}
        labels = getattr(self.loss, "labels", []) if fields.pop("classifies") else None
        stored = {"loss": self.loss._given(), "state": self.engine.dump(self.state)}
        return fields | stored | {"labels": labels}

    def _restore(self, fields: dict[str, Any]) -> None:
        labels = fields.pop("labels")
        vars(self).update(
            fields, loss=as_loss(fields["loss"], labels), classifies=labels is not None
        )
        self.engine = self._engine(changed=True)
        self.state = self.engine.load(fields["state"])
        self._lift_probation_in_new_series()  # format 3 did not
        self._note_stages()
