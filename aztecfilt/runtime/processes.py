"""Worker processes that can die at any moment without harming each other.

The standard pool shares one pipe among its workers. So one death ends every job, and one in the
middle of a long answer leaves the pool waiting for ever. Here each worker has a pipe of its own.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent import futures
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from aztecfilt.runtime.startup import take_over_process


class ProcessPool(futures.ThreadPoolExecutor):
    """Each thread hands its job to an idle process, and starts one if there is none.

    A job whose process dies raises `BrokenExecutor`.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._processes: list[BaseProcess] = []
        self._idle: list[Connection] = []
        self._is_terminated = False
        self._changing = threading.Lock()

    def submit(self, job: Callable[..., Any], /, *_: Any, **__: Any) -> futures.Future[Any]:
        return super().submit(self._in_a_process, job)

    def _in_a_process(self, job: Callable[[], Any]) -> Any:
        with self._changing:
            if self._is_terminated:
                raise futures.BrokenExecutor
            pipe = self._idle.pop() if self._idle else self._start_process()
        try:
            pipe.send(job)
            result = pipe.recv()
        except BaseException as error:
            pipe.close()
            if isinstance(error, EOFError | OSError):
                raise futures.BrokenExecutor from None
            raise
        self._idle.append(pipe)
        return result

    def _start_process(self) -> Connection:
        # Spawned, since forking a process that has threads can deadlock.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        # Once the worker alone holds its end, its death closes the pipe.
        with theirs:
            process = context.Process(target=_serve, args=(theirs,))
            process.start()
        self._processes.append(process)
        return ours

    def terminate(self) -> None:
        """Stop the jobs that are running. Each clears away its unfinished files."""
        with self._changing:
            self._is_terminated = True
            for process in self._processes:
                process.terminate()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(cancel_futures=cancel_futures)
        for pipe in self._idle:
            pipe.close()
        for process in self._processes:
            process.join()


def _serve(pipe: Connection) -> None:
    take_over_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent passes it on as SIGTERM.
    signal.signal(signal.SIGTERM, _leave)
    threading.Thread(target=_follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            pipe.send(pipe.recv()())


def _leave(number: int, frame: object) -> None:
    raise SystemExit(128 + number)


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
