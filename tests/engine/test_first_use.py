"""When code is compiled, who is told, and what a cache in a bad state does."""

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
from skexperts._engine import cache, compilable, jit, policy
from skexperts._engine.compilable import Compilable
from skexperts._engine.policy import Meter, Workload
from skexperts._engine.schedule import Schedule
from skexperts._progress import announce_compiling, progress_bar, rows_left
from skexperts.losses import Huber

from helpers import forecasts, regression, two_sgds

pytestmark = pytest.mark.skipif(not jit.is_enabled(), reason="nothing is compiled")


def add_logs(totals, values):
    for k in range(len(totals)):
        totals[k] += math.log(values[k])


def new_process(n_instructions=0):
    """Return `add_logs` as a process finds it that has not used it yet."""
    return Compilable(add_logs, n_instructions, lambda: jit._dispatcher(add_logs, None))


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
    with policy.always():
        assert works(new_process())
    (path,) = folder.iterdir()
    return path


def test_small_work_is_not_compiled_and_large_work_is(folder):
    function = new_process()
    assert works(function)
    assert not function.is_compiled
    function(np.zeros(10**7), np.ones(10**7))
    assert function.is_compiled
    assert len([*folder.iterdir()]) == 1


def test_small_calls_add_up(folder):
    function, totals, n_calls = new_process(), np.zeros(1000), 0
    while not function.is_compiled:
        function(totals, np.full(1000, math.e))
        n_calls += 1
    assert n_calls > 10
    assert_array_equal(totals, n_calls)


def test_the_rest_of_a_long_call_counts():
    meter, chunk = Meter(1000), Workload(steps=100_000, n_rows=1000)
    assert not meter.compiling_pays(chunk)
    with progress_bar(1_000_000, show=False) as progress:
        assert meter.compiling_pays(chunk)
        progress(998_000)
        assert not meter.compiling_pays(chunk)
    assert rows_left() == 0


def test_idle_series_are_no_work():
    schedule = Schedule.online(np.ones((5, 1)))
    few, many = (Workload.guess((np.zeros((n, 50)), schedule)) for n in (10, 100_000))
    assert few == many


def test_wide_sparse_rows_count_by_what_sgd_does_with_them(monkeypatch):
    steps = []
    monkeypatch.setattr(jit, "_DISPATCHERS", {})

    def note(self, arguments, workload):
        if self.function.__name__ == "sgd_pass":
            steps.append(workload.steps)

    monkeypatch.setattr(Compilable, "_should_compile", note)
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
    assert function.is_compiled == uses_it
    assert stored.stat().st_ino == written


def test_a_cache_that_is_filled_meanwhile_is_noticed(folder):
    waiting = new_process(n_instructions=10**9)
    assert works(waiting)
    with policy.always():
        assert works(new_process())
    for _ in range(200):
        waiting(np.zeros(100_000), np.ones(100_000))
    assert waiting.is_compiled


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
        compilable._all_or_nothing(interrupted, ((totals,),))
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
    with policy.always():
        assert works(new_process())
    assert stored.read_bytes() != damaged
    assert works(function := new_process())
    assert function.is_compiled


def test_a_read_only_cache_is_read(stored, monkeypatch):
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)  # root may write anywhere
    assert works(function := new_process())
    assert function.is_compiled


def test_nowhere_to_write_stops_nothing_but_precompile_says_so(folder, monkeypatch):
    folder.write_text("a file where the folder should be")
    monkeypatch.setattr(cache, "_PACKAGE", folder)
    monkeypatch.setattr(cache, "user_cache_dir", lambda *_: str(folder))
    function = new_process()
    with policy.always():
        assert works(function)
    assert isinstance(function.cache_failure, OSError)

    monkeypatch.setattr(jit, "_COMPILABLES", {"add_logs": function})
    monkeypatch.setattr("skexperts._precompile._run_stand_in", lambda model: None)
    with pytest.warns(RuntimeWarning, match="could not be stored.*NUMBA_CACHE_DIR"):
        precompile()


RACE = """
import sys
import numpy as np
from skexperts._engine import jit, loops, scoring

print(flush=True)
sys.stdin.readline()
loss, (y, forecast) = np.empty(1), np.array([[[0.0]], [[3.0]]])
jit.compiled(loops.score)(scoring.Formula(scoring.SQUARED), y, forecast, loss, np.empty((0, 0)))
print(loss[0])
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
    with policy.always():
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
    play = Schedule.plain

    def as_if_compiling(schedule):
        announce_compiling()
        return play(schedule)

    monkeypatch.setattr(Schedule, "plain", as_if_compiling)
    call(*forecasts(5))
    assert ("is compiling" in capsys.readouterr().err) == is_told


@pytest.mark.parametrize("stream", [None, object()])
def test_a_missing_stream_stops_nothing(stream, folder, not_told_yet, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    with policy.always():
        assert works(new_process())
