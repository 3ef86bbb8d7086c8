"""The tables that `photometry` writes."""

from typing import Any

from astropy import units as u
from astropy.table import Column, Table
from numpy.typing import NDArray

from aztecfilt.catalog.upper_limits import LIMIT_IS, upper_limit
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.writer import fits_spelling
from aztecfilt.io.lists.positions import Positions
from aztecfilt.model.images import Rows
from aztecfilt.survey.stacking import Stack


def measured_columns(measured: Rows, to_flux: float, unit: str) -> list[Column]:
    limit = upper_limit(measured["flux"], measured["error"])
    return [
        column("flux", measured["flux"] * to_flux, unit, "fitted flux", ".5g"),
        column("flux_err", measured["error"] * to_flux, unit, "1 sigma", ".3g"),
        column("snr", measured["flux"] / measured["error"], "", "flux / flux_err", ".1f"),
        column("coverage", measured["coverage"], "", "coverage fraction", ".2f"),
        column("flags", measured["flags"], "", "1 blend, 2 edge, 32 off map, 64 duplicate"),
        column("flux_post", measured["median"] * to_flux, unit, "posterior median", ".5g"),
        column("flux_post_lo", measured["low"] * to_flux, unit, "16th percentile", ".5g"),
        column("flux_post_hi", measured["high"] * to_flux, unit, "84th percentile", ".5g"),
        column("flux_limit", limit * to_flux, unit, LIMIT_IS, ".3g"),
    ]


def aperture_columns(measured: Rows, to_flux: float, unit: str) -> list[Column]:
    flux, error, neighbours = (measured[name] * to_flux for name in ("flux", "error", "neighbours"))
    return [
        column("flux_aperture", flux, unit, "less the background and the neighbours", ".5g"),
        column("flux_aperture_err", error, unit, "1 sigma", ".3g"),
        column("flux_neighbours", neighbours, unit, "taken out of the aperture", ".5g"),
    ]


def photometry_table(positions: Positions, measured: list[Column]) -> Table:
    ours = [
        *positions.place,
        column("x", positions.x, "pixel", "column, counted from 0", ".2f"),
        column("y", positions.y, "pixel", "row, counted from 0", ".2f"),
        *measured,
    ]
    taken = {each.name.lower() for each in ours}
    theirs = []
    for own in positions.own.columns:
        name = own.name
        while name.lower() in taken:
            name = f"input_{name}"
        taken.add(name.lower())
        own_unit = fits_spelling(u.Unit(own.unit, parse_strict="silent"))
        theirs.append(column(name, own.values, own_unit))
    return Table(theirs + ours)


def stacks_table(names: NDArray[Any], stacks: list[Stack], to_flux: float, unit: str) -> Table:
    return Table(
        [
            column("group", names, "", "the value that its rows share"),
            column("n", [each.count for each in stacks], "", "positions stacked"),
            column("flux", [each.flux * to_flux for each in stacks], unit, "mean flux", ".5g"),
            column("flux_err", [each.error * to_flux for each in stacks], unit, "1 sigma", ".3g"),
        ]
    )
