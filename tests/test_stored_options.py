"""Every option that format 2 added survives a restart, and opens in every later release."""

import gzip
import inspect
import pickle
import pickletools
import re
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_again import expected_of
from stored_options import carry_on, running_models

from skexperts import ForecastCombiner
from skexperts._storage import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning", 'ignore:correction="recent" has'
)


def test_each_continues_bit_for_bit_also_from_a_read_only_map(tmp_path):
    models = running_models()
    joblib.dump(models, tmp_path / "models")
    mapped = joblib.load(tmp_path / "models", mmap_mode="r")
    for name, model in models.items():
        copy = pickle.loads(stored := pickle.dumps(model))
        texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
        assert not [text for text in texts if re.match(r"skexperts.*\._", text)], name
        expected = carry_on(name, model)
        assert_array_equal(carry_on(name, copy), expected, err_msg=name)
        assert_array_equal(carry_on(name, mapped[name]), expected, err_msg=name)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_the_stored_fixtures_carry_on(version):
    with gzip.open(Path(__file__).parent / f"stored/format_{version}_options.pickle.gz") as file:
        cases = pickle.load(file)
    assert len(cases) == 16
    for name, (stored, expected) in cases.items():
        expected = expected_of(f"format_{version}_options", name, expected)
        assert_allclose(carry_on(name, pickle.loads(stored)), expected, rtol=1e-9, err_msg=name)


def test_public_names_in_pickles_do_not_hide_the_source():
    assert b"skexperts:ForecastCombiner" in pickle.dumps(ForecastCombiner())
    assert "class ForecastCombiner" in inspect.getsource(ForecastCombiner)
