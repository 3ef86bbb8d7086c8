"""Text files as editors and spreadsheets save them."""

import codecs
import logging
import re
from pathlib import Path

from aztecfilt.model.errors import AztecfiltError

log = logging.getLogger(__name__)

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _legacy(byte: re.Match[str]) -> str:
    return byte[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends and no byte-order mark."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise AztecfiltError(f"cannot read {path}: {error.strerror}; check the path") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or 0 in raw:
            raise AztecfiltError(f"{path} is not readable text; save it as UTF-8") from None
        line = raw.count(b"\n", 0, error.start) + 1
        log.warning(
            "%s is not UTF-8 (line %d), so such bytes are read as Windows-1252; save it as UTF-8 "
            "if accents come out wrong",
            path,
            line,
        )
        text = re.sub("[\udc80-\udcff]", _legacy, raw.decode(errors="surrogateescape"))
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_fits_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b", b"PK\x03\x04"))
    except OSError:
        return False
