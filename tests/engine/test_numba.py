"""We share Numba with the user, and its cache with other versions of ourselves."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import pytest

import skexperts
from skexperts._engine import jit
from skexperts._engine.jit.compiler import fingerprint

pytestmark = pytest.mark.skipif(not jit.is_enabled(), reason="nothing is compiled")


def run(code, folder, **environment):
    command, environment = [sys.executable, "-B", "-c", code], os.environ | environment
    environment["SKEXPERTS_COMPILE"] = "always"
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


WATCHED = """
import gc, numba
from numba.core import event

def settings():
    config = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    return config, gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()

class Watch(event.Listener):
    def on_start(self, _):
        print(settings() == before)

    on_end = on_start

before = settings()
event.register("numba:compile", Watch())
from skexperts import ForecastCombiner
from skexperts._engine.jit import Kernel

Kernel(lambda x: x + 1, 1, 1)(1)
ForecastCombiner("uniform").fit([[1, 2], [2, 3]], [1, 1])
print(settings() == before)
"""


def test_numbas_settings_and_the_garbage_collector_are_left_alone(tmp_path):
    unchanged = run(WATCHED, tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    assert len(unchanged) >= 3
    assert set(unchanged) == {"True"}


class Theirs(NamedTuple):
    update: float
    value: float


def test_a_users_named_tuple_may_have_fields_named_like_our_methods():
    subtract = numba.njit(lambda theirs: theirs.update - theirs.value)
    assert subtract(Theirs(3.0, 1.0)) == subtract(Theirs(3.0, 1)) == 2


USE = """
import shutil
import numpy as np
from skexperts._engine import jit, scoring

@jit.kernel(1, 1)
def score(loss, y, forecast):
    return loss.value(y, forecast, 1.0)

if {upgrade}:  # while this process runs
    shutil.copytree("next", "skexperts", dirs_exist_ok=True)
loss = score(scoring.Formula(scoring.SQUARED), np.zeros(1), np.full(1, 3.0))
print(loss, int(not score._dispatcher.stats.cache_misses))
"""


def test_the_cache_never_serves_stale_code(tmp_path):
    """The compiled loop's own file never changes here."""
    for copy in ("skexperts", "next"):
        source, caches = Path(skexperts.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, tmp_path / copy, ignore=caches)
    (tmp_path / "skexperts/__init__.py").write_text("")  # quicker to import
    (tmp_path / "next/__init__.py").write_text("")

    def edit(copy, old, new):
        path = tmp_path / copy / "_engine/scoring.py"
        assert old in path.read_text("utf-8")
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")

    def use(upgrade=False):
        return run(USE.format(upgrade=upgrade), tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    edit("next", "return error * error,", "return error * error * error,")
    assert use(upgrade=True) == ["9.0", "0"]
    assert use() == ["27.0", "0"]
    assert use() == ["27.0", "1"]
    edit("skexperts", "HUGE = 1e302", "HUGE = 20.0")
    assert use() == ["20.0", "0"]


WITHOUT_PRIVATE_NAMES = """
import pkgutil, warnings
from numba.core.compiler import CompileResult

def resolve_name(name, resolve=pkgutil.resolve_name):
    return resolve(name.replace("numba.", "numba.moved_"))

if {gone!r} == "methods":
    del CompileResult._rebuild, CompileResult._reduce
if {gone!r} == "modules":  # Numba itself still needs them
    pkgutil.resolve_name = resolve_name

from skexperts import ForecastCombiner, precompile

model = ForecastCombiner("ftl").fit([[1, 2], [2, 3]], [2, 3])
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    precompile(model)
print(model.predict([[5, 7]])[0], "could not be stored" in str([w.message for w in caught]))
"""


def test_a_numba_without_its_private_names_costs_only_the_cache(tmp_path):
    def use(gone):
        return run(WITHOUT_PRIVATE_NAMES.format(gone=gone), tmp_path, NUMBA_CACHE_DIR=str(tmp_path))

    assert use(gone=None) == ["7.0", "False"]
    assert use(gone="methods") == ["7.0", "True"]  # it cannot read the cache that is there
    assert use(gone="modules") == ["7.0", "True"]


def test_one_file_holds_all_of_numbas_private_names():
    package = Path(skexperts.__file__).parent
    uses_numba = re.compile(r"^\s*(import|from) (numba|llvmlite)", re.MULTILINE)
    private = re.compile(
        r"numba\.(core|misc)|targetctx|_nrt|\.overloads|_rebuild|dispatcher\._[a-z]"
    )
    sources = {path: path.read_text("utf-8") for path in package.rglob("*.py")}
    assert {path.parent.name for path in sources if uses_numba.search(sources[path])} == {"jit"}
    assert {path.name for path in sources if private.search(sources[path])} == {"internals.py"}


def test_the_order_of_an_arguments_fields_is_part_of_the_code():
    def meaning(*names):
        def first(pair: NamedTuple("Pair", [(name, float) for name in names])):
            return pair.a

        return [*fingerprint(first)]

    assert meaning("a", "b") == meaning("a", "b") != meaning("b", "a")
