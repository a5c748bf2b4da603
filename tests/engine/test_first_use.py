"""When code is compiled, who is told, and what a cache in a bad state does."""

import collections
import io
import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.linear_model import SGDRegressor

from skexperts import ForecastCombiner, OnlineEnsembleRegressor, _progress, backtest, precompile
from skexperts._engine import jit
from skexperts._engine.engine import Engine
from skexperts._engine.jit import Kernel, cache, internals, kernels
from skexperts._progress import announce_compiling, chunks_left, progress_bar
from skexperts.losses import Huber

from helpers import forecasts, regression, two_sgds

pytestmark = pytest.mark.skipif(not jit.is_enabled(), reason="nothing is compiled")


def add_logs(totals, values):
    for k in range(len(totals)):
        totals[k] += math.log(values[k])


def new_process(seconds_to_compile=0.5):
    """Return `add_logs` as a process finds it that has not used it yet."""
    return Kernel(add_logs, seconds_to_compile, seconds_per_cell=5e-6)


def is_compiled(function):
    return function.entry_point is not None


def works(function):
    totals = np.ones(2)
    function(totals, np.array([1.0, math.e]))
    return totals.tolist() == [1.0, 2.0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Start with an empty cache, and on "auto"."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # Numba reads it again as it compiles
    monkeypatch.delenv("SKEXPERTS_COMPILE", raising=False)
    return tmp_path / "skexperts"


@pytest.fixture
def stored(folder):
    """Return the cache's one file."""
    with jit.always_compile():
        assert works(new_process())
    (path,) = folder.iterdir()
    return path


def test_small_work_is_not_compiled_and_large_work_is(folder):
    function = new_process()
    assert works(function)
    assert not is_compiled(function)
    function(np.zeros(10**7), np.ones(10**7))
    assert is_compiled(function)
    assert len([*folder.iterdir()]) == 1


def test_small_calls_add_up(folder):
    function, totals, n_calls = new_process(), np.zeros(1000), 0
    while not is_compiled(function):
        function(totals, np.full(1000, math.e))
        n_calls += 1
    assert n_calls > 10
    assert_array_equal(totals, n_calls)


def test_the_rest_of_a_long_call_counts(folder):
    function, chunk = new_process(), (np.zeros(1000), np.ones(1000))
    with progress_bar(1_000_000, show=False, chunk_size=1000) as progress:
        assert function._should_compile(chunk, n_cells=2000)
        progress(998_000)
        assert not function._should_compile(chunk, n_cells=2000)
    assert chunks_left() == 1


@pytest.fixture
def cells(monkeypatch):
    """Compile nothing, and collect each call's count of cells by the name of its function."""
    counts = collections.defaultdict(list)

    def run(self, arguments, in_python=None):
        counts[self.function.__name__].append(self._count_cells(*arguments))
        return in_python() if in_python else jit.uncompiled(self.function)(*arguments)

    monkeypatch.setattr(Kernel, "run", run)
    monkeypatch.setattr(Kernel, "__call__", lambda self, *arguments: run(self, arguments))
    monkeypatch.setattr(Kernel, "entry_point", property(lambda _: None))
    return counts


def test_idle_series_are_no_work(cells):
    for n_series in 2, 200:
        model = ForecastCombiner("mlpoly", by=0, time=1)
        model.fit([[s, 0, 1, 2] for s in range(n_series)], np.ones(n_series))
        model.partial_fit([[0, 1, 1, 2]], [1])
    assert cells["play"][1] == cells["play"][3] < cells["play"][2]


def test_wide_sparse_rows_count_by_what_sgd_does_with_them(cells):
    steps = cells["sgd_pass"]
    X = sparse.eye_array(20, 10_000, format="csr")
    for alpha, most_expensive in (1e-4, False), (100.0, True):  # the latter rescales in each row
        expert = SGDRegressor(alpha=alpha, learning_rate="constant")
        steps.clear()
        OnlineEnsembleRegressor([("sgd", expert)]).partial_fit(X, np.ones(20))
        assert (max(steps) > 10_000) == most_expensive


@pytest.mark.parametrize(("mode", "uses_it"), [("auto", True), ("", True), ("never", False)])
def test_cached_code_is_used_for_any_work(stored, monkeypatch, mode, uses_it):
    monkeypatch.setenv("SKEXPERTS_COMPILE", mode)
    function, written = new_process(), stored.stat().st_ino
    assert works(function)
    assert is_compiled(function) == uses_it
    assert stored.stat().st_ino == written


def test_a_cache_that_is_filled_meanwhile_is_noticed(folder):
    waiting = new_process(seconds_to_compile=10**9)
    assert works(waiting)
    with jit.always_compile():
        assert works(new_process())
    for _ in range(200):
        waiting(np.zeros(100_000), np.ones(100_000))
    assert is_compiled(waiting)


def test_where_python_raises_the_result_is_that_of_compiled_code(folder):
    totals = np.zeros(3)
    new_process()(totals, np.array([math.e, 0.0, -1.0]))
    assert_array_equal(totals, [1.0, -np.inf, np.nan])


def test_an_interrupted_call_is_undone():
    def interrupted(state):
        state[0][:] = 1.0
        raise KeyboardInterrupt

    totals = np.zeros(2)
    with pytest.raises(KeyboardInterrupt):
        kernels._all_or_nothing(interrupted, ((totals,),))
    assert not totals.any()


@pytest.mark.parametrize("make", [ForecastCombiner, two_sgds])
def test_a_bad_setting_is_refused_by_name(make, monkeypatch):
    monkeypatch.setenv("SKEXPERTS_COMPILE", "yes")
    X, y = regression(20)
    model = make(loss=Huber(0.123))  # no engine is left from another test
    with pytest.raises(ValueError, match=r"SKEXPERTS_COMPILE is 'yes'.*'always' or 'never'"):
        model.partial_fit(X, y)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:200] + bytes(2000) + content[2200:],
        lambda content: cache._checksum(b"no pickle") + b"no pickle",
    ],
    ids=["empty", "cut off", "zeroed", "foreign"],
)
def test_a_damaged_file_is_replaced(stored, damage):
    damaged = damage(stored.read_bytes())
    stored.write_bytes(damaged)
    with jit.always_compile():
        assert works(new_process())
    assert stored.read_bytes() != damaged
    assert works(function := new_process())
    assert is_compiled(function)


