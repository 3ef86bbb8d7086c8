"""The table BRIGHT, in which one stage passes the map's bright sources on to the next."""

import numpy as np
from astropy.table import Table

from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.model.records import BrightSources

_EXTENT = ("xx", "xy", "yy")


def write_bright(writer: FitsWriter, bright: BrightSources | None, suffix: str = "") -> None:
    if bright is None:
        return
    columns = [
        column("x", bright.x, "pixel", "column, counted from 0"),
        column("y", bright.y, "pixel", "row, counted from 0"),
        column("amplitude", bright.amplitude, "", "in the map's unit"),
        *(
            column(name, values, "pixel2", "its own covariance; 0 for a point")
            for name, values in zip(_EXTENT, bright.extent.T, strict=True)
        ),
    ]
    cards = {
        "ZEROLEV": (bright.level, "level under them, in the map's unit"),
        "MAPCRC": (bright.fingerprint, "CRC-32 of the pixels that they were fitted to"),
    }
    writer.table(f"BRIGHT{suffix}", Table(columns), cards)


def bright_in(file: FitsFile, suffix: str = "") -> BrightSources | None:
    """The bright sources, or None. An older release's PSD from realizations has no such table."""
    for hdu in file.named(f"BRIGHT{suffix}"):
        level = hdu.cards.number("ZEROLEV")
        fingerprint = hdu.cards.number("MAPCRC")
        if level is not None and fingerprint is not None:
            columns = hdu.columns()
            x, y, amplitude = (columns[name].astype(float) for name in ("x", "y", "amplitude"))
            extent = np.column_stack([columns.get(name, 0 * x) for name in _EXTENT]).astype(float)
            return BrightSources(x, y, amplitude, extent, level, int(fingerprint))
    return None
