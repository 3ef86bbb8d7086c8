"""The bytes of input files, as streams that astropy can read without holding a file open."""

import bz2
import contextlib
import gzip
import lzma
import mmap
import os
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.outputs import Content, write_at
from aztecfilt.model.errors import AztecfiltError

# A memory map saves memory but holds a file descriptor, so only large files get one.
_LEAST_MAPPED_BYTES = 32 << 20


@dataclass
class ByteRange:
    """`length` bytes from `start` of a `store`, with a file's read, seek and tell.

    A path is opened for each read, so that thousands of realizations need no descriptors.
    """

    store: "Path | Spool | Content"
    start: int
    length: int
    position: int = 0

    def part(self, start: int, length: int) -> "ByteRange":
        return replace(self, start=self.start + start, length=length, position=0)

    def read(self, size: int = -1) -> bytes:
        left = max(self.length - self.position, 0)
        offset = self.start + self.position
        size = left if size < 0 else min(size, left)
        if isinstance(self.store, Spool):
            data = os.pread(self.store.descriptor, size, offset)
        elif isinstance(self.store, Path):
            with self.store.open("rb", buffering=0) as file:
                data = os.pread(file.fileno(), size, offset)
        else:
            data = self.store[offset : offset + size]
        self.position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> None:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.length}
        self.position = offset + origins[whence]

    def tell(self) -> int:
        return self.position


class _MappedFile(mmap.mmap):
    """A memory map that is pickled as its bytes, so that it can be sent to another process."""

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        return bytes, (self[:],)


def content_of(path: Path) -> Content:
    """A file's bytes, which stay as they are if it is removed, or replaced by another run's."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size < _LEAST_MAPPED_BYTES:
            return file.read()
        return _MappedFile(file.fileno(), 0, access=mmap.ACCESS_READ)


class Spool:
    """One temporary file for all the inputs that had to be decompressed.

    It has no name, so the system removes it even if the process is killed.
    """

    def __init__(self) -> None:
        self._size = 0

    @cached_property
    def descriptor(self) -> int:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file.fileno()

    def check_room(self, length: int, path: Path) -> None:
        if self._size + length > limits.MOST_DECOMPRESSED_BYTES:
            raise AztecfiltError(
                f"{path} would decompress to over the limit of "
                f"{limits.MOST_DECOMPRESSED_BYTES / 1e9:g} GB; if it is sound, decompress it first"
            )

    def add(self, stream: IO[bytes], path: Path) -> ByteRange:
        start = self._size
        while chunk := stream.read(1 << 22):
            self.check_room(len(chunk), path)
            try:
                write_at(self.descriptor, chunk, self._size)
            except OSError as error:
                raise AztecfiltError(
                    f"cannot decompress {path} into the temporary folder: {error.strerror}; "
                    "set TMPDIR to a folder with room, or decompress it first"
                ) from None
            self._size += len(chunk)
        return ByteRange(self, start, self._size - start)


@contextlib.contextmanager
def _only_member(path: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        # macOS adds a hidden file of its own for each member.
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise AztecfiltError(f"{path} holds {len(names)} files; unpack it, and give the map")
        with archive.open(names[0]) as member:
            yield member


# Keyed by a file's first two bytes. astropy reads these formats too, but seeks in them too slowly.
DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
    b"PK": _only_member,
}
