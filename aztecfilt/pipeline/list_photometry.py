"""Fluxes at a list's positions in one map, and its stacks."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.list_columns import Groups, read_groups, read_hint
from aztecfilt.io.lists.pixel_lists import MapPixels, ProductPixels, corner_in
from aztecfilt.io.lists.positions import Positions, read_positions
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.photometry_file import (
    aperture_columns,
    measured_columns,
    photometry_table,
    stacks_table,
)
from aztecfilt.io.products.provenance import History, settings_cards
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.listing import Listing
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.runtime.planes import read, strips
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.apertures import Apertures, Growth
from aztecfilt.survey.photometry import Photometry
from aztecfilt.survey.stacking import Stack

log = logging.getLogger(__name__)

RECORDED_SETTINGS = ("photometry", "random", "min_coverage")
_MOST_CURVES = 36  # of growth, which fill a page
# A template whose curve of growth falls back to this share of its top has a negative ring.
_LEAST_KEPT = 0.9


@dataclass(frozen=True, eq=False)
class Targets:
    """A user's list, with the groups in which it is to be stacked."""

    places: Positions
    groups: Groups | None

    @classmethod
    def open(
        cls, reader: Reader, given: str | Table, sky: Sky, pixels: ProductPixels, settings: Settings
    ) -> Self:
        places = read_positions(reader, given, sky, settings.columns, pixels)
        groups = read_groups(places.own, settings.stack_by) if settings.stack_by else None
        return cls(places, groups)


def pixels_of(maps: CalibratedMap) -> ProductPixels:
    cards = maps.cards
    grid = maps.sky.coordinates
    source = str(cards.get("INMAP", ""))
    own = MapPixels(source, corner_in(cards) or (0, 0), grid, partial(_snr_at, maps))
    return ProductPixels(grid, [own])


def _snr_at(maps: CalibratedMap, x: Floats, y: Floats) -> Floats:
    """At the nearest pixels, and NaN off the map."""
    calibrated = maps.calibrated
    snr = np.full(len(x), np.nan)
    x, y = np.rint(x), np.rint(y)
    for strip in strips(calibrated.signal.shape):
        here = (x >= strip.x0) & (x < strip.x1) & (y >= strip.y0) & (y < strip.y1)
        if here.any():
            at = (y[here].astype(int) - strip.y0, x[here].astype(int) - strip.x0)
            weight = read(calibrated.coverage, strip)[at]
            snr[here] = read(calibrated.signal, strip)[at] * np.sqrt(weight)
    return snr


@dataclass(frozen=True, eq=False)
class ListFluxes:
    """The `listing` has any groups' fluxes as its further table STACKS.

    For one map, `measured` are its columns of results. `stack` is then that of the whole list, and
    `stacks` are the groups', by their names. `curves` are the brightest apertures', if they are to
    be drawn. For several maps, `bands` has all this for each.
    """

    listing: Listing
    measured: list[Column] = field(default_factory=list)
    stack: Stack | None = None
    stacks: dict[str, Stack] = field(default_factory=dict)
    curves: list[Growth] = field(default_factory=list)
    bands: dict[str, "ListFluxes"] = field(default_factory=dict)


