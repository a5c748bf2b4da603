"""What a River ensemble predicts: numbers or labels. All else is the same for both."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from numbers import Real
from typing import Generic, TypeAlias

import numpy as np

from skexperts._data.frames.tables import is_missing
from skexperts._experts.river.experts import in_order
from skexperts._experts.river.rows import Forecast, Probabilities, RowExpert
from skexperts._limits import check_classes, check_round
from skexperts._mixing.mixer import Mixer
from skexperts._storage import Part
from skexperts.losses import Loss

# A mixer that is wide enough for the round, the forecasts as one flat row, and the outcome.
Round: TypeAlias = tuple[Mixer, list[float], list[float]]


class RowTask(Part, ABC, Generic[Forecast]):
    """Translates between River's values and the flat rows of numbers that a mixer takes.

    A list of forecasts has one for each expert, and NaN for an expert that sleeps.
    """

    labels: list[Hashable] | None  # in the order of the mixer's columns; None for numbers

    @abstractmethod
    def checked(self, y: object, loss: Loss, row: int) -> Hashable:
        """Return the outcome of a row as a plain Python value, or refuse it."""

    @abstractmethod
    def laid_out(
        self, mixer: Mixer, forecasts: list[Forecast | float]
    ) -> tuple[Mixer, list[float]]:
        """Return a mixer that is wide enough for the forecasts, and those as one flat row."""

    @abstractmethod
    def mix(self, mixer: Mixer, forecasts: list[Forecast | float]) -> Forecast:
        """Return the mix of the forecasts, in their form."""

    @abstractmethod
    def prediction(self, mix: Forecast) -> Hashable:
        """Return the number or the label that follows from a mix."""

    @abstractmethod
    def add_round(
        self,
        mixer: Mixer,
        experts: Sequence[RowExpert],
        forecasts: list[Forecast | float],
        y: Hashable,
    ) -> Round:
        """Return a round as the mixer learns it, and remember any labels that are new in it."""

    def check_limits(self, outcomes: Sequence[Hashable], n_experts: int) -> None:
        """Refuse outcomes that would make a round too large."""


class NumberTask(RowTask[float], kind="numbers"):
    """A regressor's task."""

    def __init__(self) -> None:
        self.labels = None

    def checked(self, y: object, loss: Loss, row: int) -> float:
        if not ((type(y) is float or isinstance(y, Real)) and math.isfinite(y)):
            if isinstance(y, Collection) and not isinstance(y, str):
                raise _not_one_outcome(y, "number")
            raise ValueError(f"y must be a finite number, not NaN or infinity; got {y!r}.")
        if y == 0:  # the one number that a loss may refuse
            loss._check_outcomes(y, row)
        return float(y)

    def laid_out(self, mixer: Mixer, forecasts: list[float]) -> tuple[Mixer, list[float]]:
        return mixer, forecasts

    def mix(self, mixer: Mixer, forecasts: list[float]) -> float:
        return mixer.play_one(forecasts)[0]

    def prediction(self, mix: float) -> float:
        return mix

    def add_round(
        self, mixer: Mixer, experts: Sequence[RowExpert], forecasts: list[float], y: Hashable
    ) -> Round:
        return mixer, forecasts, [y]  # type: ignore[list-item]  # it was checked


class LabelTask(RowTask[Probabilities], kind="labels"):
    """A classifier's task: the `declared` labels, followed by others as they appear."""

    labels: list[Hashable]

    def __init__(self, declared: list[Hashable]) -> None:
        self.declared = list(dict.fromkeys(declared))
        self.labels = list(self.declared)

    def checked(self, y: object, loss: Loss, row: int) -> Hashable:
        return checked_label(y)

    def check_limits(self, outcomes: Sequence[Hashable], n_experts: int) -> None:
        n_classes = len({*self.labels, *outcomes})
        check_classes(n_classes)
        check_round(n_experts, n_classes)

    def laid_out(
        self, mixer: Mixer, forecasts: list[Probabilities | float]
    ) -> tuple[Mixer, list[float]]:
        return _in_columns(mixer, forecasts, self._known(forecasts))

    def mix(self, mixer: Mixer, forecasts: list[Probabilities | float]) -> Probabilities:
        labels = self._known(forecasts)
        mixer, row = _in_columns(mixer, forecasts, labels)
        mix = mixer.play_one(row)[: len(labels)]
        if len(labels) < mixer.width and mixer.calibrates:  # no column is 0, not even a spare one
            total = math.fsum(mix)
            mix = [p / total for p in mix]
        return dict(zip(labels, mix, strict=True))

    def prediction(self, mix: Probabilities) -> Hashable:
        # Among the declared classes a tie goes to the least, as in scikit-learn.
        return max([*in_order(self.declared), *mix], key=mix.__getitem__, default=None)

    def add_round(
        self,
        mixer: Mixer,
        experts: Sequence[RowExpert],
        forecasts: list[Probabilities | float],
        y: Hashable,
    ) -> Round:
        labels = self._known(forecasts, y)
        mixer, row = _in_columns(mixer, forecasts, labels)
        if hasattr(mixer.loss, "labels"):  # one of River's
            mixer.loss.labels = labels
        if len(labels) > len(self.labels):
            pairs = zip(experts, forecasts, strict=True)
            sure = [forecast for expert, forecast in pairs if not expert.guesses_labels]
            self.labels = self._known(sure, y)
        outcome = [0.0] * mixer.width
        outcome[labels.index(y)] = 1.0
        return mixer, row, outcome

    def _known(self, forecasts: list[Probabilities | float], *outcome: Hashable) -> list[Hashable]:
        """Return the labels so far, followed by any that are new in this row."""
        mentioned = [label for p in forecasts if isinstance(p, dict) for label in p]
        return list(dict.fromkeys([*self.labels, *outcome, *mentioned]))


def checked_label(y: object) -> Hashable:
    """Return a label as a plain Python value, or refuse it."""
    if not isinstance(y, Hashable):
        raise _not_one_outcome(y, "label")
    parts = y if isinstance(y, tuple) else [y]
    if any(map(is_missing, parts)):
        raise ValueError(f"y must be a label, not None or NaN; got {y!r}.")
    label: Hashable = y.item() if isinstance(y, np.generic) else y
    return label


def _in_columns(
    mixer: Mixer, forecasts: list[Probabilities | float], labels: list[Hashable]
) -> tuple[Mixer, list[float]]:
    """Return a mixer with a column for each label, and the forecasts as one flat row for it."""
    if len(labels) > mixer.width:
        mixer = mixer.widened(len(labels))
    spare = [0.0] * (mixer.width - len(labels))
    row: list[float] = []
    for forecast in forecasts:
        if isinstance(forecast, dict):
            row += [forecast.get(label, 0.0) for label in labels] + spare
        else:
            row += [math.nan] * mixer.width
    return mixer, row


def _not_one_outcome(y: object, noun: str) -> ValueError:
    """Return the error for a `y` that is a dict or a list."""
    return ValueError(
        f"y must be a single {noun}; got the {type(y).__name__} {y!r}. If it holds one value, "
        "pass that. For several outputs, use an ensemble for each."
    )
