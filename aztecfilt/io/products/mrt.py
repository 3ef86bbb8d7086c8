"""Machine-readable tables (MRT), as the AAS journals and the CDS ask for them.

astropy writes the file. It is given columns that are rounded, plain ASCII, and blank for NaN.
"""

import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.io import ascii
from astropy.table import Column, MaskedColumn, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.columns import one_line
from aztecfilt.io.measurements import column_decimals
from aztecfilt.io.products import quantities
from aztecfilt.io.products.position_digits import position_formats

_LINE_WIDTH = 80  # of the format's header
_LONGEST_FIXED = 12  # digits on either side of the point. Longer numbers get an exponent.
_MOST_DIGITS = 17  # all that a double holds
_FEWEST_DIGITS = 3  # before an exponent
# Our own columns that may have no error: those that are errors themselves, and the rest.
_ERROR_NAME = re.compile(r"pos_err|match_radius")
_ROUGH_NAME = re.compile(r"(snr|coverage|size_(major|minor|pa|limit)|flux_neighbours)(_.+)?")
_FLAGS_NAME = re.compile(r"flags(_.+)?")


def machine_readable(table: Table, names: Sequence[str], title: str) -> str:
    """These columns of a table with at least one row. `table.meta` has the cards."""
    formats = _error_formats(table) | position_formats(table, table.meta)
    columns = [_column(table[name], formats.get(name)) for name in names]
    flags = [each for each in columns if _FLAGS_NAME.fullmatch(each.name) and _are_bits(each)]
    for each in flags:
        each.description = "Flags (1)"
    stream = io.StringIO()
    # With empty text for a blank, a column of nothing but blanks would have no width.
    Table(columns, names=_labels(names)).write(
        stream, format="ascii.mrt", fill_values=[(ascii.masked, " ")]
    )
    subject = _ascii(f"Sources in {title}" if title else "Sources")
    text = stream.getvalue().replace("\nTable:", f"\nTable: {subject}"[: _LINE_WIDTH + 1], 1)
    return text.replace("\nNotes:", f"\n{_flags_note(flags)}", 1) if flags else text


def _error_formats(table: Table) -> dict[str, str]:
    """A value, its error and its limit all end at the second digit of the smallest error."""
    formats: dict[str, str] = {}
    for name in table.colnames:
        if error := quantities.companion(table, name, "err"):
            errors = np.asarray(table[error])
        elif ends := quantities.interval(table, name):
            errors = np.asarray(table[ends[1]] - table[ends[0]]) / 2
        else:
            continue
        if (errors > 0).any():
            together = [name, *quantities.companions(table, name)]
            formats |= dict.fromkeys(together, _format_to(table[name], column_decimals(errors, 0)))
    return formats


def _format_to(values: Column, decimals: int) -> str:
    """A format that shows these values to this decimal place."""
    largest = np.abs(values.data[np.isfinite(values.data)]).max(initial=0)
    whole_digits = int(np.floor(np.log10(largest))) + 1 if largest else 1
    if max(whole_digits, decimals) <= _LONGEST_FIXED:
        return f".{decimals}f"
    return f".{np.clip(whole_digits + decimals, _FEWEST_DIGITS, _MOST_DIGITS) - 1}e"


def _format_alone(values: Column) -> str:
    """For values with no error. A user's own keep all their digits."""
    sizes = np.abs(values.data[np.isfinite(values.data) & (values.data != 0)])
    if not sizes.size:
        return ".1f"
    if values.name == "false_prob":
        return ".1e"
    if _ERROR_NAME.fullmatch(values.name):
        return _format_to(values, column_decimals(sizes, 0))
    if _ROUGH_NAME.fullmatch(values.name):
        return _format_to(values, column_decimals(np.median(sizes), 0) + 1)
    fractions = (np.format_float_positional(size).partition(".")[2] for size in sizes)
    return _format_to(values, max(map(len, fractions)))


def _column(values: Column, form: str | None) -> Column:
    if values.dtype.kind == "f":
        # astropy takes any float but a double for text.
        numbers = np.asarray(values, float)
        is_blank = ~np.isfinite(numbers)
        column = MaskedColumn(numbers, mask=is_blank) if is_blank.any() else Column(numbers)
        column.format = form or _format_alone(values)
    elif values.dtype.kind in "iub":
        column = Column(values.data.astype(int) if values.dtype.kind == "b" else values.data)
    else:
        texts = np.array([_ascii(text).strip() for text in values.tolist()], str)
        column = Column(texts) if all(texts) else MaskedColumn(texts, mask=texts == "")
    column.name = values.name
    # A wrapped line that began "1 sigma" would be read as a column at byte 1.
    column.description = _ascii(values.description or values.name).replace("1 sigma", "1-sigma")
    if _is_cds_unit(values.unit):
        column.unit = values.unit
    elif values.unit:
        column.description += _ascii(f", in {values.unit}")
    return column


def _is_cds_unit(unit: u.UnitBase | None) -> bool:
    if unit is None:
        return False
    try:
        return bool(u.Unit(unit.to_string("cds"), format="cds") == unit)
    except ValueError:
        return False


def _labels(names: Sequence[str]) -> list[str]:
    """Distinct words of ASCII."""
    labels: list[str] = []
    for name in names:
        label = _ascii(name).replace(" ", "_")
        # astropy would take the first byte of a column DEd for a sign.
        while label in (*labels, "DEd"):
            label += "_"
        labels.append(label)
    return labels


def _are_bits(values: Column) -> bool:
    return bool(values.dtype.kind in "iu")


def _flags_note(columns: Sequence[Column]) -> str:
    """The meanings of the bits that occur."""
    used = int(np.bitwise_or.reduce(np.concatenate(columns)))
    meanings = [
        f"{bit:d} = {name.lower().replace('_', ' ')}"
        for name, bit in Flag.__members__.items()
        if used & bit
    ]
    note = f"Note (1): A sum of bits: {'; '.join(meanings) or 'none is set'}."
    if used & Flag.RESOLVED:
        note += " The flux of a resolved source is that of a fitted point, and not its total."
    return textwrap.fill(note, _LINE_WIDTH, subsequent_indent="    ")


def _ascii(text: object) -> str:
    """The format counts bytes, so accents are dropped and other signs become ?."""
    signs = unicodedata.normalize("NFKD", one_line(text).replace("−", "-"))
    bare = "".join(sign for sign in signs if not unicodedata.combining(sign))
    return bare.encode("ascii", "replace").decode()
