"""Parallel draws, progress, interruption and memory."""

import contextlib
import io
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import CK, PANEL, STATES, assert_same, smooth_panel, states
from threadpoolctl import threadpool_info, threadpool_limits

from drdid import drdid, pipeline
from drdid.errors import DrdidError
from drdid.parallel import blas, workers
from drdid.parallel.workers import Workers
from drdid.schemes.refit import Refitter


def refit(**options):
    return drdid("y ~ x", smooth_panel(1500), **PANEL, inference="bayesian", draws=12, **options)


def long_study(**options):
    """So many comparisons that processes share them."""
    data = states(25_000, n_states=36, years=66, cohorts=range(10, 50, 5))
    return drdid("y ~ 1", data, **STATES, thresholds=6, draws=20, **options)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_same_draws_on_any_backend(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        shared = refit()
    assert_same(shared, refit(n_jobs=1), 0)


def test_the_same_multiplier_draws_on_any_number_of_threads():
    data = smooth_panel(10_000)
    assert_same(*(drdid("y ~ x", data, **PANEL, draws=50, n_jobs=n) for n in (1, 2)), 0)


def test_comparisons_in_other_processes_give_the_same_result():
    here, shared = long_study(n_jobs=1), long_study(n_jobs=2)
    assert len(here._record.comparisons) > 500
    assert_same(shared, here, 0)
    assert shared.notes == here.notes
    assert len(pickle.dumps(shared)) == len(pickle.dumps(here))


def test_dask_runs_the_draws_and_gets_the_data_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    sent, scatter = [], distributed.Client.scatter

    def counting(self, data, *args, **kwargs):
        sent.append(type(data))
        return scatter(self, data, *args, **kwargs)

    monkeypatch.setattr(distributed.Client, "scatter", counting)
    machines = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**machines) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            shared = refit()
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(executed.values()) > 0 and sent == [Refitter]
            long = long_study()
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != executed
    assert_same(long, long_study(n_jobs=1), 0)
    assert_same(shared, refit(n_jobs=1), 0)


def test_a_long_study_has_a_task_for_each_of_a_clusters_threads(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(pipeline, "_LONG_WORK", 0)
    cluster = {"processes": False, "n_workers": 1, "threads_per_worker": 6, "host": "127.0.0.1"}
    client = distributed.Client(**cluster, protocol="tcp://", dashboard_address=None)
    tasks, share = [], Workers.map

    def counting(self, function, shared, parts, long):
        tasks.append(len(parts))
        return share(self, function, shared, parts, long=long)

    monkeypatch.setattr(Workers, "map", counting)
    with client, joblib.parallel_config(backend="dask"):
        drdid("y ~ 1", states(rows=3000), **STATES, draws=10, thresholds=10)
    assert tasks == [6]


def test_blas_has_one_thread_in_workers_and_is_restored(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, original = set(), Refitter.refit

    def watching(self, block):
        seen.update(threads())
        return original(self, block)

    monkeypatch.setattr(Refitter, "refit", watching)
    with threadpool_limits(2):
        before = threads()
        refit(n_jobs=2)
        assert seen <= {1} and threads() == before


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True)],
)
def test_the_progress_bar_appears_during_a_long_first_step(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with workers.Workers(1, progress).running(10):
        assert not stream.getvalue()
        for _ in range(3000 if shown else int(110 * workers.PROGRESS_DELAY)):
            if not stream.getvalue():
                time.sleep(0.01)
        assert ("drdid:   0%" in stream.getvalue()) == shown


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_fit_that_would_take_an_hour():
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from drdid import *; d = datasets.simulate(controls=20000); d['x'] = d.id % 4999;"
        "drdid('y ~ x', d, group='group', time='post', inference='bayesian',"
        "draws=50000, progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(6)  # The bar has appeared, so the draws are under way.
            for _ in range(3):  # Python drops an interrupt that lands in a finaliser.
                process.send_signal(signal.SIGINT)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(timeout=10)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_memory_is_bounded_by_blocks_and_unused_columns_are_not_copied():
    data = smooth_panel(100_000)
    data[[f"unused{i}" for i in range(60)]] = np.zeros((len(data), 60))
    data.loc[0, "y"] = np.nan
    tracemalloc.start()
    drdid("y ~ x", data, **PANEL, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60 * len(data)  # Less than the unused columns, or than rows × thresholds.


def test_a_request_too_large_for_memory_is_refused():
    with pytest.raises(DrdidError, match=r"GB of memory.*thresholds=100"):
        drdid("y ~ x", smooth_panel(20_000), **PANEL, thresholds="all", draws=10**7)


@pytest.mark.parametrize("term", ["C(id)", "name"])
def test_a_dummy_for_every_unit_is_refused_before_it_is_built(term):
    data = smooth_panel(300_000).assign(name=lambda d: "unit " + d.id.astype(str))
    with pytest.raises(DrdidError, match=r"GB of memory.*300,000 columns"):
        drdid(f"y ~ {term}", data, **PANEL)


def test_fits_in_threads_leave_blas_and_the_warnings_filters_alone(stores):
    def fit(seed):
        return drdid("fte ~ C(franchise) + I(owned * 2)", stores, **CK, draws=20, seed=seed)

    alone = fit(0)
    with threadpool_limits(2):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(6) as pool:
            fits = list(pool.map(fit, range(18)))
        assert (threadpool_info(), warnings.filters) == before
    assert_same(fits[0], alone, 0)


@pytest.mark.parametrize("config", [{"require": "sharedmem"}, {"prefer": "threads"}, {"n_jobs": 2}])
def test_any_joblib_configuration(config):
    with joblib.parallel_config(**config):
        shared = refit()
    assert_same(shared, refit(n_jobs=1), 0)


def test_a_worker_starts_without_pandas_and_the_package_still_has_its_names():
    code = "import sys, drdid.pipeline, drdid.core.keeping; assert 'pandas' not in sys.modules;"
    code += "assert set(drdid.__all__) <= set(dir(drdid)) and not hasattr(drdid, 'absent');"
    code += "from drdid import *; assert callable(drdid) and datasets.card_krueger and errors"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_with_little_memory_a_fit_is_refused_or_finishes():
    """The first needs room for its multipliers, and the second for its fit at every value."""
    code = """
import resource, psutil
from helpers import STATES, states
from drdid import drdid
from drdid.errors import DrdidError

drdid("y ~ x", states(500, years=2, cohorts=[2]), **STATES, n_jobs=1).summary()
many = states(20_000, years=2, cohorts=[2]).assign(f=lambda d: d.index % 10)
for free, formula, data, options in [
    (500e6, "y ~ x", many[:3000], {"cluster": None, "draws": 10_000}),
    (250e6, "y ~ C(f)", many, {}),
]:
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + int(free), -1))
    try:
        drdid(formula, data, **STATES | options, n_jobs=1)
    except DrdidError as error:
        assert "GB of memory" in str(error)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


def test_a_limit_that_holds_for_one_thread_is_set_in_each_and_lifted_in_the_callers(monkeypatch):
    class Mkl(threading.local):
        internal_api, num_threads = "mkl", 8

        def get_num_threads(self):
            return self.num_threads

        def set_num_threads(self, number):
            self.num_threads = number

    mkl, seen, original = Mkl(), set(), Refitter.refit
    monkeypatch.setattr(blas, "_libraries", lambda: [mkl])
    monkeypatch.setattr(Refitter, "refit", lambda *a: seen.add(mkl.num_threads) or original(*a))

    def fit_and_count(_):
        refit(n_jobs=2)
        return mkl.num_threads

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit_and_count, range(2))) == [8, 8]
    assert seen == {1}
