"""Features that are drawn at random work together: every way through a table gives one result."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from river import linear_model
from sklearn import clone
from sklearn.linear_model import SGDClassifier, SGDRegressor
from sklearn.naive_bayes import GaussianNB
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from skexperts import (
    ForecastCombiner,
    OnlineEnsembleClassifier,
    OnlineEnsembleRegressor,
    PerSeries,
    QuantileCombiner,
    backtest,
    make_online_pipeline,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::skexperts.ExpertWarning", 'ignore:correction="recent" has'
)
N_SHOPS, N_DAYS = 3, 12
N = N_SHOPS * N_DAYS
CONTAINERS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
# The combinations that cannot work, by words of the remedy that their error must give.
REMEDIES = "Transform the table first|Call the pipeline's fit"


@dataclass
class Draw:
    model: object
    frame: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    container: object
    rows_a_round: int
    options: dict
    has_intervals: bool
    is_refused: bool

    def rows(self, part=slice(None)):
        return self.container(self.frame[part])

    def weights_of(self, part):
        return None if self.weights is None else self.weights[part]


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    y = rng.normal(10, 1, N)
    frame = pd.DataFrame({"a": rng.normal(y, 0.3), "b": rng.normal(y + 1, 1)})
    kind = ["forecasts", "quantiles", "regressor", "classifier"][seed % 4]
    keys = pick({}, {"by": "shop", "time": "day"}) if kind in ("forecasts", "quantiles") else {}
    stages = {"coverage": pick(None, 0.8), "correction": pick(None, "bias", "recent")}
    options = {}
    if kind == "forecasts":
        model = ForecastCombiner(**keys, **stages)
    elif kind == "quantiles":
        model = QuantileCombiner(**keys)
        frame = pd.DataFrame({f"{c}:{q}": frame[c] + 2 * q - 1 for c in "ab" for q in (0.1, 0.9)})
    elif kind == "regressor":
        experts = [("sgd", SGDRegressor(eta0=0.001)), ("river", linear_model.LinearRegression())]
        model = OnlineEnsembleRegressor(experts, **stages)
    else:
        experts = [("sgd", SGDClassifier("log_loss", alpha=1.0)), ("bayes", GaussianNB())]
        model = OnlineEnsembleClassifier(experts)
        y, options = (y > 10).astype(int), {"classes": [0, 1]}

    learns = kind in ("regressor", "classifier")
    step = pick(None, StandardScaler() if learns else FunctionTransformer(), PolynomialFeatures())
    is_refused = step is not None and (bool(keys) or (not learns and hasattr(step, "degree")))
    if step is not None:
        model = make_online_pipeline(step, model, warm_up=5)
    per_series = pick(False, True)
    if per_series:
        model = PerSeries(model, by="region")
        frame["region"] = np.resize(["north", "south", "west"], N)
    if keys:
        frame["shop"] = np.resize([7, 8, 9], N)
        frame["day"] = pd.date_range("2024-03-25", periods=N_DAYS, tz="Europe/Berlin").repeat(3)
    weights = pick(None, rng.choice([0.0, 0.5, 1.0, 3.0], N))
    container = CONTAINERS[pick(*CONTAINERS)]
    has_intervals = kind in ("forecasts", "regressor") and stages["coverage"] is not None
    size = N_SHOPS if keys or per_series else 1
    return Draw(model, frame, y, weights, container, size, options, has_intervals, is_refused)


def restarted(model):
    return pickle.loads(pickle.dumps(model))


def in_calls(case, cuts):
    model, predicted = clone(case.model), []
    for part in map(slice, cuts, cuts[1:]):
        params = case.options | {"sample_weight": case.weights_of(part)}
        predicted.append(model.partial_fit_predict(case.rows(part), case.y[part], **params))
        model = restarted(model)
    return np.concatenate(predicted)


def live(case, delay):
    """Return the predictions and intervals of a job whose outcomes come `delay` rounds late."""
    model, size = clone(case.model), case.rows_a_round
    predicted, intervals = [], []
    for start in range(0, N, size):
        late = np.arange(start - (delay + 1) * size, start - delay * size)
        if late[0] >= 0:
            model.observe(case.y[late], late, case.weights_of(late))
        if start == N // 2:
            model = restarted(model)
        rows = case.rows(slice(start, start + size))
        predicted.append(model.issue(rows, range(start, start + size), **case.options))
        if case.has_intervals and start >= 2 * N // 3:
            intervals.append(model.predict_interval(rows))
    return np.concatenate(predicted), intervals


@pytest.mark.filterwarnings("ignore:The pipeline's steps are fitted after")
@pytest.mark.parametrize("seed", range(48))
def test_one_call_several_calls_a_live_job_and_a_backtest_agree(seed):
    case = draw(seed)

    def replay(delay):
        return backtest(case.model, case.rows(), case.y, delay, sample_weight=case.weights)

    if case.is_refused:
        for run in (lambda: in_calls(case, [0, N]), lambda: live(case, 0), lambda: replay(0)):
            with pytest.raises((TypeError, ValueError), match=REMEDIES):
                run()
        return
    close = {"rtol": 1e-9, "atol": 1e-12}
    expected = in_calls(case, [0, N])
    assert_allclose(in_calls(case, [0, 3, 12, 15, N]), expected, **close)
    assert_allclose(replay(0).predictions, expected, **close)

    delay = seed // 4 % 3
    report, (predicted, intervals) = replay(delay), live(case, delay)
    assert_allclose(predicted, report.predictions, **close)
    if case.has_intervals:
        assert_allclose(np.concatenate(intervals), report.intervals[2 * N // 3 :], **close)
