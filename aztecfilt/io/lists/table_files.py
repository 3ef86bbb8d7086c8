"""Opening a user's table. astropy reads every file that declares its format."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import RadialDifferential, SkyCoord
from astropy.table import Table

from aztecfilt.io.ds9 import corner_cards
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.lists.text_tables import from_text
from aztecfilt.io.lists.user_tables import UserColumn, UserTable, long_numbers_as_text
from aztecfilt.io.text import is_fits_file, read_text
from aztecfilt.model.errors import AztecfiltError

_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX")
# These mark a SkyCoord's motion, whatever its column is called.
_UCDS = {"pmra": "pos.pm;pos.eq.ra", "pmdec": "pos.pm;pos.eq.dec"}
# What shows that a text is in each of astropy's formats.
_TEXT_FORMATS = {
    "ecsv": r"\A# %ECSV",
    "cds": r"(?i)^Byte-by-byte Description",
    "ipac": r"^\|.*\|\s*\n\|\s*(char|double|int|real|float|long)",
    "sextractor": r"\A# +1 +[A-Z_]{2,}\b.*\n# +\d+ +[A-Z_]{2,}",
    "rdb": r"^\d*[NS](\t\d*[NS])+$",
    "latex": r"^\s*\\begin\{tabular\}",
    "aastex": r"^\s*\\begin\{deluxetable",
}


def read_user_table(
    reader: Reader, argument: str, is_header: Callable[[list[str]], bool]
) -> UserTable:
    """`is_header` picks the row of names out of a text file's titles and comments."""
    name, selector = split_selector(argument)
    path = Path(name)
    if is_fits_file(path):
        return _from_fits(reader, argument, path, selector)
    text = read_text(path)
    reader.note(path)
    table = _from_any_text(reader, argument, path, text, is_header)
    return replace(table, cards=table.cards | corner_cards(text))


def _from_any_text(
    reader: Reader, argument: str, path: Path, text: str, is_header: Callable[[list[str]], bool]
) -> UserTable:
    start = text.lstrip()
    if start.startswith("<") and "<VOTABLE" in start[:2000].upper():
        return _through_astropy(argument, lambda: _from_votable(text))
    for form, sign in _TEXT_FORMATS.items():
        if re.search(sign, start, re.MULTILINE):
            lines = start.rstrip("\n").split("\n")
            load = partial(Table.read, lines, format=f"ascii.{form}", guess=False)
            return _through_astropy(argument, load)
    readme = path.with_name("ReadMe")
    if not _is_described(readme, path.name):
        return from_text(argument, text, is_header)
    reader.note(readme)
    load = partial(Table.read, str(path), format="ascii.cds", readme=str(readme))
    return _through_astropy(argument, load)


def _is_described(readme: Path, name: str) -> bool:
    """Whether a CDS ReadMe describes the columns of the file of this name."""
    described = rf"(?im)^Byte-by-byte Description of file:.*\b{re.escape(name)}\b"
    return readme.is_file() and bool(re.search(described, read_text(readme)))


def _from_fits(reader: Reader, argument: str, path: Path, selector: str | None) -> UserTable:
    file = reader.open(path)
    tables = [hdu for hdu in (file.select(selector) if selector else file.hdus) if hdu.is_table]
    if not tables:
        raise AztecfiltError(f"{argument} holds no table; pass a table, not a map")
    table = _through_astropy(argument, tables[0].table)
    cards = tables[0].cards
    frame = _frame_of({key: cards.text(key) or file.primary.text(key) for key in _FRAME_KEYS})
    ucds = {cards.text(f"TTYPE{key[4:]}"): cards.text(key) for key in cards if key[:4] == "TUCD"}
    notes = {cards.text(f"TTYPE{key[5:]}"): cards.text(key) for key in cards if key[:5] == "TCOMM"}
    columns = [
        replace(
            column,
            description=column.description or notes.get(column.name, ""),
            ucd=ucds.get(column.name, "").lower(),
            frame=column.frame or frame,
        )
        for column in table.columns
    ]
    primary = {key: file.primary.text(key) for key in file.primary}
    return replace(table, columns=columns, cards=primary | table.cards)


