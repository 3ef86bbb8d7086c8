"""The Atacama Cosmology Telescope, in µK, and other projects that name their files as it does."""

import logging
import math
import re

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.generic import weighted_beside
from aztecfilt.io.instruments.layout import Layout, Place

log = logging.getLogger(__name__)

_WEIGHT = Place(0, ("(.*)_map(?:_srcfree)?", "{}_ivar"))
_NAME = re.compile(r"(?<![a-z])(adv)?act(pol)?(?![a-z])", re.IGNORECASE)
_BAND = re.compile(r"(?<![a-z0-9])f(030|040|090|150|220)(?![a-z0-9])")
_TEMPERATURE = re.compile(r"(u|mu|micro|\?\??|m|)K(_?CMB)?", re.IGNORECASE)
_PIXEL = 0.5 / 60  # degrees


def _is_car(file: FitsFile) -> bool:
    return file.text("CTYPE1").upper().endswith("-CAR")


def _recognise(file: FitsFile) -> bool:
    """Older maps name no telescope and no unit, so they need two other signs."""
    if not (file.images and _WEIGHT.files(file.path)):
        return False
    if makers := f"{file.text('TELESCOP')} {file.text('INSTRUME')}".strip():
        return bool(_NAME.search(makers))
    if file.text("BUNIT") and not _TEMPERATURE.fullmatch(file.text("BUNIT")):
        return False
    signal = file.images[0]
    step = signal.cards.number("CD2_2") or signal.cards.number("CDELT2") or 0
    signs = (
        bool(_NAME.search(file.path.name)),
        bool(_BAND.search(file.path.name)),
        _is_car(file) and math.isclose(abs(step), _PIXEL, rel_tol=1e-3),
        signal.plane_count == 3,  # I, Q and U
    )
    return sum(signs) >= 2


def _full_unit(file: FitsFile, stated: str) -> str:
    """The stated unit, marked as a temperature of the CMB if it is a plain temperature."""
    match = _TEMPERATURE.fullmatch(stated)
    return f"{stated}_CMB" if match and not match[2] else stated


def _averages_over_pixels(file: FitsFile) -> bool:
    """Whether to apply the pixel window, which ACT's published beams leave out.

    A reprojected map no longer has the pixels that did the averaging.
    """
    if not _is_car(file):
        log.warning(
            "%s is not on ACT's own CAR pixels, so their window is not applied, and a published "
            "beam gives fluxes 4 to 7%% low; measure the beam with --fwhm fit",
            file.path,
        )
    return _is_car(file)


ACT = Layout(
    "act",
    _recognise,
    weights={_WEIGHT: "coverage"},
    pixel_window=_averages_over_pixels,
    unit=lambda file: "uK_CMB",
    full_unit=_full_unit,
    stokes_cube=True,
)
IVAR = weighted_beside("ivar", "coverage", _WEIGHT)
