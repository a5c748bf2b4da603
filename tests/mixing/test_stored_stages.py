"""The stages of format 2 gain today's fields, and keep what they had learned."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skexperts._engine.state import Size
from skexperts._mixing.floor_and_ceiling import SIGN_FORGETTING, add_sign, fade_signs, stops_at_zero
from skexperts._mixing.loss_adapters import as_loss
from skexperts._mixing.quantiles.mixer import QuantileMixer
from skexperts._mixing.stages.correction import Correction
from skexperts._mixing.stages.intervals import Intervals
from skexperts._mixing.stages.sharing import Sharing
from skexperts._storage import format_2, format_3
from skexperts._storage.format_2 import mixing

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

LOSS, SIZE = as_loss("squared_error"), Size(3, 1)
NEW = {
    "sharing": Sharing(LOSS, SIZE),
    "correction": Correction("recent", LOSS, SIZE),
    "intervals": Intervals(0.9, SIZE),
    "quantile mixer": QuantileMixer(3, np.array([0.1, 0.9])),
}


def stored_parts(kind):
    """Return the parts of this kind in the stored models, as format 2 has them."""
    found = []
    convert = mixing.PARTS[kind]

    def spy(fields):
        found.append(fields)
        return convert(fields)

    with gzip.open(Path(__file__).parents[1] / "stored" / "format_2_options.pickle.gz") as file:
        cases = pickle.load(file)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(format_2._PARTS, kind, spy)
        for stored, _ in cases.values():
            pickle.loads(stored)
    assert found
    return found


def layout(value):
    if isinstance(value, dict):
        return {name: layout(item) for name, item in value.items() if name != "_skexperts_part"}
    return (value.dtype, value.ndim) if isinstance(value, np.ndarray) else None


@pytest.mark.parametrize("kind", NEW)
def test_a_migrated_stage_is_laid_out_like_a_new_one(kind):
    for old in stored_parts(kind):
        new = format_3.to_format_4({"_stage": mixing.PARTS[kind](old)})["_stage"]
        assert layout(new) == layout(NEW[kind]._fields())


def test_renamed_fields_keep_their_values():
    for old in stored_parts("intervals"):
        new = mixing.PARTS["intervals"](old)
        assert_array_equal(new["log_inflation"][:, 0], old["stretch"])
    for old in stored_parts("quantile mixer"):
        new = mixing.PARTS["quantile mixer"](old)["state"]
        assert_array_equal(new["recent_losses"], old["state"]["records"])
        assert_array_equal(new["clock"]["log_inflation"], old["state"]["clock"]["stretch"])
    for old in stored_parts("sharing"):
        new = mixing.PARTS["sharing"](old)
        assert_array_equal(new["tracks"]["updates"], old["tracks"]["lessons"])
        assert_array_equal(new["tracks"]["unit"], old["tracks"]["unit"])


def test_a_stored_negative_count_is_forgotten_in_time():
    old = stored_parts("quantile mixer")[0]
    old["state"]["series"]["lowest"] = -3.0
    series = mixing.PARTS["quantile mixer"](old)["state"]["series"][0]
    assert not stops_at_zero(series, 0.05)
    for _ in range(150):
        fade_signs(series, SIGN_FORGETTING)
        add_sign(series, 1.0, 1.0)
    assert stops_at_zero(series, 0.05)
