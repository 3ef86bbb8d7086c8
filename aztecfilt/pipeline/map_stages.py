"""A map after each of its stages, with its place on the sky and the cards of its history."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.catalog.depths import SHARES, depths_reached
from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, GivenPsd
from aztecfilt.fitting.neighbours import nearest
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.maps.opening import open_field
from aztecfilt.io.maps.seams import once_on_the_sky
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.io.products import provenance
from aztecfilt.io.products.calibrated_file import calibrated_cards, read_calibrated
from aztecfilt.io.products.catalog_file import catalog_cards, catalog_table, identity_columns
from aztecfilt.io.products.filtered_file import read_filtered
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import History, readable, settings_cards
from aztecfilt.io.products.psd_file import read_psd
from aztecfilt.io.products.psf_file import read_psf
from aztecfilt.io.products.same_field import footprint
from aztecfilt.io.products.table_formats import Marks, header_values
from aztecfilt.model.counts_models import LogCounts
from aztecfilt.model.records import Catalog, Field, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.listing import Listing
from aztecfilt.reduction.mosaic_calibration import calibrate_sectors
from aztecfilt.report import verdict
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_MOST_NAMED = 5  # variables, each in a warning of its own


@dataclass(frozen=True, eq=False)
class GivenMap:
    """A map as it was read, with any template, spectrum and counts that the user has supplied."""

    field: Field
    sky: Sky
    history: History
    psf: Psf | None = None
    psd: GivenPsd | None = None
    counts: LogCounts | None = None

    @classmethod
    def open(cls, reader: Reader, source: str, settings: Settings) -> Self:
        opened = open_field(reader, source, settings)
        return cls(
            opened.field,
            opened.sky,
            provenance.inputs(opened) | input_cards(opened.sky, settings),
            read_psf(reader, settings.psf, opened) if settings.psf else None,
            read_psd(reader, settings.psd, opened) if settings.psd else None,
            counts_for(reader, settings, opened.sky),
        )


def input_cards(sky: Sky, settings: Settings) -> History:
    return dict(footprint(sky)) | settings_cards(settings, ["input", "products", "psf"])


@dataclass(frozen=True, eq=False)
class FilteredMap:
    filtered: Filtered
    sky: Sky
    history: History

    @classmethod
    def open(cls, reader: Reader, source: str) -> Self:
        product = Product.open(reader, source, "filtered")
        history = product.history | {"INFILT": (source, "filtered product")}
        return cls(read_filtered(product), product.sky, history)


@dataclass(frozen=True, eq=False)
class CalibratedMap:
    calibrated: Calibrated
    sky: Sky
    history: History

    @classmethod
    def open(cls, reader: Reader, source: str) -> Self:
        product = Product.open(reader, source, "calibrated")
        history = product.history | {"INCALI": (source, "calibrated product")}
        return cls(read_calibrated(product), product.sky, history)

    @property
    def cards(self) -> dict[str, Any]:
        return {key: readable(value) for key, value in header_values(self.history).items()}

    @property
    def flux_factor(self) -> float:
        """From an amplitude in the map's unit to a flux in `flux_unit`."""
        return flux_factor(self.calibrated.filter, self.sky)

    @property
    def flux_unit(self) -> str:
        return self.sky.unit.flux_unit

    @property
    def marks(self) -> Marks:
        grid = self.sky.coordinates.grid
        return Marks(self.calibrated.filter.psf.shape.fwhm * grid.size, grid)


@dataclass(frozen=True, eq=False)
class ListedMap:
    maps: CalibratedMap
    catalog: Catalog
    listing: Listing
    depths: Table


def calibrate_map(given: FilteredMap, settings: Settings, workspace: Workspace) -> CalibratedMap:
    calibrated = calibrate_sectors(given.filtered, settings, workspace)
    history = given.history | settings_cards(settings, ["calibrate"])
    maps = CalibratedMap(calibrated, given.sky, history | calibrated_cards(calibrated, given.sky))
    log.info("depth: %s", verdict.depth(maps.cards, maps.flux_unit))
    return maps


def list_sources(
    maps: CalibratedMap,
    counts: LogCounts | None,
    settings: Settings,
    workspace: Workspace,
    variables: Sources | None = None,
) -> ListedMap:
    """`variables` are the places, in a coadd, of any sources that differ between its maps."""
    map_filter = maps.calibrated.filter
    catalog = make_catalog(maps.calibrated, settings, workspace)
    catalog = once_on_the_sky(catalog, maps.sky.coordinates, map_filter.psf.shape)
    if variables is not None and len(variables):
        catalog = _with_variables(catalog, variables, maps)
    listing = Listing(
        "catalog",
        catalog_table(catalog, map_filter, maps.sky, counts),
        maps.history | settings_cards(settings, ["findsources", "deboost"]),
        catalog_cards(catalog),
        maps.marks,
    )
    depths = depths_reached(maps.calibrated, settings.min_coverage) * maps.flux_factor
    columns = [
        column("depth", depths, maps.flux_unit, "1 sigma of a point", ".3g"),
        column("area", SHARES * catalog.area / 3600**2, "deg2", "that is this deep or more", ".3g"),
        column("share", SHARES, "", "of the searched area", ".0%"),
    ]
    return ListedMap(maps, catalog, listing, Table(columns))


def _with_variables(catalog: Catalog, variables: Sources, maps: CalibratedMap) -> Catalog:
    beam = maps.calibrated.filter.psf.shape
    listed, entries = nearest(variables.x, variables.y, catalog.x, catalog.y, beam, CLOSEST_PAIR)
    flags = catalog.flags.copy()
    flags[entries] |= Flag.VARIABLE
    x = variables.x.copy()
    y = variables.y.copy()
    x[listed] = catalog.x[entries]
    y[listed] = catalog.y[entries]
    rank = np.zeros(len(variables), int)
    rank[listed] = entries + 1
    names = identity_columns(maps.sky, x, y, maps.marks.fwhm, rank)[1]
    for name, number in zip(names[:_MOST_NAMED], rank, strict=False):
        fate = "so its flux is a mean, and it has the flag 1024"
        log.warning(
            "%s varies between the maps, %s; `aztecfilt lightcurves` measures it in each",
            name if number or maps.sky.coordinates.is_sky else "a source",
            fate if number else "but is too faint in their coadd to be listed",
        )
    if len(variables) > _MOST_NAMED:
        log.warning("%d more sources vary between the maps", len(variables) - _MOST_NAMED)
    return replace(catalog, flags=flags)
