"""Reading back a table that we wrote, in any format that keeps its numbers."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from aztecfilt.detection.significance import POSITION_ERROR
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.lists.table_files import read_user_table
from aztecfilt.io.lists.user_tables import long_numbers_as_text
from aztecfilt.io.products.position_digits import format_positions
from aztecfilt.io.products.provenance import History, inherited, readable
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.io.text import is_fits_file
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.settings import nearest

_FORMATS = {
    "snr": ".1f",
    "false_prob|match_radius|var_prob": ".2g",
    ".*_err|var_": ".3g",
    "mjd": ".4f",
    "": ".5g",
}


def read_stored_table(reader: Reader, argument: str) -> tuple[Table, History, str]:
    """The table, the cards that go with it, and the name of its HDU."""
    path, selector = split_selector(argument)
    if Path(path).suffix.lower() in (".tex", ".reg"):
        raise AztecfiltError(f"{path} has lost digits or columns; export the FITS file instead")
    if not is_fits_file(Path(path)):
        given = read_user_table(reader, argument, lambda names: True)
        typed = map(given.typed, given.columns)
        return Table([column(each.name, each.values, each.unit) for each in typed]), {}, "TABLE"
    file = reader.open(path)
    tables = [hdu for hdu in (file.select(selector) if selector else file.hdus) if hdu.is_table]
    if not tables or (not selector and file.primary.text("AZKIND") in ("filtered", "calibrated")):
        raise AztecfiltError(f"{argument} is a map, not a table; pass a catalog")
    hdu = tables[0]
    columns = []
    for number, stored in enumerate(hdu.table().itercols(), 1):
        if (values := plain_values(stored.data)).dtype.kind == "U":
            values = np.array([readable(text.strip()) for text in values], str)
        if values.ndim == 1:
            about = str(readable(hdu.cards.card(f"TTYPE{number}")[1]))
            columns.append(column(stored.name, values, hdu.cards.text(f"TUNIT{number}"), about))
    cards = inherited(file.primary)
    header: History = {
        key: (readable(file.primary.card(key)[0]), file.primary.card(key)[1]) for key in cards
    }
    return Table(columns), header | {"AZKIND": file.primary.text("AZKIND") or None}, hdu.name


def plain_values(values: NDArray[Any]) -> NDArray[Any]:
    """Native numbers or text, with a blank for each that is masked."""
    values = long_numbers_as_text(values)
    blank: Any = {"f": np.nan, "S": b"", "U": "", "O": ""}.get(values.dtype.kind, 0)
    values = np.ma.filled(values, blank)
    return values.astype(str if values.dtype.kind in "SUO" else values.dtype.newbyteorder("="))


def chosen_columns(table: Table, wanted: Sequence[str], name: str) -> list[str]:
    """In any case, each once. With none wanted, all of them."""
    known = {own.lower(): own for own in table.colnames}
    for each in wanted:
        if each.lower() not in known:
            raise UsageError(
                f"{name} has no column {each}; did you mean {nearest(each, table.colnames)}? Its "
                f"columns are {', '.join(table.colnames)}"
            )
    return list(dict.fromkeys(known[each.lower()] for each in wanted)) or table.colnames


def stated_fwhm(table: Table, cards: Mapping[str, Any]) -> float | None:
    """The beam's, in arcsec. A table that has lost its cards shows it only in its errors.

    Those overstate the beam of a confused map, where blends add to them.
    """
    if "BEAMFWHM" in cards:
        return float(cards["BEAMFWHM"])
    if not (len(table) and {"pos_err", "snr"} <= set(table.colnames)):
        return None
    return float(np.nanmedian(np.array(table["pos_err"] * table["snr"]))) / POSITION_ERROR


def read_catalog(path: Path, reader: Reader | None = None) -> Table:
    """With its cards as `meta`, and rounded for people as a new one is."""
    table, cards, _ = read_stored_table(reader or Reader(), str(path))
    table.meta = header_values(cards)
    round_for_people(table, table.meta)
    return table


def round_for_people(table: Table, cards: Mapping[str, Any]) -> None:
    """Give the columns of a table that was read back the formats of a new one."""
    for each in table.itercols():
        if each.dtype.kind == "f":
            each.format = next(form for name, form in _FORMATS.items() if re.match(name, each.name))
    format_positions(table, cards)
