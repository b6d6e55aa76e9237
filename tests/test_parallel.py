"""Where tasks run, and what happens when one of them fails."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from functools import partial
from itertools import islice

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sklpv._parallel import Workers, prefetched
from sklpv._pool import Pool
from sklpv._selection.linear_search import LinearModel
from tests import plants
from tests.plants import lpv, record


def wait_for(path):
    deadline = time.monotonic() + 60
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def meet(folder, k, then=os.getpid):
    """Tasks 0 and 1 wait for each other, so they cannot run in turn."""
    (folder / str(k)).touch()
    wait_for(folder / str(1 - k))
    return then()


def in_both(workers, folder, then=os.getpid):
    folder.mkdir()
    return workers.map(partial(meet, folder, then=then), range(2))


@pytest.mark.parametrize(("n_jobs", "configured"), [(2, 1), (None, 2)])
def test_two_jobs_are_the_caller_and_one_process_that_is_reused(n_jobs, configured, tmp_path):
    with joblib.parallel_config(n_jobs=configured):
        first, second = (set(in_both(Workers(n_jobs), tmp_path / name)) for name in "ab")
    assert len(first) == 2
    assert os.getpid() in first
    assert first == second


def test_a_worker_that_grows_as_it_would_by_loading_jax_is_kept():
    def grow():
        sys.ballast = np.ones(4 * 10**8, np.uint8)
        time.sleep(1.1)  # loky looks for leaks once a second

    pool = Pool(1)
    before, _, after = (pool._submit(task).result() for task in (os.getpid, grow, os.getpid))
    assert before == after


def test_results_keep_the_order_of_the_tasks(tmp_path):
    in_both(Workers(2), tmp_path / "started")
    delays = np.random.default_rng(0).uniform(0, 0.02, 30).tolist()
    assert Workers(2).map(lambda delay: time.sleep(delay) or delay, delays) == delays


def test_the_caller_does_not_wait_for_a_worker_that_is_still_starting(tmp_path):
    class SlowImport:
        def __reduce__(self):
            return wait_for, (tmp_path / "imported",)

    pool = Pool(1)
    pool.start(SlowImport())
    assert dict(pool.share(3 * [os.getpid])) == dict.fromkeys(range(3), os.getpid())
    (tmp_path / "imported").touch()


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_reaches_the_caller_and_spares_the_next_call(in_caller, tmp_path):
    caller = os.getpid()
    with pytest.raises(ZeroDivisionError):
        in_both(Workers(2), tmp_path / "a", lambda: 1 / ((os.getpid() == caller) != in_caller))
    assert len(set(in_both(Workers(2), tmp_path / "b"))) == 2


def test_a_killed_worker_is_reported_and_replaced(tmp_path):
    caller = os.getpid()
    with pytest.raises(BrokenExecutor):
        in_both(Workers(2), tmp_path / "a", lambda: os.getpid() == caller or os._exit(1))
    assert len(set(in_both(Workers(2), tmp_path / "b"))) == 2


def test_a_child_of_multiprocessing_does_not_wait_for_its_idle_worker(tmp_path):
    context = multiprocessing.get_context("spawn")
    child = context.Process(target=in_both, args=(Workers(2), tmp_path / "a"))
    child.start()
    child.join(120)  # a worker idles for 300 s
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize(
    "config", [{"backend": "threading"}, {"prefer": "threads"}, {"require": "sharedmem"}]
)
def test_joblibs_configuration_is_followed(config):
    both = threading.Barrier(2, timeout=20)  # which only two threads of this process can pass
    workers = Workers(None)
    with joblib.parallel_config(n_jobs=2, **config):
        assert sorted(workers.map(lambda _: both.wait(), range(2))) == [0, 1]
        assert not Workers(1).parallel


@pytest.mark.parametrize("outer", ["threads", "processes"])
def test_inside_another_parallel_task_the_caller_works_alone(outer):
    def alone():
        def where(_=None):
            time.sleep(0.01)
            return os.getpid(), threading.get_ident()

        return not Workers(2).parallel and set(Workers(2).map(where, range(8))) == {where()}

    assert joblib.Parallel(2, prefer=outer)(joblib.delayed(alone)() for _ in range(2)) == [True] * 2


def test_two_fits_in_one_process_do_not_wait_for_each_others_folds():
    """On Dask that is a deadlock: the waiting fits hold the threads that the folds need."""
    both = threading.Barrier(2, timeout=20)
    models = [LinearModel(None, None, 0.0, True, validate=both.wait) for _ in range(2)]
    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(lambda model: model.folds, models)) == [0, 1]
    assert sorted(model.folds for model in models) == [0, 1]  # alone, so from the cache


def test_a_fit_starts_its_worker_without_scikit_learn():
    code = """
import sys, numpy as np, sklpv
from sklpv._pool import pool
u = np.random.default_rng(0).normal(size=(200, 1))
sklpv.LPVSSRegressor(2, n_jobs=2).fit(u, np.tanh(np.convolve(u[:, 0], [0, 1, 0.5])[:200]))
print(pool(1)._submit(lambda: {"sklearn", "sklpv._selection.identify"} & set(sys.modules)).result())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == "{'sklpv._selection.identify'}\n"


@pytest.mark.slow
def test_restarts_and_a_grid_search_run_on_dask():
    (u, y), white = record(plants.nonlinear), {"disturbance": "none"}
    search = GridSearchCV(
        lpv(**white), {"n_scheduling": [0, 1]}, cv=TimeSeriesSplit(2), n_jobs=2, error_score="raise"
    )
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        with get_task_stream() as restarts:
            remote = lpv(n_jobs=2, **white).fit(u, y)
        with get_task_stream() as candidates:
            search.set_params(refit=False).fit(u, y)
    assert len(restarts.data) >= 2
    assert len(candidates.data) >= 2
    assert np.array_equal(remote.predict(u), lpv(**white).fit(u, y).predict(u))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_prefetching_begins_at_once_keeps_the_order_and_stays_close():
    begun, made = threading.Event(), []

    def items():
        begun.set()
        for k in range(1000):
            made.append(k)
            yield k

    with prefetched(items()) as delivered:
        assert begun.wait(30)
        assert list(islice(delivered, 50)) == list(range(50))
    assert len(made) < 70
