"""`export`: one of our tables, in another format."""

from collections.abc import Sequence
from pathlib import Path

from astropy.table import Table

from aztecfilt.commands.publication import Context
from aztecfilt.io.columns import one_line
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.latex import journal_latex
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.stored_tables import chosen_columns, read_stored_table, stated_fwhm
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import PixelGrid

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
    table_formats.check_suffix(target)
    names = chosen_columns(table, wanted, source)
    suffix = target.suffix.lower()
    values = table_formats.header_values(cards)
    header = cards | identity(values.get("AZKIND", "table"))
    with context.claim(target) as files:
        if table_formats.is_fits(target):
            FitsWriter(files.descriptor(target), header).table(hdu, table[names], {})
        elif suffix == ".tex":
            title = one_line(values.get("OBJECT", ""))
            files.write(
                target,
                journal_latex(Table(table, meta=values), names, title).encode(errors="replace"),
            )
        elif suffix == ".reg":
            marks = _marks(table, values, source)
            files.write(target, table_formats.as_text(suffix, table, header, marks))
        else:
            files.write(target, table_formats.as_text(suffix, table[names], header))
    return table[names]


def _marks(table: Table, values: dict[str, float], source: str) -> table_formats.Marks:
    columns = set(table.colnames)
    if not ({"ra", "dec"} <= columns or {"x", "y"} <= columns):
        raise AztecfiltError(f"{source} has no positions to mark; export it in another format")
    fwhm = stated_fwhm(table, values) or _UNKNOWN_BEAM
    return table_formats.Marks(fwhm, PixelGrid.square(values.get("FLDPIXEL", 1.0)))
