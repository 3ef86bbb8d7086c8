"""Plain arrays in files, which are read a few rows at a time."""

import os
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Realizations, Shape
from aztecfilt.runtime.planes import PastedPlane, PickledAsArray


class OpenFile:
    """It stays open, and so readable even once deleted, as long as any plane needs it."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        weakref.finalize(self, file.close)


@dataclass(frozen=True, eq=False)
class FilePlane(PickledAsArray):
    """Its rows follow each other from the byte `start`."""

    source: OpenFile
    start: int
    shape: Shape
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        box = Box.of(key, self.shape)
        rows = np.empty((box.shape[0], self.shape[1]), self.dtype)
        offset = self.start + box.y0 * self.shape[1] * self.dtype.itemsize
        if rows.size and os.preadv(self.source.file.fileno(), [rows.data], offset) < rows.nbytes:
            raise AztecfiltError(f"{self.source.file.name} was cut short; run the command again")
        return rows[:, box.x0 : box.x1]


@dataclass(frozen=True)
class FileCube:
    """`count` planes in a file, which any process that shares the disk can read.

    They fill the box `place` of a map, which is NaN elsewhere. `checksum` stands for their values.
    """

    path: Path
    count: int
    place: Box
    dtype: np.dtype
    checksum: int

    def __len__(self) -> int:
        return self.count

    def plane(self, index: int) -> FilePlane:
        try:
            source = OpenFile(self.path.open("rb", buffering=0))
        except FileNotFoundError:
            raise _not_shared(self.path.parent) from None
        shape = self.place.shape
        return FilePlane(
            source, index * shape[0] * shape[1] * self.dtype.itemsize, shape, self.dtype
        )

    def planes(self, box: Box) -> Iterator[Floats]:
        return PastedCubes([self]).planes(box)


@dataclass(frozen=True)
class PastedCubes:
    """The realizations of a whole map, from those of its parts."""

    cubes: Sequence[FileCube]

    def __len__(self) -> int:
        return len(self.cubes[0])

    def planes(self, box: Box) -> Iterator[Floats]:
        needed = [cube for cube in self.cubes if all(cube.place.overlap(box).shape)]
        for index in range(len(self)):
            pieces = [(cube.place, cube.plane(index)) for cube in needed or self.cubes[:1]]
            yield PastedPlane(pieces, (box.y1, box.x1), np.nan)[box.slices]


def _not_shared(folder: Path) -> AztecfiltError:
    return AztecfiltError(
        f"a worker cannot see {folder}, through which the noise realizations pass; put -o on a "
        "disk that all the workers share, at the same path"
    )


class _CubeWriter:
    def __init__(self, path: Path, place: Box) -> None:
        self._path = path
        self._place = place
        self._count = 0
        self._checksum = 0
        self._dtype: np.dtype = np.dtype(float)
        path.write_bytes(b"")

    def add(self, plane: Floats) -> None:
        self._dtype = self._dtype if self._count else plane.dtype.newbyteorder("=")
        values = np.ascontiguousarray(plane, self._dtype)
        with self._path.open("ab") as file:
            file.write(values.data)
        self._count += 1
        self._checksum = zlib.crc32(values.data, self._checksum)

    def finished(self) -> FileCube:
        return FileCube(self._path, self._count, self._place, self._dtype, self._checksum)


def in_new_file(planes: Iterable[Floats], place: Box, folder: Path) -> FileCube:
    """It is on the disk when this returns, since a later run may rely on it."""
    try:
        descriptor, name = tempfile.mkstemp(".cube", dir=folder)
    except FileNotFoundError:
        raise _not_shared(folder) from None
    try:
        writer = _CubeWriter(Path(name), place)
        for plane in planes:
            writer.add(plane)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    return writer.finished()


def cut_into_files(
    realizations: Realizations, boxes: Sequence[Box], folder: Path
) -> list[FileCube]:
    """One for each box. Boxes that share their rows are read together, as a file gives them."""
    writers = [_CubeWriter(folder / f"{number}.cube", box) for number, box in enumerate(boxes)]
    for y0, y1 in dict.fromkeys((box.y0, box.y1) for box in boxes):
        row = [n for n, box in enumerate(boxes) if (box.y0, box.y1) == (y0, y1)]
        band = Box(y0, y1, min(boxes[n].x0 for n in row), max(boxes[n].x1 for n in row))
        for plane in realizations.planes(band):
            for number in row:
                writers[number].add(plane[boxes[number].within(band)])
    return [writer.finished() for writer in writers]
