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
_MINUTES = r"(ra|de|decl?)?(arc)?(m|mm|mins?|minutes?)\d?"
_SECONDS = r"(ra|de|decl?)?(arc)?(s|ss|secs?|seconds?)\d?"


def is_sexagesimal(column: UserColumn) -> bool:
    return column.values.dtype.kind == "U" and any(
        _SEXAGESIMAL.fullmatch(plain(v)) for v in column.values
    )


def degrees(table: UserTable, column: UserColumn, is_ra: bool) -> Floats:
    if not is_sexagesimal(column):
        cells = (
            np.char.rstrip(column.values, "°d")
            if column.values.dtype.kind == "U"
            else column.values
        )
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
            with warnings.catch_warnings(action="ignore"):
                values[row] = Angle(
                    ":".join(parts).replace(",", "."), "hourangle" if in_hours else "deg"
                ).deg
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
    """The one that the file declares, unless the column's own name says B1950 or J2000."""
    name, declared = simplified(column.name), column.frame.lower()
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
    """Sexagesimal that is split over columns, such as RAh RAm RAs DE- DEd DEm DEs, as two.

    The patterns are those of the simplified names of a position's columns.
    """
    columns, rest = [], list(table.columns)
    while rest:
        sign = [rest.pop(0)] if len(rest) > 2 and _is_sign(rest[0]) else []
        first, name = rest[0], simplified(rest[0].name)
        count = _parts(table, rest) if re.fullmatch(f"{longitude}|{latitude}", name) else 1
        parts, rest = rest[:count], rest[count:]
        if count == 1:
            columns += [*sign, first]
        else:
            columns.append(_joined(table, sign, parts, bool(re.fullmatch(latitude, name))))
    return replace(table, columns=columns)


def _is_sign(column: UserColumn) -> bool:
    cells = {plain(cell) for cell in column.values[:1000]}
    named = column.name.endswith(("-", "sign", "Sign"))
    return cells <= {"+", "-", ""} and (named or cells != {""})


def _parts(table: UserTable, columns: list[UserColumn]) -> int:
    """How many of these columns make the angle that the first starts."""
    values = []
    for column in columns[:3]:
        try:
            values.append(np.abs(table.numbers(column, comma_is_decimal=True)))
        except (AztecfiltError, ValueError):
            break
        if (values[-1] % 1 > 0).any():
            break
    count = 1 + int(np.cumprod([not (each > 60).any() for each in values[1:]]).sum())
    patterns = zip((_MINUTES, _SECONDS), columns[1:count], strict=False)
    named = [bool(re.fullmatch(pattern, simplified(c.name))) for pattern, c in patterns]
    if named[:1] == [True]:
        return 1 + sum(named)
    # Under a header such as "RA,,,Dec,,", only the values show it.
    unnamed = all(re.fullmatch(r"col\d+", column.name) for column in columns[1:count])
    return count if unnamed else 1


def _joined(
    table: UserTable, sign: list[UserColumn], parts: list[UserColumn], is_latitude: bool
) -> UserColumn:
    first = parts[0]
    values = np.array([table.numbers(part, comma_is_decimal=True) for part in parts])
    negative = np.signbit(values).any(axis=0)
    if sign:
        negative |= np.array([plain(cell) == "-" for cell in sign[0].values])
    elif is_latitude and first.values.dtype.kind in "iu":
        for row in np.flatnonzero((values[0] == 0) & ~negative).tolist():
            raise table.fault(
                row, first, "and a whole number cannot hold the sign of -0; add a column DE- for it"
            )
    total = 60.0 ** -np.arange(len(parts)) @ np.abs(values) * np.where(negative, -1, 1)
    in_degrees = is_latitude or first.unit == "deg" or re.search("d(eg)?$", simplified(first.name))
    return replace(first, values=total, unit="deg" if in_degrees else "h")
