"""Settings for all tests, which of them are slow, and which run compiled.

Tests marked ``compiled``, and those in `COMPILED`, always run compiled, and run first. They cover
every compiled function and, with the slow ones, every rule. The rest are left to "auto", as a
user's program is, so a small test needs no compiler. The variable SKEXPERTS_COMPILE overrides both.
"""

import contextlib
import os

import pytest
from hypothesis import HealthCheck, settings

from skexperts._engine import dispatch, jit
from skexperts._engine.layout import Layout
from skexperts._engine.probation import Probation
from skexperts._engine.state import Size, kind_of

from helpers import RULES

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# For the workers, which start later. With a thread for each core in each, OpenMP mostly spins.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Beginnings of test ids: those that are about compiled code, or measure memory, or send signals.
COMPILED = (
    "tests/engine/test_bounds.py",
    "tests/engine/test_entry.py",
    "tests/engine/test_uncompiled.py",
    "tests/passes/",
    "tests/estimators/test_advice.py",
    "tests/estimators/test_faults.py",
    "tests/combiners/test_sharing.py::test_the_same_source_runs_uncompiled",
    "tests/mixing/test_intervals.py::test_the_same_source_runs_uncompiled",
    "tests/estimators/test_quantile_combiner.py::test_the_rounds_run_alike_as_plain_python",
    "tests/mixing/test_calibration.py",
    "tests/estimators/test_staying_whole.py",
)
# Slow tests that play few rounds, or none, or only in processes of their own.
WITHOUT_THE_LOOP = (
    "tests/passes/",
    "tests/engine/test_first_use.py",
    "tests/engine/test_numba.py",
    "tests/estimators/test_per_series.py",
    "tests/estimators/test_sklearn_api.py",
)
# These mostly wait for the compiler or for other processes.
SLOW = (
    "tests/combiners/test_contract.py::test_a_newcomer_waits",
    "tests/combiners/test_default.py::test_ten_million_rounds",
    "tests/combiners/test_default.py::test_the_safety_net_holds",
    "tests/combiners/test_least_squares.py::test_nnls_is_scipys",
    "tests/combiners/test_references.py::test_paper_regret",
    "tests/combiners/test_regret_bounds.py",
    "tests/combiners/test_theorems.py",
    "tests/engine/",
    "tests/estimators/test_compiled_path.py",
    "tests/estimators/test_cross_validation.py::test_n_jobs",
    "tests/estimators/test_experts.py::test_n_jobs",
    "tests/estimators/test_per_series.py::test_dask",
    "tests/estimators/test_per_series.py::test_workers",
    "tests/estimators/test_staying_whole.py::test_a_worker_that_dies",
    "tests/test_documents.py::test_example",
    "tests/test_documents.py::test_the_manuals_accuracy_table",
    "tests/test_documents.py::test_the_speed_benchmark_runs",
    "tests/test_precompile.py",
    "tests/test_storage.py::test_every_model_continues_bit_for_bit_in_a_new_process",
)
CHOSEN_MODE = os.environ.get("SKEXPERTS_COMPILE")


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in its own hook
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(COMPILED):
            item.add_marker("compiled")
        if item.nodeid.startswith(SLOW):
            item.add_marker("slow")
        # One worker compiles the shared loop, while another is busy without it.
        if item.nodeid.startswith(WITHOUT_THE_LOOP):
            item.add_marker(pytest.mark.xdist_group("without the loop"))
        elif item.get_closest_marker("compiled"):
            item.add_marker(pytest.mark.xdist_group("compiled"))
    # The others then find the code in the cache.
    items.sort(key=lambda item: item.get_closest_marker("compiled") is None)


@pytest.fixture(autouse=True)
def compile_mode(request):
    """Compile in this process only. A test's workers would each compile their own loop."""
    is_compiled = request.node.get_closest_marker("compiled") and not CHOSEN_MODE
    with jit.always_compile() if is_compiled else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True, scope="session")
def one_loop_for_all_rules(request):
    """With slow tests, compile the rounds once for all built-in rules, and not for each set."""
    if not any(item.get_closest_marker("slow") for item in request.session.items):
        yield
        return
    size = Size(3, 1)
    rules = [part for rule in RULES.values() for part in Layout(rule._node(size), size).rules]
    rules = [part for part in rules if isinstance(part, tuple)] + [Probation.of(size)]
    own_kinds, all_kinds = dispatch.kinds, dispatch.kinds(rules)

    def kinds(used):
        covered = all(kind_of(rule) in all_kinds.names for rule in used)
        return all_kinds if covered else own_kinds(used)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "kinds", kinds)
        yield
