"""A catalog's columns: sky positions, names and fluxes in mJy."""

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.catalog.position_errors import MATCHED_SHARE
from aztecfilt.filtering.filter import Filter
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.sky import Sky, flux_factor, galactic_columns, position_columns
from aztecfilt.io.products.provenance import History
from aztecfilt.io.products.source_names import rank_name, sky_names
from aztecfilt.model.counts_models import LogCounts
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Integers, Plane, Rows
from aztecfilt.model.records import ENTRY, Catalog, Observation
from aztecfilt.runtime.planes import DerivedPlane
from aztecfilt.survey.deboosting import deboost

_EXTENT = ("xx", "xy", "yy")


def identity_columns(
    sky: Sky, x: Floats, y: Floats, fwhm: float, rank: Integers | None = None
) -> list[Column]:
    """The rank, the name and the position. `fwhm` is in arcsec."""
    rank = np.arange(1, len(x) + 1, dtype=np.int32) if rank is None else rank
    first, second = position_columns(sky, x, y)
    if sky.coordinates.is_sky:
        names = sky_names(first.data, second.data, fwhm)
    else:
        names = [rank_name(number) for number in rank.tolist()]
    return [
        column("id", rank, "", "rank by S/N"),
        column("name", np.array(names, str), "", "from the position"),
        first,
        second,
    ]


def match_radius_column(radius: Floats) -> Column:
    meaning = f"holds the true position of {MATCHED_SHARE:.0%} of entries"
    return column("match_radius", radius, "arcsec", meaning, ".2g")


def catalog_table(
    catalog: Catalog, map_filter: Filter, sky: Sky, counts: LogCounts | None = None
) -> Table:
    fwhm = map_filter.psf.shape.fwhm * map_filter.grid.size
    factor = flux_factor(map_filter, sky)
    unit = sky.unit.flux_unit
    flags = catalog.flags
    extra = []
    if counts:
        result = deboost(
            catalog.amplitude * factor, catalog.amplitude_error * factor, counts, map_filter
        )
        flags = flags | (Flag.DEBOOSTED_TO_ZERO * result.piles_up).astype(flags.dtype)
        extra = [
            column("flux_deboosted", result.median, unit, "posterior median", ".5g"),
            column("flux_deboosted_lo", result.low, unit, "16th percentile", ".5g"),
            column("flux_deboosted_hi", result.high, unit, "84th percentile", ".5g"),
        ]
    return Table(
        [
            *identity_columns(sky, catalog.x, catalog.y, fwhm),
            column("x", catalog.x, "pixel", "column, counted from 0", ".2f"),
            column("y", catalog.y, "pixel", "row, counted from 0", ".2f"),
            column("pos_err", catalog.position_error, "arcsec", "1 sigma per axis", ".2g"),
            column("flux", catalog.amplitude * factor, unit, "flux of a fitted point", ".5g"),
            column("flux_err", catalog.amplitude_error * factor, unit, "1 sigma", ".3g"),
            column(
                "snr", catalog.amplitude / catalog.amplitude_error, "", "flux / flux_err", ".1f"
            ),
            column("coverage", catalog.coverage, "", "coverage fraction", ".2f"),
            column("flags", flags, "", "a sum of bits, which the manual lists"),
            column("false_prob", catalog.false_probability, "", "chance of being noise", ".2g"),
            *extra,
            *_size_columns(catalog, factor, sky),
            *galactic_columns(sky, catalog.x, catalog.y),
            match_radius_column(catalog.match_radius),
        ]
    )


def _size_columns(catalog: Catalog, factor: float, sky: Sky) -> list[Column]:
    size = sky.coordinates.sizes_on_sky(catalog.x, catalog.y, catalog.size)
    unit = sky.unit.flux_unit
    return [
        column("flux_total", size["total"] * factor, unit, "whole flux; flux if unresolved", ".5g"),
        column("flux_total_err", size["total_error"] * factor, unit, "1 sigma", ".3g"),
        column("size_major", size["major"], "arcsec", "FWHM with the beam taken out", ".3g"),
        column("size_major_err", size["major_error"], "arcsec", "1 sigma", ".2g"),
        column("size_minor", size["minor"], "arcsec", "FWHM with the beam taken out", ".3g"),
        column("size_minor_err", size["minor_error"], "arcsec", "1 sigma", ".2g"),
        column("size_pa", size["angle"], "deg", "major axis, east of north", ".0f"),
        column("size_pa_err", size["angle_error"], "deg", "1 sigma", ".0f"),
        column("size_limit", size["limit"], "arcsec", "95% limit on an unresolved FWHM", ".3g"),
    ]


def tally_cards(false_probability: Floats) -> History:
    count = len(false_probability)
    return {
        "NSOURCES": (count, "entries"),
        "PURITY": (1 - false_probability.mean() if count else None, "1 - mean false_prob"),
    }


def catalog_cards(catalog: Catalog) -> History:
    beam = catalog.measured_beam
    return {
        **tally_cards(catalog.false_probability),
        "NFALSE": (catalog.expected_false, "noise peaks expected above the threshold"),
        "AREA": (catalog.area / 3600**2, "[deg2] searched"),
        "NLEFT": (catalog.leftover_peaks, "significant peaks left in RESIDUAL"),
        "SRCMAJ": (beam and beam.major, "[arcsec] FWHM that the bright sources share"),
        "SRCMIN": (beam and beam.minor, "[arcsec] its minor axis"),
        "SRCPA": (beam and beam.angle, "[deg] its angle, east of the map's north"),
    }


def map_less(model: Plane, observation: Observation) -> Plane:
    """The map as it was given, less its fitted sources."""
    return DerivedPlane(
        lambda data, sources: data + observation.offset - sources,
        model.dtype,
        observation.data,
        model,
    )


def write_images(writer: FitsWriter, catalog: Catalog, observation: Observation, sky: Sky) -> None:
    wcs = sky.coordinates.cards
    writer.image("RESIDUAL", catalog.residual, wcs)
    cards = {**wcs, "BUNIT": sky.unit.fits or None}
    writer.image("MODEL", catalog.model, cards)
    writer.image("MAP_RESIDUAL", map_less(catalog.model, observation), cards)
    rows = catalog.fitted
    columns = [
        *(column(name, rows[name], "pixel", "counted from 0") for name in "xy"),
        column("total", rows["total"], "", "the amplitude that was fitted, in the map's unit"),
        *(
            column(name, values, "pixel2", "its own covariance; 0 for a point")
            for name, values in zip(_EXTENT, rows["extent"].T, strict=True)
        ),
        column("amplitude", rows["amplitude"], "", "that of a point in its place"),
        column("snr", rows["snr"]),
        column("coverage", rows["coverage"], "", "coverage fraction"),
    ]
    writer.table("FITTED", Table(columns), {})


def read_fitted(file: FitsFile) -> Rows:
    """As `Catalog.fitted`, with the fields that a joint catalog starts from."""
    if not (found := file.named("FITTED")):
        raise AztecfiltError(f"{file.path} has no FITTED table; make it again")
    columns = found[0].columns()
    rows = np.zeros(len(columns["x"]), ENTRY)
    for name in columns.keys() - set(_EXTENT):
        rows[name] = columns[name]
    rows["extent"] = np.column_stack([columns[name] for name in _EXTENT])
    return rows
