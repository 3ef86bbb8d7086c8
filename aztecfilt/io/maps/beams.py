"""A map's beam: from a flag, its header, its instrument, or an image."""

import contextlib
import logging
import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from astropy import units as u

from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.instruments.detection import LAYOUTS
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.roles import Roles
from aztecfilt.io.maps.units import lenient_unit
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.records import BeamImage, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.quiet import quietly

if TYPE_CHECKING:
    import radio_beam  # Imported where it is used, since it is slow and many maps do without.

log = logging.getLogger(__name__)

# A beam image is a model if its pixels are under this share of the map's. On the map's own pixels,
# it may be a map of a star.
_MODEL_PIXELS = 0.75


def gaussian_beam(roles: Roles, settings: Settings, grid: PixelGrid) -> GaussianBeam | None:
    """The beam that a flag, the header or the instrument gives. --fwhm fit later replaces it."""
    beam = _stated_beam(roles, settings, grid)
    is_used = not (settings.fwhm == "fit" or settings.psf or roles.kernel or roles.beam)
    if beam and is_used and roles.layout.pixel_window(roles.file):
        return replace(beam, lacks_pixel_window=True)
    return beam


def _stated_beam(roles: Roles, settings: Settings, grid: PixelGrid) -> GaussianBeam | None:
    if not isinstance(settings.fwhm, float | int | tuple):
        return _named_beam(roles, grid)
    known = None
    # The width may have been given because the header's is of no use.
    with quietly(), contextlib.suppress(AztecfiltError):
        known = _named_beam(roles, grid)
    return GaussianBeam.given(settings.fwhm, "--fwhm").restating(known)


def _named_beam(roles: Roles, grid: PixelGrid) -> GaussianBeam | None:
    """The beam of the file: from BMAJ, a BEAMS table, its HISTORY or its instrument, in turn."""
    # In a file of several bands, a beam in the primary header cannot be right for all.
    headers = [roles.signal.cards]
    if not roles.layout.beam_by_band:
        headers.append(roles.file.primary)
    for cards in headers:
        if (major := cards.number("BMAJ") or 0) > 0:
            return _from_header(cards, _beam_unit(roles, major, grid))
    if tables := roles.file.named("BEAMS"):
        return _from_table(tables[0], roles)
    for cards in headers:
        if beam := _from_history(cards):
            return beam
    layouts = [roles.layout]
    if roles.layout.is_generic:
        layouts = [layout for layout in LAYOUTS if layout.recognise(roles.file)]
    return next(filter(None, (layout.beam(roles.file, roles.band) for layout in layouts)), None)


def _from_header(cards: Cards, unit: u.UnitBase) -> GaussianBeam:
    major, minor, angle = (cards.number(key) or 0 for key in ("BMAJ", "BMIN", "BPA"))
    if minor > major:
        major, minor = minor, major
        angle += 90
    if minor <= 0:
        minor = major
    return GaussianBeam(
        float(unit.to(u.arcsec, major)),
        float(unit.to(u.arcsec, minor)),
        float(angle),
        origin="BMAJ",
    )


def _from_table(table: Hdu, roles: Roles) -> GaussianBeam:
    """The signal's beam in CASA's table, which has a row for each channel and polarization."""
    from radio_beam import Beam

    rows = table.table()
    signal = roles.signal
    indices = np.unravel_index(roles.signal_plane, signal.shape[:-2])[::-1]
    for axis, index in enumerate(indices, 3):
        name = "POL" if signal.cards.text(f"CTYPE{axis}") == "STOKES" else "CHAN"
        if len(rows) > 1 and signal.shape[-axis] > 1:
            rows = rows[rows[name] == index] if name in rows.colnames else rows[index : index + 1]
    try:
        widths = np.unique(rows["BMAJ", "BMIN", "BPA"].as_array())
        (values,) = widths.tolist()
        units = [lenient_unit(str(rows[name].unit)) for name in ("BMAJ", "BMIN")]
        return _gaussian(
            Beam(values[0] * units[0], values[1] * units[1], values[2] * u.deg), "BEAMS"
        )
    except (KeyError, TypeError, ValueError):
        raise AztecfiltError(
            f"{table.label} does not give one BMAJ, BMIN and BPA, with units, for this plane; give "
            "the beam with --fwhm MAJOR,MINOR,PA"
        ) from None


