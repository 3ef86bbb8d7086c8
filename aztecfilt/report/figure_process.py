"""A second process that draws figures while this one computes.

Drawing is plain Python, so a thread would only take turns with the computation.
"""

import contextlib
import multiprocessing
import pickle
import signal
from collections.abc import Callable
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
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, self._pipe), daemon=True)
        self._process.start()
        theirs.close()
        self._courier = ThreadPoolExecutor(1)
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        self._process.join()
        self._pipe.close()

    def start(self, figure: Callable[[], "Figure"]) -> "Future[bytes | None]":
        """The PNG, or None if it could not be drawn there. `figure` must be fit to be pickled."""
        return self._courier.submit(self._exchange, figure)

    def _exchange(self, figure: Callable[[], "Figure"]) -> bytes | None:
        with contextlib.suppress(
            OSError, EOFError, TypeError, AttributeError, pickle.PicklingError
        ):
            self._pipe.send(figure)
            return self._pipe.recv()
        return None


def _serve(pipe: Connection, parents_end: Connection) -> None:
    """Ends when the pipe closes, even if that is because the parent was killed."""
    parents_end.close()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    with contextlib.suppress(Exception):
        _warm_up()
        while True:
            figure: Any = pipe.recv()
            png = None
            # The parent then draws it again, and reports the failure.
            with contextlib.suppress(Exception):
                png = style.png(figure())
            pipe.send(png)


def _warm_up() -> None:
    """Load matplotlib and the sky's axes while there is nothing yet to draw."""
    import astropy.visualization.wcsaxes  # noqa: F401

    style.png(style.fixed_figure(2, 2))
