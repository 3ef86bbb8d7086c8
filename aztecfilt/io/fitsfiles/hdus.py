"""The pixels and tables of one HDU, read by astropy on demand."""

import bisect
import contextlib
import functools
import itertools
import math
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.storage import ByteRange
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats
from aztecfilt.runtime.planes import PickledAsArray, strips

# Reads take turns, since a stream has one position and the warning filters are process-wide.
_reading = threading.RLock()


@contextlib.contextmanager
def reporting_corruption(label: object) -> Iterator[None]:
    """Turn the many unrelated errors of astropy's readers and decompressors into ours."""
    try:
        with _reading, warnings.catch_warnings(action="ignore"):
            yield
    except (AztecfiltError, MemoryError):
        raise
    except EOFError:
        raise truncated(label) from None
    except Exception as error:
        if reason := getattr(error, "strerror", None):
            raise AztecfiltError(f"cannot read {label}: {reason}; check the path") from None
        raise AztecfiltError(f"{label} is corrupt ({error}); fetch or make it again") from None


def truncated(label: object) -> AztecfiltError:
    return AztecfiltError(
        f"{label} is truncated: it ends before its headers say it should; "
        "wait for the copy to finish, or fetch it again"
    )


@dataclass(frozen=True, eq=False)
class Hdu:
    """`shape` is the image's, in numpy's order, and is empty for a table or an empty HDU."""

    path: Path
    index: int
    cards: Cards
    shape: tuple[int, ...]
    is_table: bool
    stream: ByteRange

    @functools.cached_property
    def name(self) -> str:
        name = self.cards.text("EXTNAME")
        return "" if name.upper() in ("PRIMARY", "COMPRESSED_IMAGE") else name

    @property
    def label(self) -> str:
        return f"{self.path}[{self.name or self.index}]"

    @property
    def is_image(self) -> bool:
        return len(self.shape) >= 2

    @property
    def plane_count(self) -> int:
        return math.prod(self.shape[:-2])

    def plane(self, index: int = 0) -> "StoredPlane":
        return StoredPlane(self, tuple(map(int, np.unravel_index(index, self.shape[:-2]))))

    def table(self) -> Table:
        with reporting_corruption(self.label):
            return Table.read(_opened(self)[0], unit_parse_strict="silent").copy()

    def columns(self) -> dict[str, Floats]:
        """A table's plain values, by the names of its columns in lower case."""
        with reporting_corruption(self.label):
            rows = _opened(self)[0].data
            return {name.lower(): np.array(rows[name]) for name in rows.names}


# Only a few are kept, since astropy holds on to the heap of a tile-compressed image.
@functools.lru_cache(maxsize=4)
def _opened(hdu: Hdu) -> fits.HDUList:
    stream = hdu.stream.part(0, hdu.stream.length)
    hdus = fits.open(stream, ignore_missing_simple=True)
    in_memory = hdu.is_table or isinstance(hdus[0], fits.CompImageHDU)
    if in_memory and stream.length > limits.MOST_TABLE_BYTES:
        raise AztecfiltError(
            f"{hdu.label} holds over {limits.MOST_TABLE_BYTES / 1e9:g} GB in a table, which "
            "is the limit; if it is a tile-compressed image, run funpack on it first"
        )
    return hdus


class StoredPlane(PickledAsArray):
    """One image plane on disk. Reading gives floats, with NaN for BLANK."""

    def __init__(self, hdu: Hdu, index: tuple[int, ...]) -> None:
        self._hdu = hdu
        self._index = index
        self.shape = hdu.shape[-2:]
        self.dtype = np.dtype(np.float32 if hdu.cards.header["BITPIX"] == -32 else float)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        box = Box.of(key, self.shape)
        values = np.empty(box.shape, self.dtype)
        with reporting_corruption(self._hdu.label):
            section = _opened(self._hdu)[0].section
            # Whole rows are read, since a section reads anything narrower one row at a time.
            for strip in strips((box.shape[0], self.shape[1])):
                rows = section[(*self._index, slice(box.y0 + strip.y0, box.y0 + strip.y1))]
                values[strip.y0 : strip.y1] = rows[:, box.x0 : box.x1]
        return values


class StoredRealizations:
    """The planes of some HDUs, in order, each times its HDU's factor.

    `chosen` lists the planes to use of each HDU. The default is all.
    """

    def __init__(
        self, hdus: list[Hdu], factors: list[float] | None = None, chosen: list[range] | None = None
    ) -> None:
        self._hdus = hdus
        self._factors = factors or [1.0] * len(hdus)
        self._chosen = chosen or [range(hdu.plane_count) for hdu in hdus]
        self._ends = list(itertools.accumulate(map(len, self._chosen)))

    def __len__(self) -> int:
        return self._ends[-1]

    def describe(self, index: int) -> str:
        which = bisect.bisect_right(self._ends, index)
        hdu = self._hdus[which]
        plane = self._chosen[which][index - self._ends[which]] + 1
        return hdu.label if hdu.plane_count == 1 else f"plane {plane} of {hdu.label}"

    def planes(self, box: Box) -> Iterator[Floats]:
        for hdu, factor, chosen in zip(self._hdus, self._factors, self._chosen, strict=True):
            for index in chosen:
                plane = hdu.plane(index)[box.slices]
                yield plane if factor == 1 else plane * factor
