"""Experts that come trained: ``cv="prefit"`` keeps what they know, and anything else drops it."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator

from skexperts._data.sorting import has_blocks, is_sorted_by_target
from skexperts._data.stream import Stream
from skexperts._experts.adapt import fresh
from skexperts._experts.base import Expert
from skexperts._experts.river.inspection import is_river, probabilities, river_steps
from skexperts._experts.sklearn.inspection import is_fitted, learns_online, steps_of
from skexperts._mixing.held_out import Order
from skexperts._mixing.solving.weights import HeldOut
from skexperts._online.batches import batches
from skexperts._online.call import Call
from skexperts._online.runner import Runner
from skexperts._progress import Progress
from skexperts._signals import unless_signalled
from skexperts._typing import Floats, Model
from skexperts._warnings import warn_user
from skexperts._workers import muted


def has_learned(model: Model) -> bool:
    """Tell whether `model` is known to hold something that a clone would lose."""
    if is_river(model):  # River keeps no mark of training, so compare what the two predict
        final = river_steps(model)[-1]
        return _answer_to_nothing(copy.deepcopy(final)) != _answer_to_nothing(fresh(final))
    final = steps_of(model)[-1]
    return is_fitted(final) and not is_fitted(fresh(final))


def _answer_to_nothing(model: Model) -> str:
    """Return a River model's answer to a row without features."""
    try:
        with muted():
            classifies = hasattr(model, "predict_proba_one")
            return repr(probabilities(model, {}) if classifies else model.predict_one({}))
    except Exception as error:
        return type(unless_signalled(error)).__name__


def comes_fixed(model: Model, prefit: bool) -> bool:
    """Tell whether an ensemble takes `model` as it was trained, and can teach it nothing more."""
    if is_river(model) or not steps_of(model):
        return False
    final = steps_of(model)[-1]
    return isinstance(final, FrozenEstimator) or (prefit and not learns_online(final))


def warn_if_discarded(pairs: list[tuple[str, Model]]) -> None:
    """Warn if these models are trained, as the ensemble is about to start from clones."""
    if names := [name for name, model in pairs if has_learned(model)]:
        warn_user(
            f"The training of {', '.join(map(repr, names))} is discarded, as the ensemble starts "
            'from an untrained clone. To keep it, set cv="prefit" on the ensemble.',
        )


def require_training(experts: list[Expert]) -> None:
    """Refuse to start from experts that are not trained, unless they can learn beside the rest."""
    untrained = [e for e in experts if not (e.health.trained or is_river(e.model))]
    if not untrained:
        return
    message = f'cv="prefit", but {", ".join(repr(e.name) for e in untrained)} was never fitted.'
    if len(untrained) == len(experts) or not all(e.learns_online for e in untrained):
        raise NotFittedError(
            f"{message} Fit it first, or pass cv=5. A search clones the values in its grid, so "
            'set cv="prefit" and the experts on the ensemble itself.'
        )
    warn_user(f"{message} It starts from nothing.")


def hold_out_by_a_pass(
    runner: Runner, stream: Stream, y: Floats, call: Call, progress: Progress
) -> tuple[HeldOut, Order]:
    """Let trained experts forecast each row, and then learn it. Return those, and their order."""
    source, mixer = runner.source, runner.mixer
    runner.schema.register(stream, False, call.recorder.warn_of_input)
    size = source.chunk_size(stream, mixer, call)
    parts = []
    for batch in batches(stream, runner.task, size):
        forecasts, notices = source.run(batch, mixer, call)
        if notices is not None:
            notices.tell(call.recorder.warn_of_experts)
        parts.append(forecasts)
        progress(len(batch))
    weights = stream.weights_or_ones()
    rows = HeldOut(np.concatenate(parts), y, weights).take(weights > 0)
    if runner.task.classes is None:
        is_sorted = is_sorted_by_target(stream, rows.y)
    else:
        is_sorted = has_blocks(rows.y.argmax(axis=1))
    return rows, Order.NONE if is_sorted else Order.PERHAPS_TIME


def known_labels(models: list[Model], others: NDArray[Any]) -> NDArray[Any] | None:
    """Return the labels that trained classifiers know together with `others`, or None if none."""
    known = [np.asarray(getattr(model, "classes_", [])).tolist() for model in models]
    if not (labels := {label for classes in known for label in classes}):
        return None
    try:
        return np.array(sorted(labels.union(others.tolist())))
    except TypeError:
        raise ValueError(
            f"The experts were trained on the labels {[*labels]}, but y has others, such as "
            f"{others.tolist()[0]!r}. Encode y as it was for them."
        ) from None
