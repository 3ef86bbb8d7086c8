"""Bringing the bands to agree on where their sources are."""

import logging
from collections.abc import Sequence

import numpy as np

from aztecfilt.coadding.alignment import compare
from aztecfilt.coadding.matching import LEAST_SNR, MOST_SOURCES, Sightings
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.multiband.bands import Band

log = logging.getLogger(__name__)

_COSTLY_OFFSET = 0.12  # of a band's FWHM, which takes 2% from its fluxes
_LARGEST_OFFSET = 2.0  # FWHM. No telescope points worse, so more is a fault in the header.


def aligned(
    bands: Sequence[Band], names: Sequence[str], grid: PixelGrid, remove: bool
) -> list[Band]:
    """Each band with its offset from the sharpest, where that is sure and may be removed."""
    found, result = compare([_sightings(band, grid) for band in bands], one_band=False), list(bands)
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
    rows, least = band.fitted, max(LEAST_SNR, band.settings.threshold)
    rows = rows[(rows["snr"] > least) & (rows["total"] > 0)]
    rows = rows[rows["coverage"] >= band.settings.min_coverage]
    rows = rows[np.argsort(-rows["snr"], kind="stable")[:MOST_SOURCES]]
    place = (grid.matrix @ band.in_joint(rows["x"], rows["y"])).T
    return Sightings(place, rows["amplitude"], rows["snr"], band.beam.fwhm * grid.size, band.area)
