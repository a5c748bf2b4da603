"""Restarts, and the promise that stored models open in every later release."""

import copy
import gzip
import os
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import pytest
import stored_again
import stored_fits
import stored_probabilities
import stored_target_time
from numpy.testing import assert_allclose, assert_array_equal

from skexperts import _storage

from scenarios import carry_on, running_models

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::skexperts.ExpertWarning")

RESUME = """
import pickle, sys, joblib
from scenarios import carry_on
loaded = pickle.load(open("plain", "rb")), joblib.load("joblib", mmap_mode="r")
results = [{name: carry_on(model) for name, model in models.items()} for models in loaded]
pickle.dump(results, open("results", "wb"))
"""


def test_every_model_continues_bit_for_bit_in_a_new_process(tmp_path):
    models = running_models()
    (tmp_path / "plain").write_bytes(pickle.dumps(models))
    joblib.dump(models, tmp_path / "joblib")
    copies = copy.deepcopy(models)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", RESUME], cwd=tmp_path, env=environment, check=True)
    pickled, mapped = pickle.loads((tmp_path / "results").read_bytes())
    for name, model in models.items():
        expected = carry_on(model)
        for actual in (pickled[name], mapped[name], carry_on(copies[name])):
            assert_array_equal(actual, expected, err_msg=name)


def test_a_pickle_has_a_version_and_no_compiled_code(monkeypatch):
    models = running_models()
    for model in models.values():
        assert b"numba" not in pickle.dumps(model)
        assert b"_engine" not in pickle.dumps(model)
    monkeypatch.setattr(_storage, "FORMAT_VERSION", 99)
    newer = [pickle.dumps(model) for model in models.values()]
    monkeypatch.undo()
    for stored in newer:
        with pytest.raises(ValueError, match=r"format version 99.*Upgrade skexperts"):
            pickle.loads(stored)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, _storage.FORMAT_VERSION + 1))
def test_models_stored_by_every_release_open_and_carry_on(version):
    with gzip.open(HERE / "stored" / f"format_{version}.pickle.gz") as file:
        cases = pickle.load(file)
    assert len(cases) >= 32
    for name, (stored, expected) in cases.items():
        assert_allclose(carry_on(pickle.loads(stored)), expected, rtol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(3, _storage.FORMAT_VERSION + 1))
@pytest.mark.parametrize(
    ("kind", "module"),
    [
        ("fits", stored_fits),
        ("probabilities", stored_probabilities),
        ("target_time", stored_target_time),
    ],
)
def test_the_models_that_format_3_added_open_and_carry_on(kind, module, version):
    with gzip.open(HERE / "stored" / f"format_{version}_{kind}.pickle.gz") as file:
        cases = pickle.load(file)
    assert len(cases) >= 3
    for name, (stored, expected) in cases.items():
        actual = module.carry_on(name, pickle.loads(stored))
        expected = stored_again.expected_of(f"format_{version}_{kind}", name, expected)
        assert_allclose(actual, expected, rtol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(("fixture", "name"), stored_again.CASES)
def test_a_model_that_goes_on_under_a_corrected_rule_opens_as_it_was_stored(fixture, name):
    as_released = stored_again.recorded()["loaded"][f"{fixture}: {name}"]
    loaded = stored_again.loaded(fixture, name)
    assert loaded["pending"] == as_released["pending"] != []
    for part in "weights", "regrets":
        assert [*loaded[part]] == [*as_released[part]]
        assert_allclose([*loaded[part].values()], [*as_released[part].values()], rtol=1e-12)
