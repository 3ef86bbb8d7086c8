"""Settings for a process that is ours alone, to be made before numpy is imported."""

import contextlib
import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator

_state = {"ours": False}


def is_ours() -> bool:
    """Whether we may fork the process or tune it, as we may not a notebook's."""
    return _state["ours"]


def take_over_process() -> None:
    _state["ours"] = True
    # Imports make many objects and no garbage, so collecting often would only slow the start.
    gc.set_threshold(50_000)
    # Our threads already fill the CPUs, and BLAS's own would spin beside them.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    # Libraries' notes on caches and fonts would fill cron's mail. -v shows their warnings.
    logging.getLogger().addHandler(logging.NullHandler())
    log = logging.getLogger("aztecfilt")
    warnings.showwarning = lambda message, *details, **more: log.debug("library: %s", message)


@contextlib.contextmanager
def hiding(package: str) -> Iterator[None]:
    """Make an optional package seem absent, in a process of ours that has not loaded it."""
    if hidden := is_ours() and package not in sys.modules:
        sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[package]
