"""The record by which an unattended run knows the files that it wrote, and may replace."""

import contextlib
import functools
import hashlib
import json
import os
import stat
from collections.abc import Mapping
from pathlib import Path

_NAME = ".aztecfilt-written"
# A run that is killed while it publishes leaves the old version of a file, or the new one.
_VERSIONS_KEPT = 4

# A file's size, mtime, ctime and inode. No program can set the ctime back, so no change escapes.
Signature = tuple[int, ...]


def signature_of(path: str | Path) -> Signature | None:
    """None if there is no such regular file."""
    with contextlib.suppress(OSError):
        if stat.S_ISREG((found := os.stat(path)).st_mode):
            return found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino
    return None


def digest_of(path: str | Path) -> str | None:
    """None if the file cannot be read."""
    try:
        return _digest(os.fspath(path), signature) if (signature := signature_of(path)) else None
    except OSError:
        return None


@functools.lru_cache(maxsize=64)
def _digest(path: str, signature: Signature) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Ledger:
    """The digests of the last few versions of each file that was written in one folder."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _NAME
        self._digests: dict[str, list[str]] = {}
        # Without its record, every file counts as the user's.
        with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
            stored = json.loads(self._path.read_bytes())
            self._digests = {Path(name).name: list(each) for name, each in stored.items()}

    @property
    def exists(self) -> bool:
        return bool(self._digests)

    @property
    def files(self) -> list[Path]:
        """Those that are still there, changed or not."""
        paths = (self._path.with_name(name) for name in self._digests)
        return [path for path in paths if path.is_file()]

    def has_written(self, path: Path) -> bool:
        return path.name in self._digests

    def vouches_for(self, path: Path) -> bool:
        """Whether the file is as a run has left it."""
        return self.has_written(path) and digest_of(path) in self._digests[path.name]

    def latest(self, path: Path) -> str:
        return self._digests[path.name][-1]

    def add(self, digests: Mapping[str, str | None]) -> None:
        """Call this before the files appear, so that a kill leaves none that it does not know."""
        for name, digest in digests.items():
            if digest:
                older = [each for each in self._digests.get(name, []) if each != digest]
                self._digests[name] = [*older, digest][-_VERSIONS_KEPT:]
        self._save()

    def hand_over(self, other: "Ledger") -> None:
        """Its files are about to move to the other's folder."""
        other._digests |= self._digests
        other._save()

    def remove(self) -> None:
        self._digests = {}
        self._path.unlink(missing_ok=True)

    def _save(self) -> None:
        part = self._path.with_name(f"{_NAME}.new")
        part.unlink(missing_ok=True)
        with part.open("x") as file:
            json.dump(self._digests, file, indent=1)
        part.replace(self._path)
