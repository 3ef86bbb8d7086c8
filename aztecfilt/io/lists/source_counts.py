"""The counts that --counts names: a Schechter function, or a table of S and dN/dS."""

import re

import numpy as np
from astropy import units as u

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.table_files import read_user_table
from aztecfilt.io.lists.user_tables import UserColumn, simplified
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.units import parse_unit
from aztecfilt.model import parsing
from aztecfilt.model.counts_models import LogCounts, schechter, tabulated
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.settings import Settings

# Patterns for the simplified names of the two columns.
_FLUX = r"(s|flux|fluxdensity)\d*([mu]?jy)?"
_COUNTS = r"(dnds|differential|counts)(per|[mu]?jy|deg|arcmin|arcsec|sq|sr|\d)*"


def read_counts(reader: Reader, argument: str) -> LogCounts:
    if parameters := parsing.schechter(argument):
        return schechter(*parameters)

    def is_header(names: list[str]) -> bool:
        return all(any(re.fullmatch(p, simplified(n)) for n in names) for p in (_FLUX, _COUNTS))

    table = read_user_table(reader, argument, is_header)
    fluxes = [c for c in table.columns if re.fullmatch(_FLUX, simplified(c.name))]
    numbers = [c for c in table.columns if re.fullmatch(_COUNTS, simplified(c.name))]
    if not table.has_header and len(table.columns) == 2:
        flux_column, counts_column = table.columns
    elif len(fluxes) == len(numbers) == 1:
        flux_column = fluxes[0]
        counts_column = numbers[0]
    else:
        raise AztecfiltError(
            f"{argument} has the columns {', '.join(c.name for c in table.columns)}; give it one "
            "named S, in mJy, and one named dNdS, per mJy and deg²"
        )
    flux = table.numbers(flux_column)
    counts = table.numbers(counts_column)
    for column, values, wrong in (
        (flux_column, flux, ~(flux > 0)),
        (counts_column, counts, ~(counts >= 0)),
    ):
        if len(rows := np.flatnonzero(wrong | np.isinf(values))):
            raise table.fault(rows[0], column, "but must be a positive number, and not a logarithm")
    # Without a unit of their own, the counts are per unit of the fluxes.
    per_flux = _millijansky(flux_column) or 1.0
    flux = flux * per_flux
    counts = counts / (_millijansky(counts_column) or per_flux)
    counts = counts * _per_square_degree(counts_column, argument)
    rows = np.unique(np.column_stack([flux, counts])[counts > 0], axis=0)
    if len(rows) < 2 or (np.diff(rows[:, 0]) == 0).any():
        raise AztecfiltError(
            f"{argument} needs two or more fluxes with counts above 0, each given once"
        )
    return tabulated(*rows.T)


def _per_square_degree(column: UserColumn, name: str) -> float:
    """The factor that turns the column's counts into counts per deg², by its name and unit."""
    text = f"{column.name} {column.unit}".lower()
    if re.search(r"[12][.,]5|[35]/2|dex|log", text):
        raise AztecfiltError(
            f"{name}: {column.name} {column.unit} is not a plain dN/dS; convert it to per mJy and "
            "deg²"
        )
    areas = {r"(?<![a-z])sr|ster": u.sr, "arcmin": u.arcmin**2, "arcsec": u.arcsec**2}
    return (u.deg**2).to(next((a for key, a in areas.items() if re.search(key, text)), u.deg**2))


def _millijansky(column: UserColumn) -> float | None:
    """How many mJy the flux unit in the column's name or unit is, if it has one."""
    unit = re.search(r"[mµμu]?Jy", f"{column.unit} {column.name}", re.IGNORECASE)
    return parse_unit(unit[0]).millijansky if unit else None


def counts_for(reader: Reader, settings: Settings, sky: Sky) -> LogCounts | None:
    if settings.counts is None:
        return None
    if settings.negative:
        raise UsageError("--counts describes real sources, so it cannot go with --negative")
    if sky.unit.flux_unit != "mJy":
        raise AztecfiltError(
            f"--counts is in mJy, but {sky.coordinates.label} is in {sky.unit.text or 'no unit'}; "
            "convert the map to a flux density, or name its unit with --unit"
        )
    return read_counts(reader, settings.counts)