def measure_list(
    maps: CalibratedMap, targets: Targets, settings: Settings, workspace: Workspace
) -> ListFluxes:
    places = _at_date_of(maps, targets.places)
    groups = targets.groups
    name = places.own.path
    hint = read_hint(places.own, settings.prior_column) if settings.prior_column else None
    apertures = None
    if settings.aperture:
        apertures = Apertures(maps.calibrated, settings.aperture, settings.seed, workspace)
    # A level that the user has fixed stays so.
    level = "fit" if maps.cards.get("S_ZERO", "fit") == "fit" else 0.0
    photometry = Photometry(
        maps.calibrated, places.x, places.y, replace(settings, zero_level=level), workspace
    )
    places, summary = _aligned(photometry, places, maps.sky.coordinates.grid, settings.align)
    stack = photometry.stack() if settings.stack else None
    stacks = photometry.stacks(groups.index)[: len(groups.names)] if groups else []
    rows = photometry.fluxes(hint)
    if (off := np.count_nonzero(rows["flags"] & Flag.OFF_MAP)) == len(rows):
        log.warning(
            "none of the positions in %s lies on the map; check their order and that RA is in "
            "degrees or hh:mm:ss",
            name,
        )
    factor = maps.flux_factor
    unit = maps.flux_unit
    summary["NOFFMAP"] = (off, "of them off the map")
    if stack:
        summary["STACKFLX"] = (stack.flux * factor, f"[{unit}] mean flux")
        summary["STACKERR"] = (stack.error * factor, f"[{unit}] 1 sigma")
        summary["NSTACK"] = (stack.count, "positions stacked")
    named = dict(zip(map(str, groups.names if groups else ()), stacks, strict=True))
    if empty := [group for group, each in named.items() if not each.count]:
        log.warning(
            "no position with %s = %s lies above --min-coverage, so that flux is NaN",
            settings.stack_by,
            " or ".join(empty),
        )
    further = []
    curves = []
    if apertures:
        sums = _aperture_fluxes(apertures, places, rows)
        rows["flags"] |= sums["flags"]
        further = aperture_columns(sums, factor, unit)
        _warn_if_filtered(apertures.point_shares())
        if settings.plots:
            curves = apertures.growth(places.x, places.y, _brightest(sums["flux"]))
    measured = measured_columns(rows, factor, unit) + further
    listing = Listing(
        "photometry",
        photometry_table(places, measured),
        maps.history | settings_cards(settings, RECORDED_SETTINGS),
        summary,
        maps.marks,
        {"STACKS": stacks_table(groups.names, stacks, factor, unit)} if groups else {},
    )
    return ListFluxes(listing, measured, stack, named, curves)


def _aperture_fluxes(apertures: Apertures, places: Positions, points: Rows) -> Rows:
    """`points` are the fitted fluxes at those places."""
    on_map = points["flags"] & Flag.OFF_MAP == 0
    sums = apertures.fluxes(np.where(on_map, places.x, np.nan), places.y, points["error"])
    if lost := np.count_nonzero(on_map & np.isnan(sums["flux"])):
        log.log(
            logging.WARNING if lost == on_map.sum() else logging.INFO,
            "flux_aperture is NaN at %d of %d positions, where an edge or a hole takes too much of "
            "the aperture or its ring; a smaller --aperture may fit",
            lost,
            on_map.sum(),
        )
    return sums


def _warn_if_filtered(shares: Floats) -> None:
    """`shares` are the template's curve of growth, out to the aperture's radius."""
    if shares[-1] < _LEAST_KEPT * shares.max():
        log.warning(
            "the template has a negative ring, so this aperture holds only %.0f%% of a point's "
            "flux; the map was filtered, and flux_aperture is not corrected for that, as flux is",
            100 * shares[-1],
        )


def _brightest(flux: Floats) -> Integers:
    """Of the rows that have one. NaN sorts last."""
    return np.argsort(-flux, kind="stable")[: min(_MOST_CURVES, np.isfinite(flux).sum())]


def _at_date_of(maps: CalibratedMap, places: Positions) -> Positions:
    """With `x` and `y` moved by any proper motions. The listed coordinates stay as they are."""
    if not places.motions:
        return places
    date = str(maps.cards.get("DATE-OBS", ""))
    dx, dy = places.motions.shifts(maps.sky.coordinates, date, maps.marks.fwhm)
    return replace(places, x=places.x + dx, y=places.y + dy)


def _aligned(
    photometry: Photometry, places: Positions, grid: PixelGrid, align: bool
) -> tuple[Positions, History]:
    """The places less any common offset, and the cards that give it."""
    name = places.own.path
    offset = photometry.common_offset()
    east, north = grid.matrix @ offset
    if offset.any():
        log.warning(
            "the map's sources lie %+.2f arcsec east and %+.2f north of the positions in %s; %s",
            east,
            north,
            name,
            "all are moved by that (--no-align keeps them)"
            if align
            else "their fluxes are too low unless you allow --align",
        )
    if offset.any() and align:
        places = replace(places, x=places.x + offset[0], y=places.y + offset[1])
        photometry.move(offset)
    if (align or not offset.any()) and (apart := photometry.misplacement()):
        log.warning(
            "most bright sources lie about %.2f beams from their positions in %s, which takes "
            "%.0f%% or more from their fluxes; check that those have enough digits, and that "
            "pixels are counted from 0",
            apart,
            name,
            100 * (1 - 0.25 ** (apart**2)),
        )
    return places, {
        "INPOS": (name, "positions"),
        "OFFEAST": (east, "[arcsec] common offset of the sources found"),
        "OFFNORTH": north,
    }
