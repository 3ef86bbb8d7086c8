"""Settings for a process that is ours alone, to be made before numpy is imported."""

import contextlib
import gc
import importlib
import logging
import os
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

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
    _avoid_closed_folders()
    # Libraries' notes on caches and fonts would fill cron's mail. -v shows their warnings.
    logging.getLogger().addHandler(logging.NullHandler())
    log = logging.getLogger("aztecfilt")
    warnings.showwarning = lambda message, *details, **more: log.debug("library: %s", message)


def _avoid_closed_folders() -> None:
    """astropy stops if it may not look for its settings, as under another user's HOME."""
    for name in ("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"):
        folder = os.path.expanduser("~") if name == "HOME" else os.environ.get(name, "")
        try:
            os.stat(os.path.join(folder, ".astropy", "config"))
        except PermissionError:
            os.environ[name] = os.devnull
        except OSError:
            continue


def with_roomy_stack(function: F) -> F:
    """Give the function so large a frame that all the calls under it fit in the same chunk.

    Python maps and unmaps a chunk of its stack at every call that crosses into a new one (CPython
    issue 142183). Imports go deep enough for that, and can do it 20,000 times.
    """
    function.__code__ = function.__code__.replace(co_stacksize=1 << 15)
    return function


@contextlib.contextmanager
def loading_libraries() -> Iterator[None]:
    """Around a command's large imports, to spare them the work that no command needs."""
    if not is_ours():
        yield
        return
    # scipy asks numpy for each of its names, which would load a Fortran wrapper and a test kit.
    for name in ("numpy.f2py", "numpy.testing"):
        _load_on_first_use(name)
    gc.disable()
    try:
        # As it loads, astropy looks through all the modules that are there, so it goes first.
        importlib.import_module("astropy.coordinates")
        yield
    finally:
        gc.freeze()
        gc.enable()


def _load_on_first_use(name: str) -> None:
    """Not by importlib's LazyLoader, whose modules astropy loads by looking through them all."""
    if name not in sys.modules:
        stand_in, (package, own) = types.ModuleType(name), name.split(".")
        vars(stand_in)["__getattr__"] = lambda key: getattr(importlib.import_module(name), key)
        setattr(importlib.import_module(package), own, stand_in)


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
