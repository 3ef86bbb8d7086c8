"""Where a season's records wait, so that memory does not grow with the number of its maps."""

import contextlib
import functools
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self, TypeVar

from aztecfilt.runtime.journal import Journal, digest_of, pixel_bytes
from aztecfilt.runtime.workspace import Workspace

R = TypeVar("R")

# A few ordinary maps stay in memory, so that a notebook needs no disk for them.
_MOST_BYTES_IN_MEMORY = 150_000_000
_MEMORY_SHARE = 1 / 10


class Shelf:
    """The `Pixels` in a record come back as planes that may be on disk.

    With a `lasting` journal, what was `made` is still there for the next run.
    """

    def __init__(self, workspace: Workspace, lasting: Journal | None = None) -> None:
        self._passing = workspace.journal
        self._lasting = lasting
        self._room = min(_MOST_BYTES_IN_MEMORY, _MEMORY_SHARE * workspace.memory)
        self._used: set[bytes] = set()

    @classmethod
    @contextlib.contextmanager
    def in_folder(cls, place: Path, workspace: Workspace) -> Iterator[Self]:
        """After a run that ends well, the folder need keep only what that run has asked for."""
        lasting = Journal(place)
        shelf = cls(workspace, lasting)
        try:
            yield shelf
            lasting.keep_only(shelf._used)
        finally:
            if lasting.folder != place.absolute():
                # Another user's records are not loaded, and a temporary folder has stood in.
                shutil.rmtree(lasting.folder, ignore_errors=True)

    def put_aside(self, record: R) -> R:
        """Until the run ends."""
        self._room -= pixel_bytes(record)
        if self._room > 0:
            return record
        name = os.urandom(hashlib.sha256().digest_size)
        self._passing.add(name, record)
        stored: R = self._passing[name]
        return stored

    def made(self, recipe: object, make: Callable[[], R]) -> R:
        """What `make` gives. The `recipe` must hold all that this depends on."""
        if not self._lasting:
            return self.put_aside(make())
        digest = digest_of((_program(), recipe))
        if not self._lasting.holds(digest):
            self._lasting.add(digest, make())
        self._used.add(digest)
        stored: R = self._lasting[digest]
        return stored


@functools.cache
def _program() -> bytes:
    """A digest of our own code. Records of any other may differ, even under one version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
