"""Two more processes, which draw figures while this one computes.

Drawing is plain Python, so a thread would only take turns with the computation. There are two,
since a run ends with two figures and nothing else to do.
"""

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, Self

from aztecfilt.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FigureProcess:
    """Enter it before any thread starts or any file is locked, since it forks."""

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("fork")
        self._pipes, theirs = zip(context.Pipe(), context.Pipe(), strict=True)
        self._process = context.Process(target=_serve, args=(theirs, self._pipes), daemon=True)
        self._process.start()
        self._idle: queue.LifoQueue[Connection] = queue.LifoQueue()
        for ours, other in zip(self._pipes, theirs, strict=True):
            self._idle.put(ours)
            other.close()
        self._courier = ThreadPoolExecutor(len(self._pipes))
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        self._process.join()
        for pipe in self._pipes:
            pipe.close()

    def start(self, figure: Callable[[], "Figure"]) -> "Future[bytes | None]":
        """The PNG, or None if it could not be drawn there. `figure` must be fit to be pickled."""
        return self._courier.submit(self._exchange, figure)

    def _exchange(self, figure: Callable[[], "Figure"]) -> bytes | None:
        pipe = self._idle.get()
        try:
            pipe.send(figure)
            return pipe.recv()
        except (OSError, EOFError, TypeError, AttributeError, pickle.PicklingError):
            return None
        finally:
            self._idle.put(pipe)


def _serve(pipes: Sequence[Connection], parents_ends: Sequence[Connection]) -> None:
    """Each process ends when its pipe closes, even if that is because the parent was killed."""
    for end in parents_ends:
        end.close()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(Exception):
        _warm_up()
        # Only now, so that matplotlib is loaded once for both.
        pipe, other = pipes if os.fork() else reversed(pipes)
        other.close()
        while True:
            figure: Any = pipe.recv()
            png = None
            # The parent then draws it again, and reports the failure.
            with contextlib.suppress(Exception):
                png = style.png(figure())
            pipe.send(png)


def _warm_up() -> None:
    """Load matplotlib, its fonts and the sky's axes while there is nothing yet to draw."""
    import astropy.visualization.wcsaxes  # noqa: F401

    figure = style.fixed_figure(2, 2)
    figure.add_subplot()
    style.png(figure)
