"""Where each band's result lies in the output folder, now and in the runs before.

A result keeps its name for as long as it is there, also while its maps are gone.
"""

import contextlib
import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from aztecfilt.batch import state
from aztecfilt.batch.contents import Sighted
from aztecfilt.batch.plan import MERGED
from aztecfilt.batch.sorting import Field, are_one_band, are_one_field, distinct, sort_maps
from aztecfilt.io.ledger import Ledger
from aztecfilt.io.outputs import exists
from aztecfilt.model.file_names import CURVES, EPOCH_CACHE

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Place:
    """One band of one field. The folders are relative to the output, and may both be empty."""

    field: str
    band: str
    field_folder: str
    folder: str
    maps: list[Sighted]


class Layout:
    """`fields` have their lasting names, and `places` are of their bands and of those now gone.

    `memory` is the last run's. To start `afresh` is to keep none of its names or results.
    """

    def __init__(
        self, output: Path | None, fields: Sequence[Field], memory: dict[str, Any], afresh: bool
    ) -> None:
        self._output = output or Path()
        self._afresh = afresh
        self._earlier = _remembered_places(memory)
        here = {each.path for field in fields for maps in field.bands.values() for each in maps}
        # A place with no result may be one that a killed run had begun on.
        self._kept = [
            place
            for place in ([] if afresh else self._earlier)
            if has_result(self.path(place.folder)) or any(m.path in here for m in place.maps)
        ]
        self.fields, self.places = _arranged(fields, self._kept)

    def path(self, folder: str) -> Path:
        return self._output / folder

    def of_field(self, name: str) -> dict[str, Place]:
        return {place.band: place for place in self.places if place.field == name}

    def stranger(self, root: Path | None, maps: Sequence[Sighted]) -> str | None:
        """One of the kept results' maps, if they have nothing to do with this folder's."""
        theirs = [each for place in self._kept for each in place.maps]
        for old in theirs:
            if root and Path(old.path).is_relative_to(root):
                return None
            if any(old.path == new.path or _is_same_map(old, new) for new in maps):
                return None
        return theirs[0].path if theirs else None

    def put_in_order(self) -> None:
        if self._afresh:
            _remove_results(self._output, self._folders(self._earlier) - self._folders(self.places))
        else:
            _move_results(self._output, self._kept, self.places)

    def _folders(self, places: Sequence[Place]) -> set[Path]:
        return {self.path(name) for each in places for name in (each.folder, each.field_folder)}


def _remembered_places(memory: dict[str, Any]) -> list[Place]:
    with contextlib.suppress(KeyError, TypeError, AttributeError):
        if "places" in memory:
            return [
                Place(**each | {"maps": [Sighted(**own) for own in each["maps"]]})
                for each in memory["places"]
                if ".." not in Path(each["folder"]).parts and not Path(each["folder"]).is_absolute()
            ]
        # The first releases remembered only the files, from which their plan follows.
        return _arranged(sort_maps(Sighted(**each) for each in memory["files"].values())[0], [])[1]
    return []


def has_result(folder: Path) -> bool:
    return (folder / MERGED).exists() or (folder / CURVES).exists()


def _arranged(fields: Sequence[Field], earlier: Sequence[Place]) -> tuple[list[Field], list[Place]]:
    """The fields under their lasting names, and the places of their bands and of those now gone."""
    known: dict[str, dict[str, list[Sighted]]] = {}
    for place in earlier:
        known.setdefault(place.field, {})[place.band] = place.maps
    names = _lasting_names({field.name: field.bands for field in fields}, known, _same_field)
    renamed = []
    for name, field in zip(names, fields, strict=True):
        bands = _lasting_names(field.bands, known.get(name, {}), _same_band)
        renamed.append(Field(name, dict(zip(bands, field.bands.values(), strict=True))))
    every = {field.name: known.get(field.name, {}) | field.bands for field in renamed}
    every |= {name: bands for name, bands in known.items() if name not in every}
    # Subfolders, once there, stay. A script that reads them must not break when a map goes.
    has_fields = len(every) > 1 or any(place.field_folder for place in earlier)
    places = []
    for name, maps in every.items():
        field_folder = name if has_fields else ""
        has_bands = len(maps) > 1 or any(
            place.field == name and place.folder != place.field_folder for place in earlier
        )
        for band, own in maps.items():
            folder = str(Path(field_folder, band)) if has_bands else field_folder
            places.append(Place(name, band, field_folder, folder, own))
    return renamed, places


