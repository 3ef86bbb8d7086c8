"""Jobs on threads, on processes and on Dask, and what becomes of them when a worker dies."""

import contextlib
from functools import partial

import pytest

from aztecfilt.runtime.workers import Lost, Workers

DEADLY = "__import__('os')._exit(9)"
SLOW = "__import__('time').sleep(0.3) or 5"


def results(workers, expressions):
    return dict(workers.run(lambda text: partial(eval, text, {}), expressions))


@pytest.mark.parametrize(("count", "kind"), [(1, "processes"), (2, "threads"), (2, "processes")])
def test_results_and_errors_come_back(count, kind):
    with Workers(count, kind) as workers:
        assert results(workers, ["1 + 1", "3", "4", "2 ** 3"]) == {
            "1 + 1": 2,
            "3": 3,
            "4": 4,
            "2 ** 3": 8,
        }
        with pytest.raises(ZeroDivisionError):
            results(workers, ["1", "1 / 0"])


@contextlib.contextmanager
def dask_workers(folder):
    """One process with two threads, so that a death takes an innocent job with it."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(folder)}
    no_retries = {"allowed_failures": 0}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs=no_retries, **local
        ) as cluster,
        Workers(1, scheduler=cluster.scheduler_address) as workers,
    ):
        yield workers


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("on_dask", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_the_job_that_kills_its_worker_is_lost(on_dask, tmp_path):
    with dask_workers(tmp_path) if on_dask else Workers(2) as workers:
        found = results(workers, [SLOW, DEADLY, "3", "4"])
    assert found == {SLOW: 5, DEADLY: Lost("its process was killed"), "3": 3, "4": 4}
