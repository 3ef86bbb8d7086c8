"""Changes to what one thread logs: silence for trial runs, and a name for each of several maps."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def _filtered(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    thread, known = threading.get_ident(), list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in known if name.startswith("aztecfilt.")]

    def of_this_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread or passes(record)

    for logger in loggers:
        logger.addFilter(of_this_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(of_this_thread)


def quietly(
    below: int = logging.ERROR, once: bool = False
) -> contextlib.AbstractContextManager[None]:
    """Drop the messages under a level, unless details were asked for.

    With `once`, the repeats of each kind of message above that level are dropped too.
    """
    said: set[object] = set()

    def passes(record: logging.LogRecord) -> bool:
        if record.levelno >= below and not (once and record.msg in said):
            said.add(record.msg)
            return True
        record.levelno, record.levelname = logging.DEBUG, "DEBUG"
        return logging.getLogger(record.name).isEnabledFor(logging.DEBUG)

    return _filtered(passes)


def warnings_about(subject: str) -> contextlib.AbstractContextManager[None]:
    def named(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            record.msg, record.args = f"{subject}: {record.getMessage()}", None
        return True

    return _filtered(named)
