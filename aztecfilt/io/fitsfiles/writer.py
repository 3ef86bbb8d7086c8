"""Writing a FITS file HDU by HDU, and an image piece by piece, so that memory stays flat."""

import functools
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from aztecfilt.io.outputs import Sink, write_at
from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.runtime.planes import strips

# Keyword: value, or (value, comment). A value of None leaves the card out.
Header = Mapping[str, object]
Postponed = list[Callable[[], None]]
_Pieces = Iterable[tuple[int, Box, Floats]]
_BLOCK = 2880  # bytes in a FITS block
_MODULUS = 2**32 - 1  # FITS checksums are ones' complement sums, which are sums modulo this.
_NO_CHECKSUM = "0" * 16  # what the CHECKSUM card holds while the sum is computed
_SMALL_TABLE_BYTES = 1 << 18  # The encoding of a smaller table is cached.


def ascii_text(text: str) -> str:
    """FITS allows only printable ASCII. The rest is percent-encoded, as in a URL."""
    return re.sub(r"[^ -~]+", lambda run: quote(run[0], errors="surrogateescape"), text)


@functools.lru_cache(maxsize=4096, typed=True)
def _card(keyword: str, value: Any, comment: str) -> str:
    """One card's text. It is cached, since products repeat most cards and astropy is slow."""
    text = ascii_text(value) if isinstance(value, str) else value
    # A comment that does not fit its card is cut short, which needs no warning.
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        return fits.Card(keyword, text, ascii_text(comment)).image


def _cards(structure: Iterable[tuple[str, Any, str]], cards: Header) -> str:
    """A header's text: the cards of its `structure`, and then those of `cards` that have values."""
    images = {keyword: _card(keyword, value, comment) for keyword, value, comment in structure}
    for keyword, entry in cards.items():
        value, comment = entry if isinstance(entry, tuple) else (entry, "")
        value = value.item() if isinstance(value, np.generic) else value
        if value is not None and not (isinstance(value, float) and not math.isfinite(value)):
            images[keyword] = _card(keyword, value, comment)
    if any(len(image) > fits.Card.length for image in images.values()):
        images["LONGSTRN"] = _card("LONGSTRN", "OGIP 1.0", "long strings continue on further cards")
    return "".join(images.values())


@functools.lru_cache(maxsize=64)
def _image_structure(name: str, shape: tuple[int, ...], dtype: np.dtype) -> list[Any]:
    empty = np.broadcast_to(np.zeros((), dtype), shape)
    hdu = fits.ImageHDU(empty, name=name) if name else fits.PrimaryHDU()
    return list(map(tuple, hdu.header.cards))


def _table_hdu(name: str, dtype: np.dtype, rows: bytes) -> tuple[list[Any], bytes]:
    """The cards of a table's structure, and its data as they are stored."""
    hdu = fits.BinTableHDU(np.frombuffer(rows, dtype).copy(), name=name)
    stream = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(stream, "ignore")
    data = stream.getvalue()[_BLOCK + len(hdu.header.tostring()) :]
    return list(map(tuple, hdu.header.cards)), data


# Each product repeats the last one's spectrum and bright sources.
_small_table_hdu = functools.lru_cache(maxsize=8)(_table_hdu)


def _sum_of(content: bytes | memoryview) -> int:
    return int(np.frombuffer(content, ">u4").sum(dtype=np.uint64))


def _with_sums(cards: str, datasum: int, checksum: str = _NO_CHECKSUM) -> bytes:
    sums = fits.Card("CHECKSUM", checksum).image + fits.Card("DATASUM", str(datasum)).image
    text = cards + sums + "END"
    return (text + " " * (-len(text) % _BLOCK)).encode()


@functools.lru_cache(maxsize=32)
def _checksummed(cards: str, datasum: int) -> bytes:
    """The header with its checksums.

    astropy has no public way to encode a checksum, so it is given a one-word HDU with the same sum.
    """
    if datasum:
        datasum = (datasum - 1) % _MODULUS + 1
    word = np.zeros(1, ">u4")
    stand_in = fits.ImageHDU(word.view(">i4"))
    stand_in.header["CHECKSUM"] = _NO_CHECKSUM, "as it will be"
    ours = _sum_of(_with_sums(cards, datasum))
    theirs = _sum_of(stand_in.header.tostring().encode())
    word[0] = (ours + datasum - theirs) % _MODULUS
    stand_in.add_checksum("as it will be", override_datasum=True)
    return _with_sums(cards, datasum, stand_in.header["CHECKSUM"])


