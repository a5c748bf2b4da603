"""Whether code is compiled changes no number, warning or error, also in the middle of a stream."""

import os
import pickle
import subprocess
import sys

import pytest

import either_way
from either_way import FIRST, SECOND, cases, learn

pytestmark = pytest.mark.compiled


def test_both_ways_agree_bit_for_bit_and_can_take_over_from_each_other(tmp_path):
    environment = {
        "SKEXPERTS_COMPILE": "never",
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, either_way.__file__, "0"]
    in_python = pickle.loads(subprocess.check_output(command, env=os.environ | environment))
    assert not [*tmp_path.rglob("*.nbc")]

    differing = []
    for name, model, X, y in cases():
        first, halfway, second = in_python[name]
        expected = [first, second, second]
        actual = [
            learn(model, X, y, FIRST),
            learn(model, X, y, SECOND),
            learn(pickle.loads(halfway), X, y, SECOND),
        ]
        if actual != expected:
            differing.append(name)
    assert not differing