def _from_history(cards: Cards) -> GaussianBeam | None:
    """The last restoring beam in the HISTORY, which is where AIPS and older CASA leave it."""
    for line in reversed([line for line in cards.history if re.search("BMAJ|restoration", line)]):
        from radio_beam import Beam

        # radio-beam counts words, and AIPS's tasks differ in their names and spacing.
        line = re.sub(
            r".*?BMAJ *= *(\S+) +BMIN *= *(\S+) +BPA *= *",
            r"AIPS CLEAN BMAJ= \1 BMIN= \2 BPA= ",
            line,
        )
        with contextlib.suppress(ValueError, IndexError):
            beam = Beam.from_fits_history({"HISTORY": [line]})
            if beam is not None and beam.major > 0:
                return _gaussian(beam, "HISTORY")
    return None


def _gaussian(beam: "radio_beam.Beam", origin: str) -> GaussianBeam:
    major, minor = (float(axis.to_value(u.arcsec)) for axis in (beam.major, beam.minor))
    return GaussianBeam(major, minor, float(beam.pa.to_value(u.deg)), origin=origin)


def _beam_unit(roles: Roles, major: float, grid: PixelGrid) -> u.UnitBase:
    """The unit of BMAJ, which should be degrees but is often arcsec.

    The two differ by so much that at most one gives a beam that suits the map's pixels and size.
    """
    in_arcsec = roles.layout.beam_in_arcsec
    usual, other = (u.arcsec, u.deg) if in_arcsec else (u.deg, u.arcsec)
    plausible = [
        1 <= unit.to(u.arcsec, major) / grid.size <= min(roles.signal.shape[-2:]) / 3
        for unit in (usual, other)
    ]
    if plausible[0] or not plausible[1]:
        return usual
    log.warning(
        "%s: BMAJ = %g only makes sense in %s, and is read so; give --fwhm if that is wrong",
        roles.file.path,
        major,
        "degrees" if in_arcsec else "arcsec",
    )
    return other


def beam_image(
    reader: Reader, roles: Roles, settings: Settings, grid: PixelGrid
) -> BeamImage | None:
    if (hdu := roles.kernel or roles.beam) is None:
        return None
    if hdu.plane_count > 1 or math.prod(hdu.shape) > limits.MOST_BEAM_PIXELS:
        raise AztecfiltError(
            f"{hdu.label} is {'×'.join(map(str, hdu.shape[::-1]))}, too large for a beam; "
            "cut out one plane around the source"
        )
    map_pixel = grid.size
    primary = reader.open(hdu.path).primary
    cards = wcs_cards(hdu.cards, primary)
    if not cards and hdu.path != roles.file.path:
        cards = wcs_cards(primary, primary)
    if cards and not (settings.pixel_size and hdu.path == roles.file.path):
        grid = _stamp_grid(Coordinates(cards, hdu.shape[-2:], hdu.label), grid)
    elif size := hdu.cards.number("PIXSCALE") or hdu.cards.number("PIXSIZE"):
        grid = PixelGrid(grid.matrix * size / grid.size)
    else:
        log.info("%s has no WCS, so it is taken to be on the map's pixels", hdu.label)
    flux = settings.kernel_flux if roles.kernel else None
    oriented = hdu.cards.card("ORIENTED")[0] is True
    is_model = not roles.kernel and grid.size < _MODEL_PIXELS * map_pixel
    lacks_window = is_model and roles.layout.pixel_window(roles.file)
    return BeamImage(read(hdu.plane()), grid, hdu.label, flux, oriented, lacks_window)


def _stamp_grid(stamp: Coordinates, grid: PixelGrid) -> PixelGrid:
    """A stamp with a pixel size but no named axes is taken to be oriented as the map is."""
    if stamp.types != ("LINEAR", "LINEAR"):
        return stamp.grid
    sizes = np.linalg.norm(stamp.grid.matrix, axis=0)
    return PixelGrid(grid.matrix * sizes / np.linalg.norm(grid.matrix, axis=0))
