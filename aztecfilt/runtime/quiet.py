"""Changes to what one thread logs: silence, a name for each of several maps, or a record."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

_changing = threading.Lock()


class Message(NamedTuple):
    """Messages of one `kind` differ only in the values that were filled in."""

    logger: str
    level: int
    kind: str
    text: str


@contextlib.contextmanager
def _filtered(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    thread, known = threading.get_ident(), list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in known if name.startswith("aztecfilt.")]

    def of_this_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread or passes(record)

    with _changing:
        for logger in loggers:
            # The innermost has the first word, so a record that it keeps back is not yet changed.
            logger.filters = [of_this_thread, *logger.filters]
    try:
        yield
    finally:
        with _changing:
            for logger in loggers:
                logger.filters = [each for each in logger.filters if each is not of_this_thread]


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


def recorded(messages: list[Message]) -> contextlib.AbstractContextManager[None]:
    """Put the messages in this list, and not in the log."""

    def kept_back(record: logging.LogRecord) -> bool:
        messages.append(Message(record.name, record.levelno, str(record.msg), record.getMessage()))
        return False

    return _filtered(kept_back)


class _Warnings(logging.Handler):
    def __init__(self, kept: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._kept = kept
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self._kept.append(record.getMessage())


@contextlib.contextmanager
def keeping_warnings(kept: list[str]) -> Iterator[None]:
    """Add the warnings to this list, as well as to the log."""
    logger = logging.getLogger("aztecfilt")
    logger.addHandler(handler := _Warnings(kept))
    try:
        yield
    finally:
        logger.removeHandler(handler)
