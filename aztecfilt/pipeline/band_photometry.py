"""`photometry` of a result in several bands."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader
from aztecfilt.io.lists.pixel_lists import ProductPixels
from aztecfilt.io.lists.positions import Positions
from aztecfilt.io.maps.common_grid import pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.products.photometry_file import photometry_table, stacks_table
from aztecfilt.io.products.product import needed_hdu
from aztecfilt.io.products.provenance import observed_in_all, settings_cards
from aztecfilt.io.products.stored_tables import read_stored_table
from aztecfilt.io.products.table_formats import Marks
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.list_photometry import (
    RECORDED_SETTINGS,
    ListFluxes,
    Targets,
    measure_list,
    pixels_of,
)
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.runtime.quiet import warnings_about
from aztecfilt.runtime.workspace import Workspace

# These are the same in every band.
_SHARED = ("group",)


@dataclass(frozen=True, eq=False)
class BandMaps:
    """A joint catalog's grid, and each band's maps and pointing offset (east, north)."""

    sky: Sky
    maps: dict[str, CalibratedMap]
    offsets: Floats

    @classmethod
    def of(cls, grid: Coordinates, maps: dict[str, CalibratedMap], summary: Table) -> Self:
        """`summary` is the table BANDS. The first releases left no offsets there."""
        none = np.zeros(len(maps))
        east, north = (summary.columns.get(f"offset_{way}", none) for way in ("east", "north"))
        first = next(iter(maps.values()))
        return cls(replace(first.sky, coordinates=grid), maps, np.c_[east, north])

    @classmethod
    def stored(cls, reader: Reader, file: FitsFile, maps: dict[str, CalibratedMap]) -> Self:
        """`file` is the joint catalog of these maps."""
        image = needed_hdu(file, "RESIDUAL")
        grid = Coordinates(wcs_cards(image.cards, file.primary), image.shape, image.label)
        return cls.of(grid, maps, bands_in(reader, file))

    @classmethod
    def open(cls, reader: Reader, folder: Path) -> Self:
        file = reader.open(folder / "catalog.fits")
        maps = {
            name: CalibratedMap.open(reader, str(folder / name / "calibrated.fits"))
            for name in bands_in(reader, file)["band"].tolist()
        }
        return cls.stored(reader, file, maps)

    def pixels(self) -> ProductPixels:
        """The finest band comes first, as the one on which a list is likeliest to be drawn."""
        bands = [own for maps in self.maps.values() for own in pixels_of(maps).maps]
        bands.sort(key=lambda own: round(own.coordinates.grid.size, 3))
        return ProductPixels(self.sky.coordinates, bands)

    def places(self, joint: Positions, align: bool) -> dict[str, Positions]:
        """Where each band shows the sources at these pixels of the joint grid."""
        grid, found = self.sky.coordinates, {}
        for (name, maps), offset in zip(self.maps.items(), self.offsets, strict=True):
            dx, dy = np.linalg.solve(grid.grid.matrix, offset) * align
            x, y = np.full((2, len(joint.x)), np.nan)
            if (known := np.isfinite(joint.x + joint.y)).any():
                to_band = pixel_map(grid, maps.sky.coordinates)
                x[known], y[known] = to_band(joint.x[known] + dx, joint.y[known] + dy)
            found[name] = replace(joint, x=x, y=y)
        return found


def bands_in(reader: Reader, file: FitsFile) -> Table:
    return read_stored_table(reader, f"{file.path}[BANDS]")[0]


def measure_bands(
    bands: BandMaps, targets: Targets, settings: Settings, workspace: Workspace
) -> ListFluxes:
    """Every band in one table. The stack of the whole list is the group "all"."""
    places = targets.places
    names = list(targets.groups.names) if targets.groups else []
    if settings.stack:
        names.insert(0, "all")
    measured: dict[str, Iterable[Column]] = {}
    stacked: dict[str, Iterable[Column]] = {}
    bands_found = {}
    off = np.ones(len(places.x), bool)
    for name, own in bands.places(places, settings.align).items():
        maps = bands.maps[name]
        with warnings_about(f"band {name}"):
            found = measure_list(maps, replace(targets, places=own), settings, workspace)
        measured[name] = found.measured
        bands_found[name] = found
        stacks = [each for each in (found.stack, *found.stacks.values()) if each]
        table = stacks_table(np.array(names), stacks, maps.flux_factor, maps.flux_unit)
        stacked[name] = table.columns.values()
        off &= found.listing.table["flags"] & Flag.OFF_MAP > 0
    history = observed_in_all([maps.cards for maps in bands.maps.values()])
    fwhm = min(maps.marks.fwhm for maps in bands.maps.values())
    listing = Listing(
        "photometry",
        photometry_table(places, _side_by_side(measured)),
        history | settings_cards(settings, RECORDED_SETTINGS),
        {"INPOS": (places.own.path, "positions"), "NOFFMAP": (off.sum(), "off every map")},
        Marks(fwhm, bands.sky.coordinates.grid),
        {"STACKS": Table(_side_by_side(stacked))} if names else {},
    )
    return ListFluxes(listing, bands=bands_found)


def _side_by_side(bands: dict[str, Iterable[Column]]) -> list[Column]:
    """Each band's columns, with its name after theirs."""
    columns: dict[str, Column] = {}
    for band, own in bands.items():
        for each in own:
            name = each.name if each.name in _SHARED else f"{each.name}_{band}"
            columns.setdefault(name, Column(each, name))
    return list(columns.values())
