"""Finding the HDUs of a FITS file from its headers, before any pixel is read."""

import functools
import glob
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits

from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.hdus import Hdu, reporting_corruption, truncated
from aztecfilt.io.fitsfiles.netcdf import netcdf_as_fits
from aztecfilt.io.fitsfiles.storage import DECOMPRESSORS, ByteRange, Spool
from aztecfilt.io.outputs import Content
from aztecfilt.model.errors import AztecfiltError

Held = Mapping[Path, Content]  # files that are in memory, by the paths that they stand for

_START_BYTES = 512  # enough to tell a file's format, since a tar archive's mark is at byte 257
_SELECTOR = re.compile(r"(.+)\[([^\[\]]+)\]", re.DOTALL)


@dataclass(frozen=True, eq=False)
class FitsFile:
    path: Path
    hdus: list[Hdu]

    @functools.cached_property
    def images(self) -> list[Hdu]:
        return [hdu for hdu in self.hdus if hdu.is_image]

    @property
    def primary(self) -> Cards:
        return self.hdus[0].cards

    def text(self, keyword: str) -> str:
        """A card's text, from the primary header or else from the first image's."""
        if text := self.primary.text(keyword):
            return text
        return self.images[0].cards.text(keyword) if self.images else ""

    def named(self, pattern: str) -> list[Hdu]:
        """The HDUs with data whose whole name matches, in any case."""
        found = (hdu for hdu in self.hdus if re.fullmatch(pattern, hdu.name, re.IGNORECASE))
        return [hdu for hdu in found if hdu.is_image or hdu.is_table]

    def select(self, selector: str) -> list[Hdu]:
        """The HDUs that a number, a name or ``NAME,VERSION`` selects."""
        name, _, version = (part.strip() for part in selector.partition(","))
        if name.isdecimal():
            found = self.hdus[int(name) : int(name) + 1]
        elif name.upper() == "PRIMARY":
            found = self.hdus[:1]
        else:
            found = [hdu for hdu in self.hdus if hdu.name.upper() == name.upper()]
        if version:
            found = [hdu for hdu in found if (hdu.cards.text("EXTVER") or "1") == version]
        if not found:
            raise AztecfiltError(
                f"{self.path} has no HDU [{selector}]; pick one of {listing(self.hdus)}"
            )
        return found


def listing(hdus: list[Hdu]) -> str:
    names = [f"[{hdu.index}] {hdu.name}".strip() for hdu in hdus[:12]]
    return ", ".join(names) + (f" and {len(hdus) - 12} more" if len(hdus) > 12 else "")


def split_selector(argument: str) -> tuple[str, str | None]:
    """Split ``map.fits[WEIGHT]`` into a path and a selector, unless a file has that name."""
    argument = argument if os.path.lexists(argument) else os.path.expanduser(argument)
    match = None if os.path.lexists(argument) else _SELECTOR.fullmatch(argument)
    return (match[1], match[2]) if match else (argument, None)


def expand(pattern: str) -> list[Path]:
    """The files that a path or a glob names, in natural order."""
    if os.path.lexists(pattern) or not any(sign in pattern for sign in "*?["):
        return [Path(pattern)]
    # Brackets are more often part of a folder's name than of a pattern.
    folder, name = os.path.split(pattern)
    for attempt in (pattern.replace("[", "[[]"), os.path.join(glob.escape(folder), name), pattern):
        if found := glob.glob(attempt):
            return natural_order([Path(name) for name in found])
    raise AztecfiltError(f"no file matches {pattern}; check the pattern and the current folder")


def matching_maps(pattern: str) -> list[str]:
    """The maps that a path or a glob names, each with any [HDU] that it gave."""
    path, selector = split_selector(pattern)
    return [f"{found}[{selector}]" if selector else str(found) for found in expand(path)]


