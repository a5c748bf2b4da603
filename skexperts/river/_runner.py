"""Runs a River ensemble one row at a time: ask the experts, mix, score, teach."""

import copy
import math
import threading
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Generic, Protocol

import numpy as np

from skexperts._data.frames.dicts import Row, checked_row
from skexperts._engine.schedule import Schedule
from skexperts._experts.expert_set import Notices
from skexperts._experts.health import warn_of_experts
from skexperts._experts.river.rows import INTERRUPTED, Answer, Forecast, RowExpert, RowExpertSet
from skexperts._limits import check_round
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.rounds import Mixed, Rounds
from skexperts._mixing.screening import left_out_message
from skexperts._signals import DeferredInterrupt
from skexperts._storage import Part
from skexperts._typing import Floats
from skexperts._warnings import warn_user
from skexperts.river._pending import Lateness, PendingPredictions, Prediction
from skexperts.river._tasks import RowTask

_REMEMBERING = threading.Lock()  # threads may predict side by side


class Options(Protocol):
    """The ensemble's arguments that the user may change while it runs."""

    on_error: str
    max_pending: int


class RowRunner(
    Part, Generic[Forecast], kind="row runner", stored_as={"task": "target", "pending": "memory"}
):
    """Owns the experts, the mixer and the pending rows. Its `task` knows numbers from labels."""

    def __init__(
        self, task: RowTask[Forecast], expert_set: RowExpertSet[Forecast], mixer: Mixer
    ) -> None:
        self.task: RowTask[Forecast] = task
        self.expert_set: RowExpertSet[Forecast] = expert_set
        self.mixer = mixer
        self.pending = PendingPredictions()
        # Without max_pending, the latest answer, so that learning need not ask the experts again.
        self._latest: Answer[Forecast] | None = None
        self._lateness = Lateness()

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("task", "expert_set", "mixer", "pending")}

    def _restore(self, fields: dict[str, Any]) -> None:
        RowRunner.__init__(self, fields["task"], fields["expert_set"], fields["mixer"])
        self.pending = fields["pending"] or PendingPredictions()

    def ask(self, x: Row, purpose: str, options: Options) -> list[Forecast | float]:
        """Return the experts' forecasts for a row, and keep them until its outcome comes.

        Calls for different purposes, such as a label and its probabilities, count as one row.
        """
        answer = self.expert_set.ask_one(x)
        x, forecasts, errors = answer
        if errors is not None:
            self.expert_set.require_usable(answer, options.on_error == "raise")
        if options.max_pending:
            self._remember(answer, purpose, options.max_pending)
        else:
            self._latest = x.copy() if type(x) is dict else copy.copy(x), forecasts, errors
        return forecasts

    def learn(self, x: Row, y: object, w: float, options: Options) -> None:
        """Score the experts on what they forecast for a row, and then teach it to them."""
        if w != 1.0 and not (isinstance(w, Real) and 0 <= w < math.inf):
            raise ValueError(f"w must be a finite number, and not negative; got {w!r}.")
        outcome = self.task.checked(y, self.mixer.loss, self.expert_set.n_rows) if w else None
        if options.max_pending:
            self._find_and_learn(checked_row(x), outcome, w, options)
            return
        latest = self._latest
        self._latest = None
        try:
            is_prompt = latest is not None and latest[0] == x
        except ValueError:  # a feature that is an array
            is_prompt = False
        if latest is not None and is_prompt:
            self._finish(latest, outcome, w, options)
            return
        self._finish(self.expert_set.ask_one(x), outcome, w, options)
        self._lateness.watch(None if latest is None else latest[0], x)

    def issue(self, rows: list[Row], ids: list[Hashable], options: Options) -> list[Hashable]:
        """Return the prediction for each row, and keep the rows pending under their `ids`."""
        answers = [self.expert_set.ask_one(x) for x in copy.deepcopy(rows)]
        for answer in answers:
            self.expert_set.require_usable(answer, options.on_error == "raise")
        values = [self.task.prediction(self.mix(forecasts)) for _, forecasts, _ in answers]
        notices = Notices()
        with DeferredInterrupt():
            for row_id, answer in zip(ids, answers, strict=True):
                prediction = self._prediction(answer, notices)
                prediction.notes = self._notes(answer[1])
                self.pending.add(row_id, prediction)
            self._trim(options.max_pending, notices)
        notices.tell(warn_of_experts)
        return values

    def observe(self, row_id: Hashable, y: Hashable, w: float, options: Options) -> None:
        """Finish the round of a pending row, given its checked outcome."""
        expert_set = self.expert_set
        if expert_set.interrupted:
            raise RuntimeError(INTERRUPTED)
        issued = self.pending.predictions[row_id]
        # A newcomer has slept through it.
        forecasts = [issued.forecasts.get(number, math.nan) for number in self.mixer.experts]
        if w:
            if self._note_label(y) and issued.n_rows == expert_set.n_rows:
                forecasts = expert_set.asked_again(issued.x, forecasts)
            self._score(expert_set.still_valid(forecasts), y, w, issued.notes)
        self.pending.remove([row_id])
        answer = issued.x, forecasts, None  # its errors were judged when it was issued
        self._teach(answer, y, w, options)

    def checked_outcomes(self, y: Sequence[object], weights: Sequence[float]) -> list[Hashable]:
        """Return the outcomes as plain values, or refuse all. One of weight 0 becomes None."""
        loss, row = self.mixer.loss, self.expert_set.n_rows
        outcomes = [
            self.task.checked(value, loss, row + i) if w else None
            for i, (value, w) in enumerate(zip(y, weights, strict=True))
        ]
        learned = [outcome for outcome in outcomes if outcome is not None]
        self.task.check_limits(learned, self.mixer.n_experts)
        return outcomes

    def mix(self, forecasts: list[Forecast | float]) -> Forecast:
        """Return the mix of one row's forecasts, in their form."""
        mix = self.task.mix(self.mixer, forecasts)
        self._warn_if_overruled()
        return mix

    def mixed(self, forecasts: list[Forecast | float], keep_weights: bool = False) -> Mixed:
        """Return all that the mixer makes of one row, such as its intervals."""
        mixer, row = self.task.laid_out(self.mixer, forecasts)
        mixed = mixer.predict(_rounds(mixer, row), keep_weights)
        self._warn_if_overruled()
        return mixed

    def weights(self) -> Floats:
        """Return each expert's weight in the next round."""
        return self.mixer.weights(self.expert_set.awake)

    def add(self, expert: RowExpert) -> None:
        """Add an expert. It is on probation if the others have learned anything."""
        check_round(self.mixer.n_experts + 1, self.mixer.width)
        self.mixer = self.mixer.with_newcomer(on_probation=self.expert_set.n_rows > 0)
        self.expert_set.add(expert)
        self._latest = None

    def remove(self, k: int) -> None:
        """Remove the expert at position `k`."""
        self.mixer = self.mixer.without(k)
        del self.expert_set.experts[k]
        self._latest = None

    def _finish(self, answer: Answer[Forecast], y: Hashable, w: float, options: Options) -> None:
        """Finish a round in which the experts have learned nothing since their `answer`."""
        if w:
            is_new_label = self.task.labels is not None and self._note_label(y)
            if is_new_label:  # a binary model can now name it
                answer = self.expert_set.ask_one(answer[0])
            self._score(answer[1], y, w)
        self._teach(answer, y, w, options)

    def _teach(self, answer: Answer[Forecast], y: Hashable, w: float, options: Options) -> None:
        """Teach the experts. The model is then whole, so give the round's warnings."""
        if notices := self.expert_set.teach_one(answer, y, w, options.on_error == "raise"):
            notices.tell(warn_of_experts)
        for k in self.mixer.pop_left_out():
            warn_user(left_out_message(self.expert_set.experts[k].name))

    def _warn_if_overruled(self) -> None:
        for overruled in self.mixer.pop_overruled():
            warn_user(overruled.message(self.expert_set.experts[overruled.expert].name))

    def _note_label(self, y: Hashable) -> bool:
        """Tell whether `y` is a new label, and if so prepare the experts for it."""
        labels = self.task.labels
        if labels is None or y in labels:
            return False
        self.task.check_limits([y], self.mixer.n_experts)
        for expert in self.expert_set.experts:
            expert.note_label(y)
        return True

    def _score(
        self, forecasts: list[Forecast | float], y: Hashable, w: float, notes: Sequence[float] = ()
    ) -> None:
        """Let the mixer learn a round. A late one comes with the `notes` of its stages."""
        mixer, row, outcome = self.task.add_round(self.mixer, self.expert_set.experts, forecasts, y)
        self.mixer = mixer
        # Notes that were taken for fewer classes no longer fit; the stages then take new ones.
        if not notes or len(notes) != mixer.n_notes:
            mixer.play_one(row, outcome, w)
            return
        rounds = _rounds(mixer, row)._replace(notes=np.array([notes]))
        no_rows, earlier_row = np.empty(0, dtype=np.intp), np.array([-1])
        mixer.play(rounds, Schedule(no_rows, earlier_row, np.array([outcome]), np.array([w])))

    def _find_and_learn(self, x: Row, y: Hashable, w: float, options: Options) -> None:
        """Finish the round of the oldest pending row like `x`, or else play a whole one."""
        found = self.pending.match(x)
        if found:
            self.observe(found[0], y, w, options)
            return
        self._finish(self.expert_set.ask_one(x), y, w, options)
        if message := self.pending.pop_warning():
            warn_of_experts(message)

    def _remember(self, answer: Answer[Forecast], purpose: str, max_pending: int) -> None:
        """Keep a row pending that was predicted without an id."""
        notices = Notices()
        with _REMEMBERING:
            prediction = self._prediction(answer, notices)
            if self.pending.add_call(purpose, prediction):
                prediction.notes = self._notes(answer[1])
            self._trim(max_pending, notices)
        notices.tell(warn_of_experts)

    def _prediction(self, answer: Answer[Forecast], notices: Notices) -> Prediction:
        """Return what to remember. Failures are judged now, as their outcome may never come."""
        x, forecasts, errors = answer
        if errors is not None:
            notices.warnings += self.expert_set.note_one(forecasts, errors)
        numbered = zip(self.mixer.experts, forecasts, strict=True)
        awake = {number: forecast for number, forecast in numbered if forecast is not math.nan}
        return Prediction(x, awake, [], self.expert_set.n_rows)

    def _notes(self, forecasts: list[Forecast | float]) -> list[float]:
        """Return what the mixer's stages make of a row that is to wait."""
        if not self.mixer.stages:
            return []
        mixer, row = self.task.laid_out(self.mixer, forecasts)
        rounds = _rounds(mixer, row)
        mixer.expect_late_outcomes(1)
        mixer.predict(rounds)
        notes: list[float] = rounds.notes[0].tolist()
        return notes

    def _trim(self, max_pending: int, notices: Notices) -> None:
        if message := self.pending.drop_beyond(max_pending):
            notices.warnings.append(message)


def _rounds(mixer: Mixer, row: list[float]) -> Rounds:
    """Return a flat row of forecasts as the mixer's `play` takes it."""
    return mixer.rounds(np.reshape(row, (1, mixer.n_experts, mixer.width)))