class FitsWriter:
    """Appends HDUs to an open, empty file.

    If the list `later` is given, only the space for an image is reserved. The work of filling it is
    added to that list, and the file is complete once all of that has been done.
    """

    def __init__(self, descriptor: Sink, primary: Header, later: Postponed | None = None) -> None:
        self._descriptor = descriptor
        self._end = 0
        self._later = later
        self._append(_checksummed(_cards(_image_structure("", (), np.dtype("u1")), primary), 0))

    def _append(self, content: bytes) -> None:
        write_at(self._descriptor, content, self._end)
        self._end += len(content)

    def image(self, name: str, plane: Plane, cards: Header, at_once: bool = False) -> None:
        """An image that is written `at_once` need not be kept in memory until later."""
        pieces = ((0, box, plane[box.slices]) for box in strips(plane.shape))
        fill = self._reserved(name, plane.shape, plane.dtype, pieces, cards)
        if self._later is None or at_once:
            fill()
        else:
            self._later.append(fill)

    def cube(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype, pieces: _Pieces, cards: Header
    ) -> None:
        """`pieces` are (plane, box, values), in any order, covering each pixel once."""
        self._reserved(name, shape, dtype, pieces, cards)()

    def _reserved(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype, pieces: _Pieces, cards: Header
    ) -> Callable[[], None]:
        """Append an image with no values yet, and return the function that writes them.

        astropy's StreamingHDU takes pixels only in order, and writes no checksum. So astropy makes
        the cards and the checksum, and each piece is written straight to its place.
        """
        stored = dtype.newbyteorder(">")
        height, width = shape[-2:]
        header = _cards(_image_structure(name, tuple(shape), stored), cards)
        place = self._end
        self._append(_with_sums(header, 0))
        start = self._end
        self._end += math.prod(shape) * stored.itemsize
        self._append(bytes(-self._end % _BLOCK))

        def fill() -> None:
            datasum = 0
            for index, box, values in pieces:
                values = values.astype(stored, order="C")
                datasum += _sum_of(values.data)
                first = (index * height + box.y0) * width + box.x0
                # A piece of whole rows is contiguous in the file. Any other goes row by row.
                runs = [values] if box.shape[1] == width else values
                for row, run in enumerate(runs):
                    write_at(self._descriptor, run, start + (first + row * width) * stored.itemsize)
            write_at(self._descriptor, _checksummed(header, datasum), place)

        return fill

    def table(self, name: str, table: Table, cards: Header) -> None:
        stored = {ascii_text(key): _storable(values.data) for key, values in table.columns.items()}
        rows = np.empty(len(table), [(key, v.dtype, v.shape[1:]) for key, v in stored.items()])
        for key, values in stored.items():
            rows[key] = values
        encode = _small_table_hdu if rows.nbytes < _SMALL_TABLE_BYTES else _table_hdu
        structure, data = encode(name, rows.dtype, rows.tobytes())
        column_cards: dict[str, object] = {}
        for number, (key, each) in enumerate(zip(stored, table.itercols(), strict=True), 1):
            column_cards[f"TTYPE{number}"] = key, each.description or ""
            column_cards[f"TUNIT{number}"] = fits_spelling(each.unit) or None
        header = _cards(structure, {**column_cards, **cards})
        self._append(_checksummed(header, _sum_of(data)) + data)


def _storable(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind not in "bfiu":
        return np.array([ascii_text(str(value)) or " " for value in values], "S")
    # astropy would write signed bytes as booleans, and cannot write half precision.
    wider = {"i1": np.int16, "f2": np.float32}
    return values.astype(wider.get(values.dtype.str[1:], values.dtype))


def fits_spelling(unit: u.UnitBase | None) -> str:
    """A unit as FITS spells it, or "" if FITS cannot express it."""
    try:
        spelled = "" if unit is None else u.Unit(str(unit)).to_string("fits")
    except ValueError:
        return ""
    return re.sub("pix(?!el)", "pixel", spelled)
