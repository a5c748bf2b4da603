"""Models that were stored in the middle of a job open in every later release, and carry on."""

import functools
import gzip
import pickle

import pytest
import stored_experts
from numpy.testing import assert_allclose
from stored_again import expected_of
from stored_jobs import FRAME, VERSIONS, carry_on, fixture_of, jobs, learner_carries_on

from skexperts._storage import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore::skexperts.ExpertWarning", 'ignore:correction="recent" has'
)


@pytest.fixture(scope="module", params=range(2, FORMAT_VERSION + 1))
def stored(request):
    with gzip.open(fixture_of(request.param)) as file:
        fixture = pickle.load(file)
    if fixture["versions"] != VERSIONS:
        pytest.skip("scikit-learn and River do not promise to open other versions' pickles.")
    return fixture | {"name": f"format_{request.param}_jobs"}


def opened(old):
    """Return the model as it opens, and after it was stored again."""
    return pickle.loads(old), pickle.loads(pickle.dumps(pickle.loads(old)))


assert_close = functools.partial(assert_allclose, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", jobs())
def test_pending_rows_find_their_outcomes(stored, name):
    old, expected = stored["jobs"][name]
    expected = expected_of(stored["name"], name, expected)
    for model in opened(old):
        predictions = carry_on(model, *jobs()[name][1:])
        if isinstance(expected[0], str):
            assert predictions == expected
        else:
            assert_close(predictions, expected)


@pytest.mark.parametrize("name", stored_experts.streams())
def test_experts_of_every_kind_carry_on(stored, name):
    old, expected = stored["experts"][name]
    for model in opened(old):
        assert_close(stored_experts.carry_on(model, *stored_experts.streams()[name][1:]), expected)


def test_single_learners_carry_on(stored):
    for old, expected in stored["learners"].values():
        for model in opened(old):
            assert_close(learner_carries_on(model), expected)


def test_reports_keep_their_scores_and_print(stored):
    for old, expected in stored["reports"].values():
        for report in opened(old):
            assert_close(report.to_frame()["loss"], expected, rtol=1e-6)
            assert "delay" in str(report)


def test_an_interrupted_model_still_refuses(stored):
    ensemble, rivers = pickle.loads(stored["interrupted"])
    for use in (lambda: ensemble.predict(FRAME), lambda: rivers.predict_one({"a": 1.0})):
        with pytest.raises(RuntimeError, match="interrupted"):
            use()
