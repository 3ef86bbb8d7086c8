"""Herschel PACS."""

import logging
import math
import re
from dataclasses import replace

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.herschel import HERSCHEL_WEIGHTS, metadata
from aztecfilt.io.instruments.layout import Layout, band_named, made_by, round_beam
from aztecfilt.model.records import GaussianBeam

log = logging.getLogger(__name__)

# Fits to the archive's maps of γ Dra. At 100 µm, 78% of the flux is taken to lie within 12″, and
# 70 µm is scaled from it by the nominal widths. At 160 µm the area is the one that gives the star
# its model flux of 667 mJy (Balog et al. 2014), in the mean of four maps.
_BLUE = 5.6 / 6.8  # the nominal width at 70 µm over that at 100 µm
_BEAMS = {
    "70": round_beam("PACS 70", 6.25 * _BLUE, 70.0 * _BLUE**2, (0.038, 21.0 * _BLUE)),
    "100": round_beam("PACS 100", 6.25, 70.0, (0.038, 21.0)),
    "160": round_beam("PACS 160", 9.8, 179.0, (0.066, 27.0)),
}
# At 160 µm the core is an ellipse that turns with the spacecraft.
_RED_MAJOR = 10.6  # FWHM in arcsec
_RED_MINOR = 9.2  # FWHM in arcsec
_RED_TURN = 5.0  # degrees from POSANGLE to the major axis
# The FWHM in arcsec by which a mode smears the beam beyond a 20″/s scan, as the mean of two crossed
# scans, at 70 or 100 µm and at 160 µm. They follow the widths in the PACS note PICC-ME-TN-033.
# Two long smears add up to a cross, which a fit sees as narrower than their mean in quadrature.
_SMEARS = {
    "fast scan": (4.9, 3.9),
    "slow parallel scan": (2.0, 2.0),
    "fast parallel scan": (6.9, 6.9),
}


def _mode(file: FitsFile) -> str:
    """The observation's key in `_SMEARS`, or "" for the usual 20″/s scan."""
    parallel = "parallel" in (file.text("CUSMODE") + file.text("OBS_MODE")).lower()
    speeds = (file.text("SCANSP"), metadata(file, "mapScanRate"), metadata(file, "mapScanSpeed"))
    speed = next(filter(None, speeds), "")
    fast = re.match(r"(?i)high|fast|60", speed) or not speed
    if not parallel:
        return "fast scan" if speed and fast else ""
    if not speed:
        log.warning(
            "%s is a parallel scan of unknown speed, and is taken as a fast one; check its beam "
            "with --fwhm fit",
            file.path,
        )
    return f"{'fast' if fast else 'slow'} parallel scan"


def _smeared(beam: GaussianBeam, smear: float, mode: str) -> GaussianBeam:
    """Each Gaussian widens and keeps its sum, so the peak falls and the area grows."""
    parts = [(1 - sum(share for share, _ in beam.wings), beam.major), *beam.wings]
    wider = [(share / (1 + (smear / fwhm) ** 2), math.hypot(fwhm, smear)) for share, fwhm in parts]
    peak = sum(share for share, _ in wider)
    core = wider[0][1]
    wings = tuple((share / peak, fwhm) for share, fwhm in wider[1:])
    return GaussianBeam(core, core, 0.0, wings, beam.area / peak, f"{beam.origin}, {mode}")


def _beam(file: FitsFile, asked: str) -> GaussianBeam | None:
    band = band_named(file, asked, "WAVELNTH")
    roll = file.primary.number("POSANGLE")
    if band in _BEAMS and (mode := _mode(file)):
        at_short_wavelengths, at_160 = _SMEARS[mode]
        return _smeared(_BEAMS[band], at_160 if band == "160" else at_short_wavelengths, mode)
    # A level-3 mosaic mixes orientations.
    if band != "160" or roll is None or file.text("LEVEL").startswith("3"):
        return _BEAMS.get(band)
    return replace(_BEAMS[band], major=_RED_MAJOR, minor=_RED_MINOR, angle=roll + _RED_TURN)


PACS = Layout(
    "pacs",
    made_by("PACS"),
    signal="image",
    weights=HERSCHEL_WEIGHTS,
    beam=_beam,
)
