"""From a function's keywords to the context that a command runs in."""

import contextlib
import logging
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u

from aztecfilt.commands.publication import Context
from aztecfilt.io.config import read_config
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.in_memory import factor_to
from aztecfilt.io.maps.units import parse_unit
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import OPTIONS, Settings, override, parse_values, settings_in
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
Angle: TypeAlias = float | str | u.Quantity
Beam: TypeAlias = Angle | tuple[Angle, Angle, Angle]

_NO_SETTINGS = ("config", "quiet", "verbose")
_FOR_FILES = ("overwrite", "plots")


def as_path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path).expanduser()


def in_unit(options: Mapping[str, Any], unit: str, *names: str) -> dict[str, Any]:
    """These options, of which any that is a Quantity becomes a plain number in `unit`."""
    plain = dict(options)
    for name in names:
        if isinstance(value := options.get(name), u.Quantity):
            plain[name] = value.value * factor_to(parse_unit(unit), value.unit, name)
    return plain


def settings_of(options: Mapping[str, Any]) -> Settings:
    """A `config` among them names a file of settings, which the others beat."""
    given = {name: _plain(name, each) for name, each in options.items() if name not in _NO_SETTINGS}
    config = as_path(options.get("config"))
    return Settings(**override(read_config(config) if config else {}, parse_values(given)))


def _plain(name: str, value: Any) -> Any:
    if name == "beam_area" and isinstance(value, u.Quantity):
        if not value.unit.is_equivalent(u.sr):
            raise UsageError(f"beam_area cannot be {value}: expected a solid angle")
        return value.to_value(u.arcsec**2)
    if isinstance(value, u.UnitBase):
        return str(value)
    return list(value) if isinstance(value, np.ndarray) and value.ndim else value


@contextlib.contextmanager
def context_of(
    function: str,
    options: Mapping[str, Any],
    groups: Collection[str],
    writes: bool,
    reader: Reader | None = None,
) -> Iterator[Context]:
    """`groups` are the settings that the function heeds, beside those of every command."""
    settings = settings_of(options)
    with _logging(options.get("verbose") and not options.get("quiet")):
        _warn_of_unused(function, options, groups, writes)
        with Workspace.of(settings) as workspace:
            yield Context(settings, workspace, f"aztecfilt.{function}", reader or Reader())


def _warn_of_unused(
    function: str, options: Mapping[str, Any], groups: Collection[str], writes: bool
) -> None:
    heeded = settings_in([*groups, "common"])
    for name, value in options.items():
        if name in OPTIONS and name not in heeded and value is not None:
            log.warning("%s does nothing in this call of %s; leave it out", name, function)
        elif name in _FOR_FILES and value and not writes:
            log.warning("%s does nothing, since %s is given no output to write", name, function)


@contextlib.contextmanager
def _logging(verbose: bool | None) -> Iterator[None]:
    """Warnings reach stderr anyway. `verbose` shows the rest there too."""
    logger = logging.getLogger("aztecfilt")
    level = logger.level
    if verbose:
        logger.setLevel(logging.DEBUG)
    handler = logging.StreamHandler()
    if not logger.hasHandlers():
        # The handler that keeps the warnings for the report would otherwise silence them.
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
