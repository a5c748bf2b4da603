"""A default that was stored before it had a consensus screen and a limit keeps what it learned."""

import gzip
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from skexperts import ForecastCombiner

from scenarios import FUTURE, PAST, X, y

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(params=[1, 2])
def model(request):
    with gzip.open(Path(__file__).parents[1] / f"stored/format_{request.param}.pickle.gz") as file:
        return pickle.loads(pickle.load(file)["Auto"][0])


def test_it_still_trusts_its_best_expert_against_the_others(model):
    assert model.weights_.argmax() == 2
    assert model.predict([[1.0, 1.0625, 2.0]])[0] > 1.7
    assert ForecastCombiner().partial_fit_predict([[1.0, 1.0625, 2.0]], [2.0])[0] < 1.1


def test_it_knows_the_range_of_its_outcomes(model):
    # Beside these forecasts alone, an outcome of 2 would be absurd.
    rows, outcomes = [[0.03, 0.02, 0.01]], [2.0]
    retrained = ForecastCombiner().fit(X[PAST], y[PAST]).partial_fit(rows, outcomes)
    before = model.weights_
    model.partial_fit(rows, outcomes)
    assert model._runner.mixer.screening().n_limited == 0
    assert_allclose(model.weights_, retrained.weights_, atol=0.05)
    assert (model.weights_ != before).any()


def test_it_limits_an_absurd_outcome_at_once(model):
    twin = pickle.loads(pickle.dumps(model))
    model.partial_fit(X[:1], [1e9])
    twin.partial_fit(X[:1], y[:1])
    after, expected = (m.partial_fit_predict(X[FUTURE], y[FUTURE]) for m in (model, twin))
    assert_allclose(after, expected, atol=0.2)
