"""Settings from a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aztecfilt.io.text import read_text
from aztecfilt.model import parsing
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import OPTIONS, nearest, parse_values

# Keys may be grouped under any of these tables, or stand at the top.
_SECTIONS = (
    "input",
    "inputs",
    "psd",
    "psf",
    "filter",
    "calibrate",
    "findsources",
    "run",
    "photometry",
    "completeness",
    "counts",
    "coadd",
    "multiband",
    "export",
    "defaults",
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'write each setting as key = value, with text in straight quotes: method = "optimal"'
        if "\\" in text:
            hint += "; put a path with backslashes in single quotes"
        raise UsageError(f"{path} is not valid TOML: {error}; {hint}") from None


def read_config(path: Path) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        is_section = isinstance(value, dict)
        if is_section and key.lower() not in _SECTIONS:
            raise UsageError(
                f"{path}: [{key}] is not a section; did you mean [{nearest(key, _SECTIONS)}]?"
            )
        for name, item in value.items() if is_section else [(key, value)]:
            if name in flat:
                raise UsageError(f"{path} sets {name} twice; remove one")
            flat[name] = item
    return parse_table(flat, path)


def parse_table(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Parsed settings, with their paths made relative to the file that gave them."""
    raw = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(raw) < len(table):
        raise UsageError(f"{path} spells one setting in two ways; remove one")
    values = parse_values(raw, lambda name: f"{path}: {name}")
    for name, value in values.items():
        if OPTIONS[name].is_path:
            many = isinstance(value, tuple)
            values[name] = (
                tuple(beside(path, item) for item in value) if many else beside(path, value)
            )
        elif name == "counts" and not parsing.schechter(value):
            values[name] = beside(path, value)
    return values


def beside(config: Path, name: str) -> str:
    return os.path.join(config.parent, os.path.expanduser(name))
