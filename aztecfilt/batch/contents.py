"""What each file of a download is. That is remembered, so a later run opens only the new ones."""

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from aztecfilt.batch import state
from aztecfilt.io.fitsfiles.reader import Held, natural_order
from aztecfilt.io.outputs import Outputs
from aztecfilt.model.settings import OPTIONS, Settings
from aztecfilt.model.version import __version__

_MEMORY = ".folder.json"
_READING = ("input", "products", "psf")  # the groups of settings that decide how a file is read


@dataclass(frozen=True)
class Sighted:
    """One file. `reason` says why it is no map to run, and `is_fault` whether it was meant as one.

    `options` name the files beside it that it is read with, and `uses` are all that it needs.
    `outline` holds [x, y, z] of a lattice of its observed places: directions on the sky, or
    offsets in radians. `spacing` is the lattice's, and `beam` is in arcsec.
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


def files_in(folder: Path, output: Path | None) -> list[Path]:
    """In all subfolders but hidden ones and the output. A linked folder is entered once."""
    seen, found = {output.resolve()} if output else set(), []
    for root, folders, names in os.walk(folder.absolute(), followlinks=True):
        seen.add(Path(root).resolve())
        own = {Path(root, name).resolve(): name for name in sorted(folders) if name[0] != "."}
        folders[:] = [name for path, name in own.items() if path not in seen]
        seen |= own.keys()
        found += [Path(root, name) for name in names if name[0] != "."]
    return natural_order(found)


class Contents:
    """`files` holds each path's `Sighted`, and `fresh` those that no earlier run has seen so.

    `folders` are those in which the last run had products.
    """

    def __init__(
        self, paths: list[Path], output: Path | None, settings: Settings, held: Held | None
    ) -> None:
        self._output, before = output, _remembered(output)
        reading = {n: getattr(settings, n) for n, o in OPTIONS.items() if o.group in _READING}
        named = [Path(v) for n, v in reading.items() if OPTIONS[n].is_path and isinstance(v, str)]
        self._key = _as_json([__version__, reading, state.sizes(named)])
        self._sizes = _as_json(state.sizes(paths))
        self.folders: list[str] = before.get("folders", [])
        known = before["files"] if before.get("key") == self._key else {}
        self.fresh = {
            p for p in self._sizes if p not in known or before["sizes"][p] != self._sizes[p]
        }
        # A file's meaning may depend on those beside it.
        moved = self.fresh | (known.keys() - self._sizes.keys())
        stale = {Path(path).parent for path in moved}
        again = [path for path in paths if path.parent in stale]
        self.files = {str(p): Sighted(**known[str(p)]) for p in paths if p.parent not in stale}
        if again:
            from aztecfilt.batch.sighting import sight_all

            self.files |= sight_all(again, output, settings, held)
        self.files = {str(path): self.files[str(path)] for path in paths}

    def __iter__(self) -> Iterator[Sighted]:
        return iter(self.files.values())

    def remember(self, folders: Iterable[Path]) -> None:
        assert self._output
        memory = {
            "key": self._key,
            "sizes": self._sizes,
            "files": {path: asdict(each) for path, each in self.files.items()},
            "folders": sorted(os.path.relpath(each, self._output) for each in folders),
        }
        with Outputs([self._output / _MEMORY], [], overwrite=True) as outputs:
            outputs.write(self._output / _MEMORY, json.dumps(memory).encode())


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def _remembered(output: Path | None) -> dict[str, Any]:
    try:
        memory = json.loads((output / _MEMORY).read_bytes()) if output else {}
        for each in memory["files"].values():
            Sighted(**each)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    return memory
