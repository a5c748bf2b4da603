"""The public methods that all our estimators share, in terms of a `Driver`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skexperts._data.stream import Stream
from skexperts._mixing.mixer import Mixer
from skexperts._mixing.quantiles import QuantileMixer
from skexperts._online.call import Recorder
from skexperts._online.outcomes import outcomes
from skexperts._online.protocol import Driver, read_with_outcomes
from skexperts._typing import Floats, Table


def fit(
    driver: Driver, X: Table, y: ArrayLike, sample_weight: ArrayLike | None, recorder: Recorder
) -> Stream:
    """Forget everything and learn the rows. Return them as they were read."""
    stream = read_with_outcomes(driver, X, y, sample_weight, fresh=True)
    stream.require_weight()
    driver.fit(stream, recorder)
    return stream


def partial_fit(
    driver: Driver,
    X: Table,
    y: ArrayLike | None,
    sample_weight: ArrayLike | None = None,
    classes: ArrayLike | None = None,
) -> None:
    """Learn more rows."""
    driver.partial_fit(read_with_outcomes(driver, X, y, sample_weight, classes), Recorder())


def partial_fit_mixes(
    driver: Driver,
    X: Table,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    classes: ArrayLike | None = None,
) -> Floats:
    """Learn more rows, and return the mix that each got before its outcome."""
    recorder = Recorder(keeps_mixed=True)
    driver.partial_fit(read_with_outcomes(driver, X, y, sample_weight, classes), recorder)
    return recorder.mixed.values


def issue(driver: Driver, X: Table, ids: Any, classes: ArrayLike | None) -> NDArray[Any]:
    """Return the predictions for rows that then wait for their outcomes."""
    stream = driver.read(X)
    stream.classes = classes
    recorder = Recorder(keeps_mixed=True)
    driver.issue(stream, ids, recorder)
    return predictions(driver, recorder.mixed.values)


def predict(driver: Driver, X: Table) -> NDArray[Any]:
    """Return the prediction for each row, and change nothing."""
    return predictions(driver, mixes(driver, X))


def mixes(driver: Driver, X: Table) -> Floats:
    """Return the mix of each row: its outputs, class probabilities or quantiles."""
    driver.fitted()
    return driver.predict(driver.read(X), Recorder()).values


def predictions(driver: Driver, mixed: Floats) -> NDArray[Any]:
    """Return mixes as ``predict`` gives them: numbers, labels or curves of quantiles."""
    runner = driver.fitted()
    return mixed if isinstance(runner.mixer, QuantileMixer) else runner.task.targets(mixed)


def intervals(driver: Driver, X: Table) -> Floats:
    """Return the lower and the upper end for each row, and for each coverage if it is a list."""
    mixer = driver.fitted().mixer
    stage = mixer.intervals if isinstance(mixer, Mixer) else None
    if stage is None:
        raise ValueError("This model keeps no intervals. Fit it with a coverage, such as 0.9.")
    ends = driver.predict(driver.read(X), Recorder(keeps_intervals=True)).intervals
    return ends[:, :, 0] if stage.single else ends


def predicts_quantiles(driver: Driver) -> bool:
    """Tell whether a fitted model's predictions are curves of quantiles."""
    return isinstance(driver.fitted().mixer, QuantileMixer)


def pinball_score(driver: Driver, X: Table, y: ArrayLike, sample_weight: ArrayLike | None) -> float:
    """Return minus the mean loss of the predicted quantiles, over the rows that have any."""
    runner = driver.fitted()
    stream = read_with_outcomes(driver, X, y, sample_weight)
    curves = driver.predict(stream, Recorder()).values
    losses = np.ma.masked_invalid(runner.mixer.losses(outcomes(stream, runner.task), curves))
    return -float(np.ma.filled(np.ma.average(losses, 0, stream.weights()), np.nan))
