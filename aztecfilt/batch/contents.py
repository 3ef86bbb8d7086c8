"""What each file of a download is. That is remembered, so a later run opens only the new ones."""

import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aztecfilt.batch import state
from aztecfilt.io.fitsfiles.reader import Held, natural_order
from aztecfilt.io.outputs import Outputs
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import OPTIONS, Settings, settings_in
from aztecfilt.model.version import __version__

_MEMORY = ".folder.json"
_READING = ("input", "products", "psf")  # the groups of settings that decide how a file is read


@dataclass(frozen=True)
class Sighted:
    """One file, or one band of it. `reason` says why it is no map to run.

    It `is_fault` if it was meant as a map and cannot be read, and `is_missed` if it may be a map
    whose sources no other shows. `quantity` is empty for the sky's total intensity.

    `options` name the files beside it that it is read with, and `uses` are all that it needs.
    `outline` holds [x, y, z] of a lattice of its observed places: directions on the sky, or
    offsets in radians. `spacing` is the lattice's. `beam` and `pixel_size` are in arcsec.
    """

    path: str
    reason: str = ""
    is_fault: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    uses: list[str] = field(default_factory=list)
    target: str = ""
    band: str = ""
    frequencies: dict[str, float] = field(default_factory=dict)
    beam: float = 0.0
    unit: str = ""
    axes: str = ""
    place_name: str = ""
    outline: list[list[float]] = field(default_factory=list)
    spacing: float = 0.0
    pixels: int = 0
    fingerprints: list[int] = field(default_factory=list)
    is_missed: bool = False
    quantity: str = ""
    pixel_size: float = 0.0

    @cached_property
    def places(self) -> Floats:
        return np.array(self.outline)


def files_in(folder: Path, output: Path | None) -> tuple[list[Path], list[Sighted]]:
    """The files in all subfolders but hidden ones and the output, and any that cannot be listed.

    A linked folder is entered once.
    """
    seen = {output.resolve()} if output else set()
    found = []
    closed = []

    def note(error: OSError) -> None:
        reason = f"cannot read the folder {error.filename}: {error.strerror}; check its permissions"
        closed.append(Sighted(error.filename, reason, is_fault=True))

    for root, folders, names in os.walk(folder.absolute(), onerror=note, followlinks=True):
        seen.add(Path(root).resolve())
        own = {Path(root, name).resolve(): name for name in sorted(folders) if name[0] != "."}
        folders[:] = [name for path, name in own.items() if path not in seen]
        seen |= own.keys()
        found += [Path(root, name) for name in names if name[0] != "."]
    return natural_order(found), closed


class Contents:
    """`files` holds what each path is, and `fresh` the paths that no earlier run has seen so.

    `before` is all that the last run has remembered.
    """

    def __init__(
        self, paths: list[Path], output: Path | None, settings: Settings, held: Held | None
    ) -> None:
        self._output = output
        self.before = before = _remembered(output)
        reading = {name: getattr(settings, name) for name in settings_in(_READING)}
        named = [Path(v) for n, v in reading.items() if OPTIONS[n].is_path and isinstance(v, str)]
        self._key = _as_json([__version__, reading, state.signatures(named)])
        self._signatures = _as_json(state.signatures(paths))
        known = before.get("sighted", {}) if before.get("key") == self._key else {}
        self.fresh = {
            path
            for path, signature in self._signatures.items()
            if path not in known or before["sizes"][path] != signature
        }
        # The cause of a fault may have gone, though the file is the same.
        faulty = {path for path, bands in known.items() if any(each["is_fault"] for each in bands)}
        # A file's meaning may depend on those beside it.
        moved = self.fresh | faulty | (known.keys() - self._signatures.keys())
        stale = {Path(path).parent for path in moved}
        files = {
            str(path): [Sighted(**each) for each in known[str(path)]]
            for path in paths
            if path.parent not in stale
        }
        if again := [path for path in paths if path.parent in stale]:
            from aztecfilt.batch.sighting import sight_all

            files |= sight_all(again, output, settings, held)
        self.files = {str(path): files[str(path)] for path in paths}

    def __iter__(self) -> Iterator[Sighted]:
        return (each for bands in self.files.values() for each in bands)

    def remember(self, more: dict[str, Any]) -> None:
        assert self._output
        sighted = {path: list(map(asdict, bands)) for path, bands in self.files.items()}
        memory = {"key": self._key, "sizes": self._signatures, "sighted": sighted, **more}
        if _as_json(memory) != self.before:
            with Outputs([self._output / _MEMORY], [], overwrite=True) as outputs:
                outputs.write(self._output / _MEMORY, json.dumps(memory).encode())


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def _remembered(output: Path | None) -> dict[str, Any]:
    try:
        memory = json.loads((output / _MEMORY).read_bytes()) if output else {}
        for bands in memory.get("sighted", {}).values():
            for each in bands:
                Sighted(**each)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    return memory