def test_a_read_only_cache_is_read(stored, monkeypatch):
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)  # root may write anywhere
    assert works(function := new_process())
    assert is_compiled(function)


def test_nowhere_to_write_stops_nothing_but_precompile_says_so(folder, monkeypatch):
    folder.write_text("a file where the folder should be")
    monkeypatch.setattr(cache, "_PACKAGE", folder)
    monkeypatch.setattr(internals, "user_cache_folder", lambda: str(folder))
    monkeypatch.setattr(kernels, "cache_failures", failures := [])
    monkeypatch.setattr(jit, "cache_failures", failures)
    function = new_process()
    with jit.always_compile():
        assert works(function)
    assert isinstance(failures[0], OSError)

    monkeypatch.setattr("skexperts._precompile._run_stand_in", lambda model: None)
    with pytest.warns(RuntimeWarning, match="could not be stored.*NUMBA_CACHE_DIR"):
        precompile()


RACE = """
import sys
import numpy as np
from skexperts._engine import jit, scoring

@jit.kernel(1, 1)
def score(loss, y, forecast):
    return loss.value(y, forecast, 1.0)

print(flush=True)
sys.stdin.readline()
print(score(scoring.Formula(scoring.SQUARED), np.zeros(1), np.full(1, 3.0)))
"""


def test_processes_may_start_on_an_empty_cache_at_once_and_print_nothing_into_a_pipe(folder):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    environment = os.environ | {"SKEXPERTS_COMPILE": "always"}
    command = [sys.executable, "-c", RACE]
    processes = [subprocess.Popen(command, env=environment, text=True, **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [process.communicate() for process in processes] == [("9.0\n", "")] * 2
    assert [path.suffix for path in folder.iterdir()] == [".nbc"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def not_told_yet(monkeypatch):
    monkeypatch.setattr(_progress, "_notice_given", type(_progress._notice_given)())


@pytest.mark.parametrize(("kind", "n_notices"), [(Terminal, 1), (Notebook, 1), (io.StringIO, 0)])
def test_the_notice_comes_once_and_only_to_someone_who_watches(
    kind, n_notices, folder, not_told_yet, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", kind())
    assert works(new_process())
    assert not sys.stderr.getvalue()
    with jit.always_compile():
        assert works(new_process())
    assert sys.stderr.getvalue().count("is compiling") == n_notices
    announce_compiling()
    assert len(sys.stderr.getvalue().splitlines()) == n_notices


def test_loading_from_the_cache_is_silent(stored, not_told_yet, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert works(new_process())
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize(
    ("call", "is_told"),
    [
        (lambda X, y: ForecastCombiner().fit(X, y), False),
        (lambda X, y: backtest(ForecastCombiner(), X, y), False),
        (lambda X, y: ForecastCombiner(verbose=True).fit(X, y), True),
        (lambda X, y: ForecastCombiner(verbose=True).partial_fit(X[:1], y[:1]), True),
        (lambda X, y: backtest(ForecastCombiner(), X, y, verbose=True), True),
    ],
)
def test_a_pipe_gets_the_notice_only_if_verbose_asks(
    call, is_told, not_told_yet, monkeypatch, capsys
):
    run = Engine.run

    def as_if_compiling(*arguments):
        announce_compiling()
        return run(*arguments)

    monkeypatch.setattr(Engine, "run", as_if_compiling)
    call(*forecasts(5))
    assert ("is compiling" in capsys.readouterr().err) == is_told


@pytest.mark.parametrize("stream", [None, object()])
def test_a_missing_stream_stops_nothing(stream, folder, not_told_yet, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with jit.always_compile():
        assert works(new_process())
