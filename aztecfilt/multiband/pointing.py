"""Measuring and removing the pointing offsets between bands."""

import logging
from collections.abc import Sequence

import numpy as np

from aztecfilt.coadding.alignment import compare
from aztecfilt.coadding.matching import LEAST_SNR, MOST_SOURCES, Sightings
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.multiband.bands import Band

log = logging.getLogger(__name__)

_COSTLY_OFFSET = 0.12  # FWHM. An offset this large takes 2% from a band's fluxes.
_LARGEST_OFFSET = 2.0  # FWHM. No telescope points worse, so more is a fault in the header.


def aligned(
    bands: Sequence[Band], names: Sequence[str], grid: PixelGrid, remove: bool
) -> list[Band]:
    """The bands, each corrected for a significant offset from the sharpest if `remove` is set."""
    found = compare([_sightings(band, grid) for band in bands], one_band=False)
    result = list(bands)
    for index in np.flatnonzero(found.is_significant).tolist():
        east, north = found.offset[index]
        beams = np.hypot(east, north) / found.fwhm[index]
        fact = (
            f"the sources of band {names[index]} lie {np.hypot(east, north):.2g} arcsec from those "
            f"of the sharper bands ({east:+.1f} east, {north:+.1f} north)"
        )
        if beams > _LARGEST_OFFSET:
            log.warning(
                "%s; that pointing offset is too large to remove, so the joint fluxes are wrong: "
                "correct the band's header, or use the bands' own catalogs",
                fact,
            )
        elif remove:
            log.info("%s; that is corrected", fact)
            result[index] = bands[index].moved(np.linalg.solve(grid.matrix, found.offset[index]))
        elif beams > _COSTLY_OFFSET:
            log.warning("%s; with --no-align, that pointing offset lowers its joint fluxes", fact)
    return result


def _sightings(band: Band, grid: PixelGrid) -> Sightings:
    """The band's brightest sources, by whose positions it is compared with the others."""
    rows = band.fitted
    least = max(LEAST_SNR, band.settings.threshold)
    rows = rows[(rows["snr"] > least) & (rows["total"] > 0)]
    rows = rows[rows["coverage"] >= band.settings.min_coverage]
    rows = rows[np.argsort(-rows["snr"], kind="stable")[:MOST_SOURCES]]
    place = (grid.matrix @ band.in_joint(rows["x"], rows["y"])).T
    return Sightings(place, rows["amplitude"], rows["snr"], band.beam.fwhm * grid.size, band.area)
