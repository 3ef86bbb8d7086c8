"""Silence for trial runs, whose messages are about a model that is then thrown away."""

import contextlib
import logging
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def quietly(below: int = logging.ERROR, once: bool = False) -> Iterator[None]:
    """Drop this thread's messages under a level, unless details were asked for.

    With `once`, the repeats of each kind of message above that level are dropped too.
    """
    said: set[object] = set()
    thread = threading.get_ident()
    names = [
        name for name in list(logging.root.manager.loggerDict) if name.startswith("aztecfilt.")
    ]

    def passes(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        if record.levelno >= below and not (once and record.msg in said):
            said.add(record.msg)
            return True
        record.levelno, record.levelname = logging.DEBUG, "DEBUG"
        return logging.getLogger(record.name).isEnabledFor(logging.DEBUG)

    for name in names:
        logging.getLogger(name).addFilter(passes)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(passes)
