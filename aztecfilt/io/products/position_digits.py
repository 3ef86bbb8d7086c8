"""How many digits a table's positions are printed with."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from aztecfilt.io.maps.sky import OWN_AXIS
from aztecfilt.io.measurements import column_decimals, position_decimals
from aztecfilt.model.images import Floats

# Our own names, and the usual ones in a user's list, such as RAJ2000 and dec_deg.
_ANGLE_NAME = re.compile(r"(?i)(input)?_?(ra|dec?|[eg]lon|[eg]lat)_?(j2000|icrs|deg)?")
_BRIGHT_SOURCE_ERROR = 0.01  # in FWHM. It stands in where a table has no errors of position.
_USUAL_PIXEL_DECIMALS = 2


def position_errors(table: Table, cards: Mapping[str, Any]) -> Floats:
    """In arcsec: the rows' own, or else a bright source's in this beam, or else NaN."""
    if "pos_err" in table.colnames and table["pos_err"].dtype.kind == "f":
        errors = np.asarray(table["pos_err"]) * (_arcsec_in(table["pos_err"].unit) or 1.0)
        if (errors > 0).any():
            return errors
    return np.array([_BRIGHT_SOURCE_ERROR * cards.get("BEAMFWHM", np.nan)])


def position_formats(table: Table, cards: Mapping[str, Any]) -> dict[str, str]:
    """For each column of positions, a format that reaches the best error's second digit."""
    errors = position_errors(table, cards)
    formats = {}
    for values in table.itercols():
        if values.dtype.kind != "f":
            continue
        if values.name in ("x", "y") and values.unit in (None, u.pixel):
            in_pixels = errors / cards.get("FLDPIXEL", np.nan)
            formats[values.name] = f".{column_decimals(in_pixels, _USUAL_PIXEL_DECIMALS)}f"
        elif size := _unit_of_position(values):
            # A unit that is smaller than a degree needs as many decimals as a larger error would.
            formats[values.name] = f".{position_decimals(errors * u.deg.to(u.arcsec) / size)}f"
    return formats


def format_positions(table: Table, cards: Mapping[str, Any]) -> None:
    """Give the columns those formats, which change how they print and not what they hold."""
    for name, form in position_formats(table, cards).items():
        table[name].format = form


def _unit_of_position(values: Column) -> float | None:
    """Its size in arcsec, or None if the column holds no angular positions."""
    if _ANGLE_NAME.fullmatch(values.name):
        return _arcsec_in(values.unit or u.deg)
    return _arcsec_in(values.unit) if values.description == OWN_AXIS else None


def _arcsec_in(unit: u.UnitBase | None) -> float | None:
    return float(unit.to(u.arcsec)) if unit and unit.is_equivalent(u.arcsec) else None
