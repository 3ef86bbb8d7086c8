"""The one way to run a function over many jobs: here, on threads, on processes or on Dask.

This imports no numpy, so that a new process can set itself up first.
"""

import collections
import contextlib
import traceback
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self, TypeVar

from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.runtime.processes import ProcessPool
from aztecfilt.runtime.startup import with_roomy_stack

K = TypeVar("K")
R = TypeVar("R")

_CONNECT_SECONDS = 15
_FIRST_WORKER_SECONDS = 3600  # A cluster's queue may take this long to start one.


@dataclass(frozen=True)
class Lost:
    """What a job gives if its worker died, also when it was tried again with no other job."""

    cause: str


@dataclass(frozen=True)
class _Raised:
    error: Exception


class Workers:
    """`count` threads or processes of this machine, or else those of a Dask `scheduler`.

    They start with the first job. One thread is the caller's own.
    """

    def __init__(
        self,
        count: int,
        kind: Literal["threads", "processes"] = "processes",
        scheduler: str | None = None,
    ) -> None:
        self.count = count
        self._kind = kind
        self._scheduler = scheduler
        self._executor: futures.Executor | None = None
        self._client: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    @property
    def is_the_caller(self) -> bool:
        return self.count == 1 and not self._scheduler

    def run(
        self, job_for: Callable[[K], Callable[[], R] | None], keys: Iterable[K]
    ) -> Generator[tuple[K, R | Lost | None], None, None]:
        """Each key with its job's result, as they finish. An error in a job is raised here.

        A job is made only when a worker is about to be free, since it may hold large arrays. A key
        that turns out to need no job gives None.
        """
        if self.is_the_caller:
            for key in keys:
                job = job_for(key)
                yield key, job() if job else None
            return
        # A Dask worker's death takes all of its jobs with it. Alone, only the guilty one fails.
        suspects = []
        for key, result in self._as_finished(job_for, keys):
            if isinstance(result, Lost):
                suspects.append(key)
            else:
                yield key, result
        for key in suspects:
            yield from self._as_finished(job_for, [key])

    def _as_finished(
        self, job_for: Callable[[K], Callable[[], R] | None], keys: Iterable[K]
    ) -> Generator[tuple[K, R | Lost | None], None, None]:
        waiting = collections.deque(keys)
        running: dict[futures.Future[R | _Raised], K] = {}
        try:
            while waiting or running:
                while waiting and len(running) < self._room():
                    key = waiting.popleft()
                    if job := job_for(key):
                        running[self._started().submit(partial(_caught, job))] = key
                    else:
                        yield key, None
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(future), _outcome(future)
        except BaseException:
            self.stop(at_once=True)
            raise

    def _room(self) -> int:
        """One job more than there are workers, so that none has to wait for its next."""
        if not self._scheduler:
            return self.count + 1
        self._started()
        return sum(self._client.nthreads().values()) + 1

    def _started(self) -> futures.Executor:
        if self._executor:
            return self._executor
        if self._scheduler:
            self._client = _connected(self._scheduler)
            self._executor = self._client.get_executor(pure=False)
        elif self._kind == "threads":
            self._executor = futures.ThreadPoolExecutor(self.count)
        else:
            self._executor = ProcessPool(self.count)
        assert self._executor
        return self._executor

    def stop(self, at_once: bool = False) -> None:
        executor, self._executor = self._executor, None
        if executor and self._client:
            self._client.close()
        elif executor:
            if at_once and isinstance(executor, ProcessPool):
                executor.terminate()
            executor.shutdown(cancel_futures=True)


@with_roomy_stack
def _caught(job: Callable[[], R]) -> R | _Raised:
    """A job's own error is returned, so that any other is known to be its worker's."""
    try:
        return job()
    except Exception as error:
        error.add_note(traceback.format_exc())
        return _Raised(error)


def _outcome(future: "futures.Future[R | _Raised]") -> R | Lost:
    if future.cancelled():
        return Lost("it was cancelled")
    if failure := future.exception():
        is_death = isinstance(failure, futures.BrokenExecutor)
        is_death |= type(failure).__name__ == "KilledWorker"
        return Lost("its process was killed" if is_death else f"its worker failed: {failure!r}")
    if isinstance(result := future.result(), _Raised):
        raise result.error
    return result


def _connected(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise UsageError("--scheduler needs Dask; install the extra: aztecfilt[cluster]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AztecfiltError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one, or leave out "
            "--scheduler"
        ) from None
    with contextlib.ExitStack() as unless_ready:
        unless_ready.callback(client.close)
        try:
            client.wait_for_workers(1, _FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise AztecfiltError(f"no worker joined {address} within an hour; start some") from None
        unless_ready.pop_all()
    return client
