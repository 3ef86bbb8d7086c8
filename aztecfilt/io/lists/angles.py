"""The angles in a user's columns, in the unit and the frame that the file declares."""

import re
import warnings
from dataclasses import replace

import numpy as np
from astropy import units
from astropy.coordinates import FK4, FK5, ICRS, Angle, BaseCoordinateFrame

from aztecfilt.io.lists.user_tables import UserColumn, UserTable, is_blank, plain, simplified
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats

_SEXAGESIMAL = re.compile(
    r"[-+]?\d+\s*[:hd°\s]\s*\d+(?:[.,]\d*)?(?:\s*[:m'′\s]\s*(?:\d+(?:[.,]\d*)?)?)?\s*(?:s|\"|″|'')?"
)
_UNITS = {
    r"d|deg(rees?)?|°": "deg",
    r"h|hrs?|hours?|hourangle": "hourangle",
    r"rad(ians?)?": "rad",
    r"arcmin(utes?)?": "arcmin",
    r"arcsec(onds?)?": "arcsec",
    r"mas": "mas",
}
# The names of the columns of minutes and seconds, after any "RA" or "DE".
_PARTS = (r"(arc)?(m|mm|mins?|minutes?)\d?", r"(arc)?(s|ss|secs?|seconds?)\d?")


def is_sexagesimal(column: UserColumn) -> bool:
    return column.values.dtype.kind == "U" and any(
        _SEXAGESIMAL.fullmatch(plain(v)) for v in column.values
    )


def degrees(table: UserTable, column: UserColumn, is_ra: bool) -> Floats:
    """A column's angles in degrees, from numbers or from sexagesimal text. A blank is NaN."""
    if not is_sexagesimal(column):
        cells = column.values
        if cells.dtype.kind == "U":
            cells = np.char.rstrip(cells, "°d")
        values = table.numbers(UserColumn(column.name, cells), comma_is_decimal=True)
        return values * _unit_of(table, column, is_ra).to("deg")
    values = np.full(len(column.values), np.nan)
    for row, cell in enumerate(map(plain, column.values)):
        if is_blank(cell):
            continue
        parts = re.findall(r"[-+]?\d+(?:[.,]\d*)?", cell)
        in_hours = is_ra and len(parts) > 1 and not re.search("[d°]", cell)
        in_hours &= not re.match(r"\W*d+:", column.unit.lower())
        try:
            if not (_SEXAGESIMAL.fullmatch(cell) or re.fullmatch(r"[-+]?[\d.,]+", cell)):
                raise ValueError(cell)
            text = ":".join(parts).replace(",", ".")
            with warnings.catch_warnings(action="ignore"):
                values[row] = Angle(text, "hourangle" if in_hours else "deg").deg
        except ValueError:
            form = "hh:mm:ss.s" if is_ra else "±dd:mm:ss"
            raise table.fault(
                row, column, f"which is neither degrees nor {form}; mend that row"
            ) from None
    return values


def _unit_of(table: UserTable, column: UserColumn, is_ra: bool) -> units.UnitBase:
    stated = column.unit.strip().lower()
    for pattern, name in _UNITS.items():
        if re.fullmatch(pattern, stated):
            return units.Unit(name)
    if (other := units.Unit(column.unit, parse_strict="silent")).is_equivalent("deg"):
        return other
    if stated and not isinstance(other, units.UnrecognizedUnit):
        raise AztecfiltError(
            f"{table.path}: {column.name} is in {column.unit}, which is no angle; mend the unit, "
            "or name the position's columns with --columns RA,DEC"
        )
    in_hours = is_ra and re.search(r"[a0]h(ours?)?$", simplified(column.name))
    return units.hourangle if in_hours else units.deg


def equatorial_frame(table: UserTable, column: UserColumn) -> BaseCoordinateFrame:
    """The frame that the file declares, unless the column's own name says B1950 or J2000."""
    name = simplified(column.name)
    declared = column.frame.lower()
    year = re.search(r"\d{4}(\.\d*)?", declared)
    if re.search("1950|fk4", name) and "fk4" not in declared:
        return FK4()
    if re.search("icrs|2000", name) or not declared or re.search("icrs|gal", declared):
        return FK4() if "1950" in name else ICRS()
    if not re.fullmatch(r"(eq_)?(fk[45](-no-e)?)?\s*[jb]?[\d.]*", declared):
        raise AztecfiltError(
            f"{table.path} gives {column.name} in the frame {column.frame}, which cannot be read; "
            "convert the list to ICRS or galactic coordinates"
        )
    # FITS takes an equinox before 1984 to be Besselian.
    if "fk4" in declared or ("fk5" not in declared and year and float(year[0]) < 1984):
        return FK4(equinox=f"B{year[0] if year else 1950}")
    return FK5(equinox=f"J{year[0]}") if year and float(year[0]) != 2000 else ICRS()