def _lasting_names(
    present: dict[str, T], known: dict[str, T], is_same: Callable[[T, T], bool]
) -> list[str]:
    """A name for each that is present: that of the same one before, or one that none has had."""
    names: dict[str, str] = {}
    for name, own in present.items():
        free = [old for old in known if old not in names.values()]
        # Its own name first, since two known ones may both be like it.
        free.sort(key=lambda old: old != name)
        if (match := next((old for old in free if is_same(own, known[old])), None)) is not None:
            names[name] = match
    new = [name for name in present if name not in names]
    names |= zip(new, distinct([*known, *new])[len(known) :], strict=True)
    return [names[name] for name in present]


def _same_field(one: dict[str, list[Sighted]], other: dict[str, list[Sighted]]) -> bool:
    ours, theirs = ([each for maps in bands.values() for each in maps] for bands in (one, other))
    if "" in one or "" in other:
        # A map of no known band is a field by itself, though others may share its place.
        return one.keys() == other.keys() and _same_band(ours, theirs)
    return any(are_one_field(a, b) or _is_same_map(a, b) for a in ours for b in theirs)


def _same_band(one: list[Sighted], other: list[Sighted]) -> bool:
    return are_one_band(one[0], other[0]) or any(_is_same_map(a, b) for a in one for b in other)


def _is_same_map(one: Sighted, other: Sighted) -> bool:
    """A copy, or a new version under the same name, that shows the same band and place."""
    is_there = one.axes != "sky" or are_one_field(one, other)
    is_that_band = (one.band, one.frequencies) == (other.band, other.frequencies)
    is_new_version = one.path == other.path and is_that_band
    return (one.fingerprints == other.fingerprints or is_new_version) and is_there


def _move_results(output: Path, earlier: Sequence[Place], places: Sequence[Place]) -> None:
    """Into their subfolders, when a second band or a second field has come."""
    now = {(place.field, place.band): place for place in places}
    joints = {}
    for old in earlier:
        new = now[old.field, old.band]
        _move(output / old.folder, output / new.folder, output)
        if old.folder != old.field_folder:
            joints[output / old.field_folder] = output / new.field_folder
    for source, target in joints.items():
        _move(source, target, output)


def _move(source: Path, target: Path, output: Path) -> None:
    """If it is cut short, the same call finishes it."""
    if source == target:
        return
    state.adopt(source)
    ledger = Ledger(source)
    paths = [path for path in (*ledger.files, source / state.STAMP) if path.exists()]
    for path in paths:
        if (target / path.name).exists():
            raise exists(target / path.name)
    if paths:
        log.info("the result in %s moves to %s", source, target)
        target.mkdir(parents=True, exist_ok=True)
        ledger.hand_over(Ledger(target))
    for path in paths:
        path.rename(target / path.name)
    ledger.remove()
    shutil.rmtree(source / EPOCH_CACHE, ignore_errors=True)
    if source != output:
        with contextlib.suppress(OSError):
            source.rmdir()


def _remove_results(output: Path, folders: set[Path]) -> None:
    """All the files that runs wrote there, and no other."""
    for folder in sorted(folders, reverse=True):
        state.adopt(folder)
        ledger = Ledger(folder)
        for path in (*ledger.files, folder / state.STAMP):
            path.unlink(missing_ok=True)
        ledger.remove()
        shutil.rmtree(folder / EPOCH_CACHE, ignore_errors=True)
        if folder != output:
            with contextlib.suppress(OSError):
                folder.rmdir()
