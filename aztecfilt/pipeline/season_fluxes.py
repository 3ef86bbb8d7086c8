"""A season's rows, measured: in the steady sky, and then in every epoch."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.catalog.flags import Flag
from aztecfilt.epochs.curves import Curves, measure_curves
from aztecfilt.epochs.rows import NONE, ids_of, places_of, season_rows
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.lists.positions import Positions
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.model.records import Field
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.pipeline.map_stages import GivenMap, ListedMap
from aztecfilt.pipeline.season import Season
from aztecfilt.pipeline.season_lists import Earlier
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.photometry import Photometry


@dataclass(frozen=True, eq=False)
class MeasuredRows:
    """In the order of their `ids`. `error` is that of the mean flux, with the confusion."""

    rows: Rows
    ids: Integers
    curves: Curves
    error: Floats
    flags: Integers


def measure_rows(
    season: Season,
    listed: Positions | None,
    earlier: Earlier | None,
    settings: Settings,
    workspace: Workspace,
) -> MeasuredRows:
    comparison = season.comparison
    steady = _steady_catalog(season, settings, workspace)
    rows = season_rows(
        steady.catalog,
        comparison,
        season.sky.coordinates.grid.size,
        Sources.at(listed.x, listed.y) if listed else Sources.none(),
        earlier.places if earlier else Sources.none(),
        earlier.was_variable if earlier else np.zeros(0, bool),
    )
    flux, error, flags = _in_steady_sky(steady, rows, settings, workspace)
    flux *= comparison.sky_scale
    curves = measure_curves(comparison, places_of(rows), flux, rows["found"])
    error = np.fmax(error * comparison.sky_scale, curves.mean_error)
    flags = np.where(curves.count > 0, flags, Flag.OFF_MAP) | Flag.VARIABLE * curves.is_variable

    # An artefact of one epoch makes an entry in the steady sky, which no other epoch shows.
    is_artefact = (curves.flags == Flag.POOR_FIT).any(axis=0) & ~(curves.mean > flux / 2)
    is_asked = (rows["listed"] != NONE) | ((rows["earlier"] != NONE) & (not settings.overwrite))
    kept = np.flatnonzero(is_asked | curves.is_variable | ((rows["entry"] != NONE) & ~is_artefact))
    ids = ids_of(rows[kept], np.array(earlier.table["id"] if earlier else [], int))
    kept = kept[np.argsort(ids)]
    return MeasuredRows(rows[kept], np.sort(ids), curves.of(kept), error[kept], flags[kept])


def _steady_catalog(season: Season, settings: Settings, workspace: Workspace) -> ListedMap:
    """That of the mean of the epochs, in the season's unit."""
    grid = season.sky.coordinates
    with quietly():
        distortion = distortion_of(grid, per_pixel=False)
    steady = season.steady
    field = Field("the mean of the epochs", steady.values(), steady.weight(), grid.grid)
    given = GivenMap(replace(field, distortion=distortion), season.sky, {}, season.psf)
    with quietly(logging.WARNING):
        return MapRun(given, settings.without_input(), workspace).listed


def _in_steady_sky(
    steady: ListedMap, rows: Rows, settings: Settings, workspace: Workspace
) -> tuple[Floats, Floats, Integers]:
    """Each row's flux, error and flags: the catalog's, or else those of a fit at its place."""
    catalog = steady.catalog
    flux = np.append(catalog.amplitude, np.nan)[rows["entry"]]
    error = np.append(catalog.amplitude_error, np.nan)[rows["entry"]]
    flags = np.append(catalog.flags, 0)[rows["entry"]]
    is_forced = rows["entry"] == NONE
    if is_forced.any():
        forced = rows[is_forced]
        fit = Photometry(steady.maps.calibrated, forced["x"], forced["y"], settings, workspace)
        with quietly(logging.WARNING):
            measured = fit.fluxes()
        flux[is_forced] = measured["flux"]
        error[is_forced] = measured["error"]
        flags[is_forced] = measured["flags"]
    return flux, error, flags
