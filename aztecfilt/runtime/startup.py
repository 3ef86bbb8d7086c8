"""Settings for a process that is ours alone, to be made before numpy is imported."""

import gc
import logging
import os
import warnings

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