def _frame_of(cards: Mapping[str, object]) -> str:
    return " ".join(str(cards.get(key) or "") for key in _FRAME_KEYS).strip()


def table_in_memory(table: Table, name: str) -> UserTable:
    return _through_astropy(name, lambda: table)


def sky_columns(where: SkyCoord) -> dict[str, u.Quantity]:
    """The ICRS position, with any proper motion and its epoch, under Gaia's names."""
    icrs = where.icrs
    columns = {"ra": icrs.ra.deg * u.deg, "dec": icrs.dec.deg * u.deg}
    rates = where.data.differentials
    if "s" in rates and not isinstance(rates["s"], RadialDifferential):
        columns["pmra"] = icrs.pm_ra_cosdec.to(u.mas / u.yr)
        columns["pmdec"] = icrs.pm_dec.to(u.mas / u.yr)
        if where.obstime is not None:
            columns["ref_epoch"] = np.broadcast_to(where.obstime.jyear, where.shape) * u.yr
    return {name: values.reshape(-1) for name, values in columns.items()}


def _from_votable(text: str) -> Table:
    """Each column's `meta` has the frame and epoch that it refers to, or the file's only ones."""
    from astropy.io import votable

    text = re.sub(r"^\s*<\?xml.*?\?>", '<?xml version="1.0"?>', text)
    document = votable.parse(io.BytesIO(text.encode()), verify="ignore", table_number=0)
    frames = {
        each.ID: f"{each.system or ''} {each.equinox or ''}".strip()
        for each in document.iter_coosys()
    }
    only = next(iter(frames.values())) if len(set(frames.values())) == 1 else ""
    epochs = {each.ID: each.epoch or "" for each in document.iter_coosys()}
    only_epoch = next(iter(epochs.values())) if len(set(epochs.values())) == 1 else ""
    first = document.get_first_table()
    table = first.to_table(use_names_over_ids=True)
    table.meta.update({info.name: info.value for info in first.infos})
    for field, column in zip(first.fields, table.itercols(), strict=True):
        column.meta["frame"] = frames.get(field.ref, only)
        column.meta["epoch"] = epochs.get(field.ref, only_epoch)
    return table


def _through_astropy(name: str, load: Callable[[], Table]) -> UserTable:
    try:
        with warnings.catch_warnings(action="ignore"):
            table = load()
    except AztecfiltError:
        raise
    except Exception as error:  # Each of astropy's readers has errors of its own.
        reason = str(error).strip().splitlines()[0]
        raise AztecfiltError(
            f"cannot read the table in {name} ({reason}); export it again"
        ) from None
    cards = {str(key).upper(): value for key, value in table.meta.items()}
    frame = _frame_of(cards)
    columns = []
    for key in table.colnames:
        column = table[key]
        if hasattr(column, "icrs"):
            for part, values in sky_columns(column).items():
                name_of_part = f"{key}_{part}"
                ucd = _UCDS.get(part, "")
                columns.append(
                    UserColumn(name_of_part, values.value, str(values.unit), ucd, "icrs")
                )
        else:
            columns.append(_user_column(key, column, frame))
    return UserTable(name, columns, [f"row {n}" for n in range(1, len(table) + 1)], cards=cards)


def _user_column(name: str, column: Any, frame: str) -> UserColumn:
    """One of astropy's columns, with its masked cells as "" or NaN. `frame` is the table's."""
    values: Any = np.ma.asarray(getattr(column, "value", column))
    if values.dtype.kind in "SO":
        texts = [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.data
        ]
        values = np.ma.array(texts, str, mask=values.mask)
    values = long_numbers_as_text(values)
    if values.dtype.kind in "iub" and np.ma.is_masked(values):
        values = values.astype(float)
    blank = {"U": "", "f": np.nan}.get(values.dtype.kind)
    meta = column.info.meta or {}
    return UserColumn(
        name,
        values.filled(blank),
        unit=str(getattr(column, "unit", None) or ""),
        ucd=str(meta.get("ucd", "")).lower(),
        frame=str(meta.get("frame", frame)),
        epoch=str(meta.get("epoch", "")),
        description=column.info.description or "",
    )
