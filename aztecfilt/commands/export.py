"""`export`: one of our tables, in another format."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table

from aztecfilt.commands.publication import Context
from aztecfilt.io.columns import column, one_line
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.catalog_file import tally_cards
from aztecfilt.io.products.latex import journal_latex
from aztecfilt.io.products.mrt import machine_readable
from aztecfilt.io.products.provenance import History, identity, settings_cards
from aztecfilt.io.products.source_names import with_acronym
from aztecfilt.io.products.stored_tables import chosen_columns, read_stored_table, stated_fwhm
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.report.verdict import SECURE

log = logging.getLogger(__name__)

_SUFFIXES = (*table_formats.FITS_SUFFIXES, *table_formats.TEXT_SUFFIXES, ".mrt")
_FOR_JOURNALS = {".tex": journal_latex, ".mrt": machine_readable}
_UNKNOWN_BEAM = 10.0  # arcsec, for regions from a table that tells nothing of its beam


def export_file(context: Context, source: str, wanted: Sequence[str], target: Path) -> Table:
    """`source` may be a result's folder."""
    if Path(source).is_dir():
        source = str(Path(source) / "catalog.fits")
    table, cards, hdu = read_stored_table(context.reader, source)
    return export(context, table, cards, source, hdu, wanted, target)


def export(
    context: Context,
    table: Table,
    cards: History,
    source: str,
    hdu: str,
    wanted: Sequence[str],
    target: Path,
) -> Table:
    """The `wanted` columns, or all. `source` names the table in messages, and `hdu` in FITS."""
    table_formats.check_suffix(target, _SUFFIXES)
    names = chosen_columns(table, wanted, source)
    suffix = target.suffix.lower()
    if context.settings.secure:
        table = _secure_rows(table, source)
        cards = cards | _tally(table, cards) | settings_cards(context.settings, ["secure"])
    if acronym := context.settings.acronym:
        # A list's own names belong to other surveys.
        is_ours = table_formats.header_values(cards).get("AZKIND") != "photometry"
        table = _renamed(table, acronym, is_ours, source)
        cards = cards | settings_cards(context.settings, ["acronym"])
    if suffix == ".mrt" and not len(table):
        raise AztecfiltError(
            f"{source} has no {'secure ' * context.settings.secure}rows, and an MRT cannot be "
            f"empty; write {target.with_suffix('.ecsv')} instead"
        )
    values = table_formats.header_values(cards)
    header = cards | identity(values.get("AZKIND", "table"))
    with context.claim(target) as files:
        if table_formats.is_fits(target):
            FitsWriter(files.descriptor(target), header).table(hdu, table[names], {})
        elif for_journal := _FOR_JOURNALS.get(suffix):
            text = for_journal(Table(table, meta=values), names, one_line(values.get("OBJECT", "")))
            files.write(target, text.encode(errors="replace"))
        elif suffix == ".reg":
            marks = _marks(table, values, source)
            files.write(target, table_formats.as_text(suffix, table, header, marks))
        else:
            files.write(target, table_formats.as_text(suffix, table[names], header))
    return table[names]


def _secure_rows(table: Table, source: str) -> Table:
    if "false_prob" not in table.colnames or table["false_prob"].dtype.kind not in "iuf":
        raise AztecfiltError(
            f"{source} has no column false_prob of numbers, which tells the secure entries; "
            "export a whole catalog, or leave out --secure"
        )
    return table[table["false_prob"] < SECURE]


def _tally(table: Table, cards: History) -> History:
    """Those of the cards that describe the rows, for the rows that are left."""
    return {
        key: card for key, card in tally_cards(table["false_prob"].data).items() if key in cards
    }


def _renamed(table: Table, acronym: str, replace: bool, source: str) -> Table:
    if "name" not in table.colnames:
        raise AztecfiltError(
            f"{source} has no column name for the acronym to go in; export a whole catalog, or "
            "leave out --acronym"
        )
    names = [with_acronym(str(name), acronym, replace) for name in table["name"]]
    others = [name for name in names if not name.startswith(f"{acronym} ")]
    if others and len(others) == len(names):
        raise AztecfiltError(
            f"{source} has names such as {others[0]!r}, and only those such as J131118.8-012327 "
            "take an acronym; leave out --acronym"
        )
    if others:
        log.warning("%s: names of another form, such as %r, get no acronym", source, others[0])
    renamed = Table(table)
    renamed["name"] = column("name", np.array(names, str), "", table["name"].description or "")
    return renamed


def _marks(table: Table, values: dict[str, float], source: str) -> table_formats.Marks:
    columns = set(table.colnames)
    if not ({"ra", "dec"} <= columns or {"x", "y"} <= columns):
        raise AztecfiltError(f"{source} has no positions to mark; export it in another format")
    fwhm = stated_fwhm(table, values) or _UNKNOWN_BEAM
    return table_formats.Marks(fwhm, PixelGrid.square(values.get("FLDPIXEL", 1.0)))
