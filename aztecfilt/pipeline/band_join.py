"""Bands that have each been through the five stages, joined into one catalog."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.fitting.neighbours import nearest
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.maps.common_grid import common_grid, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.catalog_file import read_fitted
from aztecfilt.io.products.multiband_file import bands_table, joint_cards, joint_table
from aztecfilt.io.products.provenance import card_values, observed_in_all, settings_cards
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import Settings
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog, find_jointly
from aztecfilt.multiband.pointing import aligned
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_run import MapRun, warnings_card
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.runtime.quiet import keeping_warnings, quietly
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_SURE_SNR = 5


@dataclass(frozen=True, eq=False)
class ReducedBand:
    """What the joint search needs of one band's run. `cards` are those of its catalog.

    `variables` are the entries that vary between the maps of a coadd.
    """

    source: str
    settings: Settings
    maps: CalibratedMap
    fitted: Rows
    cards: dict[str, Any]
    variables: Sources

    @classmethod
    def of(cls, source: str, run: MapRun) -> Self:
        listed = run.listed
        variables = _variables_of(listed.listing.table)
        cards = listed.listing.values
        return cls(source, run.settings, listed.maps, listed.catalog.fitted, cards, variables)

    @classmethod
    def open(cls, reader: Reader, folder: Path, settings: Settings) -> Self:
        maps = CalibratedMap.open(reader, str(folder / "calibrated.fits"))
        file = reader.open(folder / "catalog.fits")
        cards = card_values(file.primary)
        source = split_selector(cards["INMAP"])[0]
        variables = _variables_of(file.named("CATALOG")[0].table())
        return cls(source, settings, maps, read_fitted(file), cards, variables)


def _variables_of(catalog: Table) -> Sources:
    if not {"x", "y", "flags"} <= set(catalog.colnames):
        return Sources.none()
    rows = catalog[catalog["flags"] & Flag.VARIABLE > 0]
    return Sources.at(np.array(rows["x"]), np.array(rows["y"]))


@dataclass(frozen=True, eq=False)
class Joint:
    """`units` has each band's name and unit of flux, and `summary` is the table BANDS."""

    bands: Sequence[Band]
    units: dict[str, str]
    sky: Sky
    catalog: JointCatalog
    listing: Listing
    summary: Table
    warnings: list[str]


def join_bands(
    runs: Mapping[str, ReducedBand],
    settings: Settings,
    workspace: Workspace,
    earlier_warnings: Sequence[str] = (),
) -> Joint:
    each = list(runs.values())
    sources = [run.source for run in each]
    grid = common_grid([run.maps.sky.coordinates for run in each], must_overlap=False)
    sky = replace(each[0].maps.sky, coordinates=grid)
    if any(run.settings.counts for run in each):
        log.info("--counts deboosts only each band's own catalog")
    with quietly():  # Each band has warned already.
        distortion = distortion_of(grid, per_pixel=False)
    warnings = list(earlier_warnings)
    with keeping_warnings(warnings):
        bands = aligned([_band(run, grid) for run in each], list(runs), grid.grid, settings.align)
        catalog = find_jointly(bands, grid.shape, distortion, settings, workspace)
        _check_signs(catalog, sources)
    catalog = _with_variables(catalog, each, bands)

    units = {name: run.maps.flux_unit for name, run in runs.items()}
    fwhm = min(band.beam.fwhm for band in bands) * grid.grid.size
    history = {
        **observed_in_all([run.cards for run in each]),
        "RESCALED": (any(band.calibrated.verdict.rescaled for band in bands), "in any band"),
        "BEAMFWHM": (fwhm, "[arcsec]"),
        **settings_cards(settings, ["findsources", "multiband", "align"]),
        **warnings_card(warnings),
    }
    table = joint_table(_with_sizes_on_sky(catalog, each, grid), sky, fwhm, units)
    listing = Listing("multiband", table, history, joint_cards(catalog, sky))
    summary = bands_table(catalog, bands, sources, sky, units)
    return Joint(bands, units, sky, catalog, listing, summary, warnings)


def _check_signs(catalog: JointCatalog, sources: Sequence[str]) -> None:
    snr = catalog.entries["flux"] / catalog.entries["flux_error"]
    for source, own in zip(sources, snr.T, strict=True):
        if (negative := np.sum(own < -_SURE_SNR)) > max(1, np.sum(own > _SURE_SNR)):
            log.warning(
                "%d sources of the other bands are clearly negative in %s; check that map's sign",
                negative,
                source,
            )


def _with_variables(
    catalog: JointCatalog, runs: Sequence[ReducedBand], bands: Sequence[Band]
) -> JointCatalog:
    """A source that varies in any band is flagged in that band, and as a whole."""
    rows = catalog.entries.copy()
    for number, (run, band) in enumerate(zip(runs, bands, strict=True)):
        if len(run.variables):
            x, y = band.to_joint(run.variables.x, run.variables.y)
            entries = nearest(x, y, rows["x"], rows["y"], band.beam, CLOSEST_PAIR)[1]
            rows["flags"][entries] |= Flag.VARIABLE
            rows["band_flags"][entries, number] |= Flag.VARIABLE
    return replace(catalog, entries=rows)


def _with_sizes_on_sky(
    catalog: JointCatalog, runs: Sequence[ReducedBand], joint: Coordinates
) -> JointCatalog:
    rows = catalog.entries.copy()
    for band, own in enumerate(run.maps.sky.coordinates for run in runs if len(rows)):
        x, y = pixel_map(joint, own)(rows["x"], rows["y"])
        rows["size"][:, band] = own.sizes_on_sky(x, y, rows["size"][:, band])
    return replace(catalog, entries=rows)


def _band(run: ReducedBand, joint: Coordinates) -> Band:
    own = run.maps.sky.coordinates
    to_joint = np.linalg.solve(joint.grid.matrix, own.grid.matrix)
    return Band(
        run.maps.calibrated,
        run.fitted,
        run.cards["AREA"] * 3600**2,
        run.settings,
        pixel_map(joint, own),
        pixel_map(own, joint),
        BeamShape(to_joint @ run.maps.calibrated.filter.psf.shape.covariance @ to_joint.T),
        run.maps.flux_factor,
        run.cards["DEPTH"],
    )
