"""SCUBA-2 on the JCMT."""

import math
from typing import NamedTuple

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.layout import Layout, Place, band_named, made_by, round_beam
from aztecfilt.model.records import GaussianBeam

# The core's FWHM, and the wing's share of the peak and its FWHM, in arcsec, by Dempsey et al. 2013.
# Mairs et al. 2021 find narrower cores, but maps on the usual pixels do not show them.
_SHAPES = {"850": (13.0, (0.02, 48.0)), "450": (7.9, (0.06, 25.0))}


class _Calibration(NamedTuple):
    """Conversion factors, in Jy/pW per beam and per arcsec². Their ratio is the beam's area."""

    per_beam: float
    per_arcsec2: float
    observed_from: str = ""


# From Starlink's SC/21, appendix E. Mairs et al. 2021 depend on the date of the observation.
_DEMPSEY = {"850": _Calibration(537, 2.34), "450": _Calibration(491, 4.71)}
_MAIRS = {
    "850": [
        _Calibration(525, 2.25),
        _Calibration(516, 2.13, "2016-11-19"),
        _Calibration(495, 2.07, "2018-07-01"),
    ],
    "450": [_Calibration(531, 4.61), _Calibration(472, 3.87, "2018-07-01")],
}
_MAIRS_RELEASED = "2021-12"  # in Starlink 2021A


def _calibration(file: FitsFile, band: str) -> _Calibration:
    """The calibration that the FCF card names, or else the pipeline's default at the time."""
    factor = file.images[0].cards.number("FCF") or file.primary.number("FCF") or math.nan
    for known in (_DEMPSEY[band], *_MAIRS[band]):
        # The card may be in Jy or in mJy.
        spellings = (scale * value for value in known[:2] for scale in (1, 1000))
        if any(math.isclose(factor, spelling, rel_tol=2e-3) for spelling in spellings):
            return known
    observed = file.text("DATE-OBS")
    if max(observed, file.text("DATE")) < _MAIRS_RELEASED:
        return _DEMPSEY[band]
    return [known for known in _MAIRS[band] if known.observed_from <= observed][-1]


def _beam(file: FitsFile, asked: str) -> GaussianBeam | None:
    if (band := band_named(file, asked, "FILTER")) not in _SHAPES:
        return None
    fwhm, wing = _SHAPES[band]
    known = _calibration(file, band)
    return round_beam(f"SCUBA-2 {band}", fwhm, known.per_beam / known.per_arcsec2, wing)


SCUBA2 = Layout(
    "scuba2",
    made_by("SCUBA-2", "SCUBA2"),
    weights={Place("variance"): "variance"},
    beam=_beam,
    filtered=r"_mf[._]",
)
