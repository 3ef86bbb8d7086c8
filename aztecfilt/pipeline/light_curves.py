"""From a season's maps to its tables of light curves."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.epochs.comparison import depth_of
from aztecfilt.epochs.curves import cutouts
from aztecfilt.epochs.rows import NONE, places_of
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import Positions
from aztecfilt.io.maps.sky import Sky, position_columns
from aztecfilt.io.products.lightcurves_file import (
    CurveTables,
    epochs_table,
    fluxes_table,
    variability_columns,
)
from aztecfilt.io.products.provenance import History, identity, observed_in_all, settings_cards
from aztecfilt.io.products.source_names import rank_name, sky_names
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.members import Member
from aztecfilt.pipeline.season import Season, compare_season, memory_needed
from aztecfilt.pipeline.season_fluxes import MeasuredRows, measure_rows
from aztecfilt.pipeline.season_inputs import measure_epochs
from aztecfilt.pipeline.season_lists import Earlier, labels_of, read_earlier, read_listed
from aztecfilt.pipeline.season_warnings import (
    about_gains,
    warn_if_most_vary,
    warn_of_epochs,
    warn_of_lone_offsets,
)
from aztecfilt.runtime.shelf import Shelf
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_RECORDED_SETTINGS = ("lightcurves", "threshold", "min_coverage", "align")
_MOST_SHOWN = 60  # light curves with cutouts, which make a page of a few megabytes


@dataclass(frozen=True, eq=False)
class LightCurveRun:
    """`cutouts` are those of the sources with the ids `shown`, in the unit of the fluxes.

    `new_variables` names those that the last run had not flagged. `notes` need not alarm.
    """

    tables: CurveTables
    header: History
    new_variables: list[str]
    shown: Integers
    cutouts: Floats
    notes: list[str]


def light_curves(
    members: Sequence[Member],
    positions: str | Table | None,
    last: Table | None,
    reader: Reader,
    settings: Settings,
    shelf: Shelf,
    workspace: Workspace,
) -> LightCurveRun:
    """`last` is the table of sources that the last run wrote."""
    notes: list[str] = []
    maps, sky = measure_epochs(members, notes, shelf, workspace)
    workspace.warn_if_over(memory_needed(sky.coordinates))
    season = compare_season(maps, sky, settings, shelf, workspace)
    warn_of_epochs(season)
    warn_of_lone_offsets(season)
    listed = None if positions is None else read_listed(reader, positions, season, settings)
    earlier = read_earlier(last, season.sky)
    found = measure_rows(season, listed, earlier, settings, workspace)
    curves = found.curves
    is_listed = found.rows["listed"] != NONE
    if listed and not curves.count[is_listed].any():
        log.warning(
            "none of the positions in %s lies on the maps; check their order and that RA is in "
            "degrees or hh:mm:ss",
            listed.own.path,
        )
    sources = _sources(season, found, listed, earlier)
    warn_if_most_vary(curves)
    notes += about_gains(season, curves, sources["name"].tolist(), settings)

    header = _header(season, sources, settings)
    sources.meta = header_values(header)
    fluxes = fluxes_table(found.ids, season.mjd, curves, season.to_flux, season.sky.unit.flux_unit)
    variables = np.flatnonzero(curves.is_variable)
    variables = variables[np.argsort(-curves.reduced_chi2[variables], kind="stable")]
    was_variable = np.append(earlier.was_variable if earlier else [], False).astype(bool)
    new = variables[~was_variable[found.rows["earlier"][variables]]]
    asked = np.flatnonzero(is_listed & ~curves.is_variable & (curves.count > 0))
    shown = np.append(variables, asked)[:_MOST_SHOWN]
    return LightCurveRun(
        CurveTables(sources, fluxes, _epochs(season)),
        header,
        sources["name"][new].tolist(),
        found.ids[shown],
        cutouts(season.comparison, places_of(found.rows[shown])) * season.to_flux,
        notes,
    )


def _sources(
    season: Season, found: MeasuredRows, listed: Positions | None, earlier: Earlier | None
) -> Table:
    rows = found.rows
    unit = season.sky.unit.flux_unit
    place = _positions(season.sky, rows, listed, earlier)
    if season.sky.coordinates.is_sky:
        names = sky_names(place[0].data, place[1].data, season.fwhm)
    else:
        names = list(map(rank_name, found.ids.tolist()))
    if earlier:
        for row in np.flatnonzero(rows["earlier"] != NONE):
            names[row] = earlier.table["name"][rows["earlier"][row]]
    columns = [
        column("id", found.ids, "", "it stays the same from run to run"),
        column("name", np.array(names, str), "", "from its first position"),
        *place,
        column("flux", found.curves.mean * season.to_flux, unit, "mean of the epochs", ".5g"),
        column("flux_err", found.error * season.to_flux, unit, "1 sigma, with confusion", ".3g"),
        column("flags", found.flags.astype(np.int16), "", "a sum of bits, which the manual lists"),
        *variability_columns(found.curves),
    ]
    if listed:
        labels = np.append(labels_of(listed), "")[rows["listed"]]
        columns.append(column("listed_as", labels, "", "its name or row in --positions"))
    return Table(columns)


def _positions(
    sky: Sky, rows: Rows, listed: Positions | None, earlier: Earlier | None
) -> list[Column]:
    """A place so far off that it has no pixel keeps the coordinates that it was given."""
    columns = position_columns(sky, rows["x"], rows["y"])
    given = {
        "listed": Table(listed.place) if listed else None,
        "earlier": earlier and earlier.table,
    }
    for each in columns:
        for kind, table in given.items():
            if table and each.name in table.colnames:
                is_lost = np.isnan(each) & (rows[kind] != NONE)
                each[is_lost] = table[each.name][rows[kind][is_lost]]
    return columns


def _epochs(season: Season) -> Table:
    comparison = season.comparison
    depths = np.full(len(season.maps), np.nan)
    depths[comparison.is_good] = [depth_of(each) for each in comparison.changes.epochs]
    files = [each.member.source for each in season.maps]
    unit = season.sky.unit.flux_unit
    return epochs_table(
        files, season.mjd, season.gains, season.offsets, depths * season.to_flux, unit
    )


def _header(season: Season, sources: Table, settings: Settings) -> History:
    return {
        **identity("lightcurves"),
        **observed_in_all([each.member.observed for each in season.maps]),
        **settings_cards(settings, _RECORDED_SETTINGS),
        "BEAMFWHM": (season.fwhm, "[arcsec] of the mean beam"),
        "NEPOCHS": (len(season.maps), "epochs"),
        "NSOURCES": (len(sources), "sources"),
        "NVARIABL": (np.count_nonzero(sources["flags"] & Flag.VARIABLE), "of them variable"),
        "FLUXSCAT": (season.comparison.gains.scatter, "share by which steady fluxes scatter"),
    }