def natural_order(paths: list[Path]) -> list[Path]:
    """The paths sorted with their numbers by value, so that 2 comes before 10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


class Reader:
    """Opens the files of one command, each once, and remembers them so that none is overwritten.

    A file that is `held` is read from memory, and need not be on any disk.
    """

    def __init__(self, held: Held | None = None) -> None:
        self.held = dict(held or {})
        self._files: dict[Path, FitsFile] = {}
        self._others: list[Path] = []
        self._spool = Spool()

    @property
    def paths(self) -> list[Path]:
        return [*self._files, *self._others]

    def note(self, path: Path) -> None:
        """Count a file that is not FITS among the inputs."""
        self._others.append(path)

    def open(self, path: str | Path) -> FitsFile:
        path = Path(path)
        if path not in self._files:
            with reporting_corruption(path):
                self._files[path] = FitsFile(path, _scan(path, self._bytes_of(path)))
        return self._files[path]

    def _bytes_of(self, path: Path) -> ByteRange:
        if (content := self.held.get(path)) is not None:
            _check_start(path, content[:_START_BYTES])
            return ByteRange(content, 0, len(content))
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise AztecfiltError(f"{path} is {kind}; give the path of a FITS file")
        whole = ByteRange(path, 0, path.stat().st_size)
        decompress = DECOMPRESSORS.get(whole.part(0, 2).read())
        with decompress(path) if decompress else path.open("rb") as stream:
            start = stream.read(_START_BYTES)
            stream.seek(0)
            if start.startswith((b"CDF\x01", b"CDF\x02")):
                return self._spool.add(netcdf_as_fits(path, stream), path)
            _check_start(path, start)
            if decompress is None:
                return whole
            self._spool.check_room(fits.Header.fromfile(stream).data_size, path)
            stream.seek(0)
            return self._spool.add(stream, path)


def _check_start(path: Path, start: bytes) -> None:
    if start[257:262] == b"ustar":
        raise AztecfiltError(f"{path} is a tar archive; unpack it with `tar xf`, and give the map")
    if start.startswith(b"\x89HDF"):
        raise AztecfiltError(
            f"{path} is HDF5 or netCDF-4; convert it to FITS, or an AzTEC map to classic netCDF"
        )
    if not start.startswith(b"SIMPLE"):
        cause = "is not a FITS file" if start else "is empty"
        raise AztecfiltError(f"{path} {cause}; check the path, or fetch the file again")


def _scan(path: Path, whole: ByteRange) -> list[Hdu]:
    """The file's HDUs, from their headers alone. Each is checked to fit in the file."""
    found: list[Hdu] = []
    start = 0
    while start < whole.length:
        mark = whole.part(start, min(8, whole.length - start)).read()
        if found and not b"XTENSION".startswith(mark):
            break  # The standard allows other records after the last HDU.
        # astropy would read all of a file in search of a missing END.
        head = whole.part(start, min(whole.length - start, limits.MOST_HEADER_BYTES))
        try:
            hdu = fits.open(head, ignore_missing_simple=True)[0]
        except (OSError, IndexError):
            if start + head.length == whole.length:
                raise truncated(path) from None
            raise
        if not hasattr(hdu, "fileinfo") or hdu.header.get("BITPIX") not in fits.BITPIX2DTYPE:
            raise AztecfiltError(
                f"{path}[{len(found)}] is corrupt: its SIMPLE, BITPIX or NAXIS card is unusable; "
                "fetch it again"
            )
        cards = Cards(hdu.header)
        # Reading this card mends it if it lacks its quotes, which astropy is about to need.
        cards.card("EXTNAME")
        place = hdu.fileinfo()
        is_table = isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
        shape = hdu.shape if hdu.is_image and all(hdu.shape) else ()
        _check_size(f"{path}[{len(found)}]", shape)
        length = place["datLoc"] + place["datSpan"]
        # Some writers leave out the last block's padding.
        needed = length if isinstance(hdu, fits.CompImageHDU) else place["datLoc"] + hdu.size
        if start + needed > whole.length:
            raise truncated(path)
        stream = whole.part(start, min(length, whole.length - start))
        found.append(Hdu(path, len(found), cards, shape, is_table and not shape, stream))
        start += length
    return found


def _check_size(label: str, shape: tuple[int, ...]) -> None:
    if min(shape, default=0) < 0:
        raise AztecfiltError(f"{label} is corrupt: an axis has a negative length; fetch it again")
    if math.prod(shape[-2:]) > limits.MOST_PIXELS:
        size = "×".join(map(str, reversed(shape[-2:])))
        raise AztecfiltError(
            f"{label} claims {size} pixels, over the limit of "
            f"{limits.MOST_PIXELS:,}; if the header is right, cut the map into parts"
        )
    if math.prod(shape[:-2]) > limits.MOST_REALIZATIONS:
        raise AztecfiltError(
            f"{label} claims {math.prod(shape[:-2]):,} planes, over the limit of "
            f"{limits.MOST_REALIZATIONS:,} realizations; a few hundred are plenty"
        )