def with_parts_joined(table: UserTable, longitude: str, latitude: str) -> UserTable:
    """Join positions that are split over columns, such as RAh RAm RAs DE- DEd DEm DEs, into two.

    `longitude` and `latitude` are patterns for the simplified names of a position's columns.
    """
    columns = table.columns
    for pattern, prefix in ((longitude, "ra"), (latitude, "(de|decl?)")):
        is_latitude = pattern == latitude
        named = [c for c in columns if re.fullmatch(pattern, simplified(c.name))]
        for first in (column for column in named if _is_whole(table, column)):
            if len(parts := _parts(columns, first, prefix)) > 1:
                sign = [c for c in columns if is_latitude and _is_sign(c, columns, first)][:1]
                joined = _joined(table, sign, parts, is_latitude)
                absorbed = parts[1:] + sign
                columns = [joined if c is first else c for c in columns if c not in absorbed]
    return replace(table, columns=columns)


def _is_whole(table: UserTable, column: UserColumn) -> bool:
    try:
        values = table.numbers(column, comma_is_decimal=True)
    except AztecfiltError:
        return False
    fractions = np.modf(values[~np.isnan(values)])[0]
    return bool(np.isfinite(values).any() and not fractions.any())


def _is_sign(column: UserColumn, columns: list[UserColumn], degrees: UserColumn) -> bool:
    """Whether a column holds the sign of `degrees`: by its name, or as signs just before it."""
    name = simplified(column.name)
    if re.fullmatch(r"(de|decl?)?sign", name) or (name in ("de", "dec") and column.name[-1] == "-"):
        return True
    precedes = columns.index(column) + 1 == columns.index(degrees)
    if not precedes:
        return False
    cells = {plain(cell) for cell in column.values}
    return cells != {""} and cells <= {"+", "-", ""}


def _parts(columns: list[UserColumn], first: UserColumn, prefix: str) -> list[UserColumn]:
    """The column `first`, and then any that hold its minutes and its seconds.

    A part that does not name its axis, or has no name, must follow the one before it.
    """
    parts = [first]
    for pattern in _PARTS:
        found = [c for c in columns if re.fullmatch(prefix + pattern, simplified(c.name))]
        following = columns[columns.index(parts[-1]) + 1 :][:1]
        found += [c for c in following if re.fullmatch(rf"{pattern}|col\d+", simplified(c.name))]
        if not found:
            break
        parts.append(found[0])
    return parts


def _joined(
    table: UserTable, sign: list[UserColumn], parts: list[UserColumn], is_latitude: bool
) -> UserColumn:
    first = parts[0]
    values = np.array([table.numbers(part, comma_is_decimal=True) for part in parts])
    for part, own in zip(parts[1:], values[1:], strict=True):
        for row in np.flatnonzero(np.abs(own) > 60).tolist():
            raise table.fault(row, part, "but minutes and seconds end at 60; mend that row")
    negative = np.signbit(values).any(axis=0)
    if sign and sign[0].values.dtype.kind != "U":
        negative |= sign[0].values < 0
    elif sign:
        negative |= np.array([plain(cell) in ("-", "-1", "S") for cell in sign[0].values])
    elif is_latitude and first.values.dtype.kind in "iu":
        for row in np.flatnonzero((values[0] == 0) & ~negative).tolist():
            raise table.fault(
                row, first, "and a whole number cannot hold the sign of -0; add a column DE- for it"
            )
    total = 60.0 ** -np.arange(len(parts)) @ np.abs(values) * np.where(negative, -1, 1)
    in_degrees = is_latitude or first.unit == "deg" or re.search("d(eg)?$", simplified(first.name))
    return replace(first, values=total, unit="deg" if in_degrees else "h")
