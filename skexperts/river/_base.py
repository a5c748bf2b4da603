"""What the River regressor and classifier share."""

import copy
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np

from skexperts._experts.adapt import check_model, fresh
from skexperts._experts.dicts import adopt_for_rows
from skexperts._experts.expert_set import Notices
from skexperts._experts.health import ExpertWarning, Failure, is_strict
from skexperts._experts.river_models import is_river, river_steps
from skexperts._experts.rows import INTERRUPTED, Answer, Row, RowExpert, RowExpertSet, checked_row
from skexperts._limits import check_classes, check_round
from skexperts._mixing.mixer import Mixer
from skexperts._parameters import count
from skexperts._storage import Stored
from skexperts._typing import Model
from skexperts._warnings import warn_user
from skexperts.river._memory import Lateness, Memory, Prediction

_REMEMBERING = threading.Lock()  # threads may predict side by side


class Ensemble(Stored, ABC):
    """River's conventions around the experts and a mixer. Subclasses say what a forecast is."""

    _memory: Memory | None = None
    # Without a memory, the latest prediction's row and forecasts, so that learning need not ask
    # the experts again. Copies and pickles start without these two.
    _last: Answer | None = None
    _lateness: Lateness | None = None

    def _set_up(
        self,
        models: Iterable[Model],
        combiner: Any,
        loss: Any,
        on_error: str,
        max_pending: int,
        labels: list[Any] | None,
        **stages: Any,
    ) -> None:
        is_strict(on_error)
        self.combiner, self.loss, self.on_error = combiner, loss, on_error
        self.max_pending, self._labels = count("max_pending", max_pending, 0), labels
        width = 1 if labels is None else max(len(labels), 2)
        self._expert_set = RowExpertSet(width)
        for model in models:
            self._expert_set.experts.append(self._adopted(model, None))
        if not self._expert_set.experts:
            raise ValueError("models is empty. At least one is required.")
        self._check_labels([])
        self._mixer = Mixer(combiner, loss, len(self), width, labels, **stages)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_last", "_lateness")}

    @property
    def models(self) -> list[Model]:
        """The ensemble's own copies of the models, as trained so far."""
        return [expert.model for expert in self._expert_set.experts]

    @property
    def names(self) -> list[str]:
        """What messages call the models."""
        return [expert.name for expert in self._expert_set.experts]

    @property
    def weights(self) -> list[float]:
        """Each model's weight in the next round; 0 for one that is failing."""
        weights: list[float] = self._mixer.weights(self._expert_set.awake).tolist()
        return weights

    @property
    def regret(self) -> list[float]:
        """The ensemble's total loss minus each model's, over the rounds that the model answered."""
        regret: list[float] = self._mixer.regret.tolist()
        return regret

    @property
    def failures(self) -> list[Failure]:
        """``(expert, row, cause)`` for the start of each of the last 100 runs of failures."""
        return self._expert_set.failures

    def __len__(self) -> int:
        return len(self._expert_set.experts)

    def __iter__(self) -> Iterator[Model]:
        return iter(self.models)

    def __getitem__(self, position: int) -> Model:
        return self.models[position]

    def add_expert(self, model: Model, name: str | None = None) -> Self:
        """Add a copy of `model`, and keep what was learned about the others.

        Once the ensemble has learned anything, a newcomer gets no weight for 10 rounds, nor while
        its recent loss is more than twice the ensemble's.
        """
        check_round(len(self) + 1, self._mixer.width)
        expert = self._adopted(model, name)
        self._mixer = self._mixer.with_newcomer(on_probation=self._expert_set.n_rows > 0)
        self._expert_set.experts.append(expert)
        self._expert_set.all_well, self._last = False, None
        return self

    def remove_expert(self, expert: int | str | Model) -> Self:
        """Remove a model, given by its position, its name, or as one of `models`."""
        for k, (name, model) in enumerate(zip(self.names, self.models, strict=True)):
            if expert is model or expert in (name, k, k - len(self)):
                self._mixer, self._last = self._mixer.without(k), None
                del self._expert_set.experts[k]
                return self
        raise ValueError(f"There is no expert {expert!r}; the experts are {self.names}.")

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Return an untrained ensemble of untrained models; with `include_attributes`, a copy."""
        params = dict(new_params or {})
        if include_attributes:
            if params:
                raise ValueError("A trained ensemble cannot take new parameters.")
            return copy.deepcopy(self)
        # River's own clone would copy what the models in a list have learned.
        params["models"] = [fresh(model) for model in params.get("models", self.models)]
        twin: Self = super().clone(params)  # type: ignore[misc]
        for expert, name in zip(twin._expert_set.experts, self.names, strict=False):
            expert.name = expert.name if "models" in (new_params or {}) else name
        return twin

    def learn_one(self, x: Row, y: Any, w: float = 1.0) -> None:
        """Score the models on the row, and then let them learn it. `w` is its weight."""
        y = self._outcome(y)
        if w != 1.0 and not (isinstance(w, Real) and 0 <= w < math.inf):
            raise ValueError(f"w must be a finite number, and not negative; got {w!r}.")
        if self.max_pending:
            return self._find_and_learn(checked_row(x), y, w)
        last, self._last = self._last, None
        try:
            on_time = last is not None and bool(last[0] == x)
        except ValueError:  # a feature that is an array
            on_time = False
        if last and on_time:
            return self._learn(last, y, w)
        self._learn(self._expert_set.ask_one(x), y, w)
        self._lateness = self._lateness or Lateness()
        if self._lateness.is_plain(last and last[0], x):
            warn_user(
                "Outcomes are arriving late, and the experts are scored on what they say by then, "
                "which can favour the worse ones. Pass max_pending=1000, or as many rows as may "
                "wait, to score them on what they predicted.",
            )

    def debug_one(self, x: Row) -> str:
        """Return a table of each model's weight and prediction for this row."""
        forecasts = self._expert_set.ask_one(x)[1]
        mixer, row = self._laid_out(forecasts)
        weights = mixer.weights_given(np.reshape(row, (1, mixer.n_experts, mixer.width)))[0]
        width = max(map(len, [*self.names, "Ensemble"]))
        lines = [f"{'Model':<{width}}  Weight  Prediction"]
        for name, weight, forecast in zip(self.names, weights, forecasts, strict=True):
            lines.append(f"{name:<{width}}  {weight:6.3f}  {_shown(forecast)}")
        return "\n".join([*lines, f"{'Ensemble':<{width}}          {_shown(self._mix(forecasts))}"])

    def _adopted(self, model: Model, name: str | None) -> RowExpert:
        """Return an expert for `model`, under a name that is not in use."""
        taken = self.names
        if name is None:
            base = type(river_steps(model)[-1] if is_river(model) else model).__name__
            numbered = (f"{base}_{n}" if n > 1 else base for n in range(1, len(taken) + 2))
            name = next(candidate for candidate in numbered if candidate not in taken)
        elif name in taken:
            raise ValueError(f"Expert names must be unique; {name!r} is a duplicate.")
        check_model(name, model, self._labels is not None)
        return adopt_for_rows(name, model, self._labels)

    def _forecasts(self, x: Row, method: str) -> list[Any]:
        """Return the experts' forecasts for a prediction by `method`, and keep them for later."""
        x, forecasts, errors = answer = self._expert_set.ask_one(x)
        if errors is not None:
            self._expert_set.require_usable(answer, self.on_error == "raise")
        if not self.max_pending:
            self._last = x.copy() if type(x) is dict else copy.copy(x), forecasts, errors
            return forecasts
        notices = Notices()
        with _REMEMBERING:
            self._memory = memory = self._memory or Memory()
            memory.add_call(method, self._prediction(answer, notices))
            notices.warnings += filter(None, [memory.trim(self.max_pending)])
        notices.tell(warn)
        return forecasts

    def _prediction(self, answer: Answer, notices: Notices) -> Prediction:
        """Return what to remember. Failures are judged now, as their outcome may never come."""
        x, forecasts, errors = answer
        if errors is not None:
            notices.warnings += self._expert_set.note_one(forecasts, errors)
        advice = zip(self._mixer.experts, forecasts, strict=True)
        awake = {expert: forecast for expert, forecast in advice if forecast is not math.nan}
        return Prediction(x, awake, self._notes(forecasts), self._expert_set.n_rows)

    def _find_and_learn(self, x: Row, y: Any, w: float) -> None:
        self._memory = memory = self._memory or Memory()
        if ids := memory.find(x):
            return self._learn_pending(ids[0], y, w)
        self._learn(self._expert_set.ask_one(x), y, w)
        if message := memory.complaint():
            warn(message)

    def _learn(self, answer: Answer, y: Any, w: float) -> None:
        """Finish a round in which the experts have just been asked."""
        x, forecasts, errors = answer
        if w:
            if self._labels is not None and self._meet(y):
                x, forecasts, errors = self._expert_set.ask_one(x)  # a binary model can now name it
            self._score(forecasts, y, w)
        if notices := self._expert_set.teach_one(
            x, y, w, forecasts, errors, self.on_error == "raise"
        ):
            notices.tell(warn)

    def _learn_pending(self, row_id: Hashable, y: Any, w: float) -> None:
        """Finish the round of a remembered prediction. A newcomer has slept through it."""
        assert self._memory is not None
        then, expert_set = self._memory.predictions[row_id], self._expert_set
        if expert_set.interrupted:
            raise RuntimeError(INTERRUPTED)
        forecasts = [then.forecasts.get(expert, math.nan) for expert in self._mixer.experts]
        if w:
            if self._labels is not None and self._meet(y) and then.n_rows == expert_set.n_rows:
                now = zip(forecasts, expert_set.ask_one(then.x)[1], strict=True)
                forecasts = [old if old is math.nan else new for old, new in now]
            self._score_late(forecasts, then.notes, y, w)
        self._memory.remove([row_id])
        if notices := expert_set.teach_one(then.x, y, w, forecasts, None, self.on_error == "raise"):
            notices.tell(warn)

    def _meet(self, label: Any) -> bool:
        """Tell whether a label is new, and if so prepare the experts for it."""
        assert self._labels is not None
        if is_new := label not in self._labels:
            self._check_labels([label])
            for expert in self._expert_set.experts:
                expert.meet(label)
        return is_new

    def _check_labels(self, outcomes: list[Any]) -> None:
        """Refuse outcomes that would take a classifier past the limits."""
        if self._labels is not None:
            check_classes(n := len({*self._labels, *outcomes}))
            check_round(len(self), n)

    def _notes(self, forecasts: list[Any]) -> list[float]:
        """Return what the mixer's stages make of a row."""
        return []

    def _decision(self, mix: Any) -> Any:
        """Return the prediction that follows from a mix."""
        return mix

    @abstractmethod
    def predict_one(self, x: Row) -> Any:
        """Mix the models' predictions."""

    @abstractmethod
    def _outcome(self, y: Any) -> Any:
        """Return `y` as a plain Python value, or refuse it."""

    @abstractmethod
    def _laid_out(self, forecasts: list[Any]) -> tuple[Mixer, list[float]]:
        """Return the forecasts as one flat row, and a mixer that is wide enough for it."""

    @abstractmethod
    def _mix(self, forecasts: list[Any]) -> Any:
        """Return the mix of the forecasts, in their form."""

    @abstractmethod
    def _score(self, forecasts: list[Any], y: Any, w: float) -> None:
        """Let the mixer learn the round."""

    @abstractmethod
    def _score_late(self, forecasts: list[Any], notes: list[float], y: Any, w: float) -> None:
        """Let the mixer learn an earlier round."""


def warn(message: str) -> None:
    """Give an ExpertWarning."""
    warn_user(message, ExpertWarning)


def _shown(forecast: Any) -> str:
    if isinstance(forecast, Mapping):
        return ", ".join(f"{label}: {p:.3f}" for label, p in forecast.items())
    return "asleep" if math.isnan(forecast) else f"{forecast:.6g}"


def not_one_outcome(y: Any, noun: str) -> ValueError:
    """Return the error for a `y` that is a dict or a list."""
    return ValueError(
        f"y must be a single {noun}; got the {type(y).__name__} {y!r}. If it holds one value, "
        "pass that. For several outputs, use an ensemble for each."
    )
