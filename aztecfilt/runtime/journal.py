"""The results of finished sectors, kept on disk so that a run that is killed can go on from there.

Each is filed under a digest of all that went into it, so one that no longer applies is never found.
"""

import contextlib
import dataclasses
import hashlib
import io
import os
import pickle
import shutil
import stat
import struct
import tempfile
import zlib
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aztecfilt.model.errors import WorkerLostError
from aztecfilt.model.version import __version__
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.stored_arrays import FilePlane, OpenFile

# An entry is this head, then its planes' pixels, and then the pickle of the rest. The head has the
# digest, the lengths of those two parts, and their CRC-32.
_HEAD = struct.Struct("<32sQQI")
_CHECKED_BYTES = 1 << 24  # at a time
_OWNER_ONLY = 0o700


class _Digester(pickle.Pickler):
    """Equal values give equal bytes, whatever they have cached and whichever objects they share."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        super().__init__(self, pickle.HIGHEST_PROTOCOL)
        self.fast = True

    def write(self, data: Any) -> None:
        self.hash.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) or not dataclasses.is_dataclass(value):
            return NotImplemented
        return type(value), tuple(getattr(value, each.name) for each in dataclasses.fields(value))


def digest_of(job: object) -> bytes:
    digester = _Digester()
    digester.dump((__version__, job))
    return digester.hash.digest()


class _PlanesApart(pickle.Pickler):
    """Gathers the `planes` of all `Pixels`, and pickles only where each will lie."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.planes: list[memoryview] = []

    def persistent_id(self, value: object) -> object:
        if not isinstance(value, Pixels):
            return None
        offset = sum(each.nbytes for each in self.planes)
        self.planes.append(np.ascontiguousarray(read(value)).data)
        return offset, value.shape, value.dtype.str


def pixel_bytes(result: object) -> int:
    """The size of all the `Pixels` in it."""
    pickler = _PlanesApart(io.BytesIO())
    pickler.dump(result)
    return sum(each.nbytes for each in pickler.planes)


class Journal:
    """Its files lie in the folder `place`, or with none, in a temporary one. Both are made late.

    A result's `Pixels` stay on disk, and come back as planes that are read from there.
    """

    def __init__(self, place: Path | None) -> None:
        self._place = place
        self._starts: dict[bytes, int] = {}

    @cached_property
    def folder(self) -> Path:
        if self._place:
            self._place.mkdir(_OWNER_ONLY, exist_ok=True)
            found = self._place.lstat()
            # Loading a pickle runs code, so none is loaded that another user could have written.
            is_private = found.st_uid == os.geteuid() and not found.st_mode & 0o022
            if stat.S_ISDIR(found.st_mode) and is_private:
                return self._place.absolute()
        return Path(tempfile.mkdtemp(dir=self._place and self._place.parent)).absolute()

    @cached_property
    def _source(self) -> OpenFile:
        source = OpenFile((self.folder / "journal").open("a+b"))
        file = source.file
        end = file.seek(0, os.SEEK_END)
        start = file.seek(0)
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            digest, plane_bytes, pickle_bytes, _ = _HEAD.unpack(head)
            if file.tell() + plane_bytes + pickle_bytes > end:
                break
            self._starts[digest] = start
            start = file.seek(plane_bytes + pickle_bytes, os.SEEK_CUR)
        # The last entry of a killed run may be unfinished.
        file.truncate(start)
        return source

    def holds(self, digest: bytes) -> bool:
        """Whether it has that result, and undamaged."""
        file = self._source.file
        if digest not in self._starts:
            return False
        plane_bytes, pickle_bytes, expected = self._head(digest)
        length = plane_bytes + pickle_bytes
        checksum = 0
        for done in range(0, length, _CHECKED_BYTES):
            checksum = zlib.crc32(file.read(min(_CHECKED_BYTES, length - done)), checksum)
        return checksum == expected

    def _head(self, digest: bytes) -> tuple[int, ...]:
        self._source.file.seek(self._starts[digest])
        return _HEAD.unpack(self._source.file.read(_HEAD.size))[1:]

    def add(self, digest: bytes, result: object) -> None:
        rest = io.BytesIO()
        pickler = _PlanesApart(rest)
        pickler.dump(result)
        planes = pickler.planes
        checksum = 0
        for part in (*planes, rest.getbuffer()):
            checksum = zlib.crc32(part, checksum)
        file = self._source.file
        self._starts[digest] = file.seek(0, os.SEEK_END)
        head = _HEAD.pack(digest, sum(each.nbytes for each in planes), rest.tell(), checksum)
        file.writelines([head, *planes, rest.getbuffer()])
        file.flush()

    def __getitem__(self, digest: bytes) -> Any:
        source = self._source
        plane_bytes, pickle_bytes, _ = self._head(digest)
        start = source.file.tell()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, plane: Any) -> FilePlane:
                offset, shape, dtype = plane
                return FilePlane(source, start + offset, shape, np.dtype(dtype))

        source.file.seek(start + plane_bytes)
        return Unpickler(io.BytesIO(source.file.read(pickle_bytes))).load()

    def keep_only(self, digests: Collection[bytes]) -> None:
        """Drop all other entries, once they take more room than these. No plane may be in use."""
        file = self._source.file
        lengths = {digest: _HEAD.size + sum(self._head(digest)[:2]) for digest in digests}
        if 2 * sum(lengths.values()) > file.seek(0, os.SEEK_END):
            return
        shorter = self.folder / "journal.new"
        with shorter.open("wb") as target:
            for digest, length in lengths.items():
                file.seek(self._starts[digest])
                for done in range(0, length, _CHECKED_BYTES):
                    target.write(file.read(min(_CHECKED_BYTES, length - done)))
        shorter.replace(self.folder / "journal")
        self._starts = {}
        del self._source

    def remove(self) -> None:
        """With whatever an earlier run has left in the same place."""
        for folder in (self._place, vars(self).get("folder")):
            if folder:
                shutil.rmtree(folder, ignore_errors=True)

    @contextlib.contextmanager
    def until_done(self) -> Iterator[None]:
        """It is kept only after an end that the same command could get past."""
        try:
            yield
        except WorkerLostError:
            raise
        except Exception:
            self.remove()
            raise
        self.remove()
