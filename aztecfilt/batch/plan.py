"""The fields that a survey file asks for."""

import contextlib
import itertools
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aztecfilt.io.config import beside, parse_table, read_toml
from aztecfilt.io.fitsfiles.reader import Held, expand, matching_maps, split_selector
from aztecfilt.io.instruments.detection import files_beside
from aztecfilt.io.instruments.layout import EXTENSION
from aztecfilt.model import parsing
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.settings import OPTIONS, Settings, nearest, override
from aztecfilt.report.navigation import Parent

if TYPE_CHECKING:
    from astropy.table import Table

# The batch's own files, which no field may be named after.
SUMMARY, MERGED, INDEX = "summary.ecsv", "catalog.fits", "index.html"
COADD = "field.fits"
_FIELD_KEYS = ("map", "name", "coadd")


@dataclass(frozen=True)
class Task:
    """One field. Paths are absolute, so that any worker can find them.

    A coadd has `members`, and its `source` is then their pattern. So is that of a field that is
    `awaited`, whose folder holds no map yet. `readings` are the members' own settings, if those
    differ. A task with `bands` joins the products in those subfolders. `held` are any maps that
    are in memory. `parent` is the page to which its report leads back.

    The members of a task that `is_season` are epochs, and it gives their light curves. It may have
    a `table` of positions in place of their file.
    """

    name: str
    source: str
    folder: Path
    settings: Settings
    members: tuple[str, ...] = ()
    readings: tuple[Settings, ...] = ()
    bands: tuple[str, ...] = ()
    is_season: bool = False
    table: "Table | None" = field(default=None, compare=False, repr=False)
    held: Held | None = field(default=None, compare=False, repr=False)
    parent: Parent | None = None

    @property
    def plots(self) -> bool:
        return self.settings.plots is not False

    @property
    def awaited(self) -> bool:
        return all(map(_is_awaited, self.members or [self.source]))

    def inputs(self) -> list[Path]:
        """Every file that it might read, found without opening any."""
        if self.bands:
            return [
                self.folder / band / name
                for band in self.bands
                for name in ("calibrated.fits", MERGED)
            ]
        paths = [Path(split_selector(each)[0]) for each in self.members or [self.source]]
        for main in paths.copy():
            with contextlib.suppress(OSError):
                paths += files_beside(main)
        named = [
            getattr(each, name)
            for each in (self.settings, *self.readings)
            for name, option in OPTIONS.items()
            if option.is_path
        ]
        if self.settings.counts and not parsing.schechter(self.settings.counts):
            named.append(self.settings.counts)
        for argument in (item for value in named if value for item in parsing.texts(value)):
            with contextlib.suppress(AztecfiltError):
                paths += expand(split_selector(argument)[0])
        return paths


def read_survey(
    path: Path, folder: Path, config: dict[str, Any], flags: dict[str, Any]
) -> list[Task]:
    """A flag beats a field's own settings, which beat the defaults, which beat the config file."""
    path, document = Path(os.path.abspath(path)), read_toml(path)
    for key in document.keys() - {"defaults", "field"}:
        hint = (
            "put it under [defaults]"
            if key in OPTIONS
            else f"did you mean {nearest(key, ('defaults', 'field'))}?"
        )
        raise UsageError(f"{path}: {key} does not belong at the top of a survey file; {hint}")
    entries, defaults = document.get("field"), document.get("defaults", {})
    if not (
        entries
        and isinstance(entries, list)
        and all(isinstance(e, dict) for e in (*entries, defaults))
    ):
        raise UsageError(
            f'{path} lists no fields; add [[field]] with a line such as map = "maps/*.fits"'
        )
    shared = override(config, parse_table(defaults, path))
    chosen: dict[tuple[str, str | None], dict[str, Any]] = {}
    members: dict[tuple[str, str | None], tuple[str, ...]] = {}
    for number, entry in enumerate(entries, 1):
        name, own = entry.get("name"), {k: v for k, v in entry.items() if k not in _FIELD_KEYS}
        try:
            patterns = parsing.texts(entry.get("map"))
        except ValueError:
            raise UsageError(
                f'{path}: field {number} has no map; add map = "FILE", or a glob'
            ) from None
        values = parse_table(own, path)
        sources = [found for pattern in patterns for found in _maps(beside(path, pattern))]
        if _is_coadd(entry, f"{path}: field {number}"):
            joined = " ".join(os.path.abspath(beside(path, pattern)) for pattern in patterns)
            present = [each for each in sources if not _is_awaited(each)]
            members[joined, str(name)], sources = tuple(present or sources), [joined]
        for source in sources:
            # A later entry for the same map refines an earlier one, such as a glob's.
            which = (source, None if name is None else str(name))
            chosen[which] = override(chosen.get(which, shared), values)

    tasks: dict[str, Task] = {}
    for (source, name), values in chosen.items():
        coadded = members.get((source, name), ())
        name = name or re.sub(f"{EXTENSION}$", "", Path(split_selector(source)[0]).name)
        if "/" in name or "\0" in name or name in ("", ".", "..", SUMMARY, MERGED, INDEX):
            raise UsageError(
                f"{path}: {name!r} cannot name a field's folder; give {source} another name"
            )
        if name in tasks:
            raise UsageError(
                f"{path}: {tasks[name].source} and {source} would share the folder {name}; "
                'list one of them in a [[field]] of its own, with name = "..."'
            )
        settings = Settings(**_absolute(override(values, flags)))
        tasks[name] = Task(
            name, source, folder.absolute() / name, settings, coadded, parent=Parent.INDEX
        )
    return list(tasks.values())


def _is_coadd(entry: dict[str, Any], label: str) -> bool:
    if not isinstance(coadd := entry.get("coadd", False), bool):
        raise UsageError(f'{label} has coadd = {coadd!r}; write coadd = true, and map = "GLOB"')
    if coadd and "name" not in entry:
        raise UsageError(
            f'{label} is a coadd, which has no file to be named after; add name = "..."'
        )
    return coadd


def _is_awaited(pattern: str) -> bool:
    """A glob that matches nothing, in a folder that exists. Any other miss is likely a slip."""
    path = Path(split_selector(pattern)[0])
    fixed = list(itertools.takewhile(lambda part: not re.search(r"[*?]", part), path.parts))
    return len(fixed) < len(path.parts) and Path(*fixed).is_dir() and not os.path.lexists(path)


def _maps(pattern: str) -> list[str]:
    try:
        return [os.path.abspath(found) for found in matching_maps(pattern)]
    except AztecfiltError:
        return [pattern]  # It then waits or fails as one field, and the rest go on.


def with_absolute_paths(settings: Settings) -> Settings:
    return Settings(
        **_absolute({name: v for name, v in asdict(settings).items() if v not in (None, ())})
    )


def _absolute(values: dict[str, Any]) -> dict[str, Any]:
    result = dict(values)
    for name, value in values.items():
        if OPTIONS[name].is_path or (name == "counts" and not parsing.schechter(value)):
            many = isinstance(value, tuple)
            result[name] = tuple(map(os.path.abspath, value)) if many else os.path.abspath(value)
    return result
