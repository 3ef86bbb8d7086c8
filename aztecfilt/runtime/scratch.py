"""Map-sized images that do not fit in memory."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from aztecfilt.model.images import Box, Floats
from aztecfilt.runtime.planes import PickledAsArray

_MAPPED_BYTES = 8 << 20


class ScratchPlane(PickledAsArray):
    """An image in an unnamed file, which even SIGKILL clears away.

    Only a few rows are mapped at a time, since mapped pages count as the process's memory.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, folder: Path | None) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._row_bytes = shape[1] * self.dtype.itemsize
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.truncate(shape[0] * self._row_bytes)
        if hasattr(os, "posix_fallocate"):
            # A full disk is then an error here, and not a crash on some later write to the mapping.
            os.posix_fallocate(self._file.fileno(), 0, shape[0] * self._row_bytes)

    def _mapped(self, box: Box) -> Iterator[tuple[slice, Floats]]:
        step = max(1, _MAPPED_BYTES // self._row_bytes)
        for start in range(box.y0, box.y1, step):
            count = min(step, box.y1 - start)
            rows = np.memmap(
                self._file, self.dtype, "r+", start * self._row_bytes, (count, self.shape[1])
            )
            yield slice(start - box.y0, start - box.y0 + count), rows[:, box.x0 : box.x1]

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        box = Box.of(key, self.shape)
        values = np.empty(box.shape, self.dtype)
        for rows, stored in self._mapped(box):
            values[rows] = stored
        return values

    def __setitem__(self, key: tuple[slice, slice], values: Floats) -> None:
        for rows, stored in self._mapped(Box.of(key, self.shape)):
            stored[...] = values[rows]
