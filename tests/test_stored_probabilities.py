"""Models of class probabilities carry on across a pickle as they would have."""

import pickle

import pytest
from numpy.testing import assert_array_equal
from stored_probabilities import TABLES, carry_on, running_models


@pytest.fixture(scope="module")
def models():
    return running_models()


@pytest.mark.parametrize("name", TABLES)
def test_a_pickle_carries_on_and_names_nothing_private(models, name):
    stored = pickle.dumps(models[name])
    assert b"skexperts._" not in stored
    assert_array_equal(carry_on(name, pickle.loads(stored)), carry_on(name, models[name]))
