"""MUSTANG-2, as the MIDAS pipeline writes it."""

import re

from astropy import units as u

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.layout import Layout, Place, round_beam
from aztecfilt.model.records import GaussianBeam

_PIPELINES_NAME = re.compile(r"(Kelvin|Jyperbeam|Jy)_.*_(?:map|noise)_iter\d+")
_TEMPERATURE = re.compile(r"(m|u|)(?:K|Kelvin)", re.IGNORECASE)
_FREQUENCY = 90 * u.GHz  # the band's nominal centre
# The core's FWHM in arcsec. The wing changes with the dish and with the map's filter, so it counts
# only in the area.
_CORE = 9.0
_TYPICAL_AREA = 124.0  # arcsec²; it runs from 108 to 140 with the state of the dish


def _recognise(file: FitsFile) -> object:
    own_cards = file.text("UNITS") and (file.text("ANTGAIN") or file.named("wtmap"))
    return own_cards or file.text("JY2K") or _PIPELINES_NAME.match(file.path.name)


def _jansky_per_kelvin(file: FitsFile) -> float | None:
    """The gain, from JY2K, which is in Jy/K, or from its inverse ANTGAIN. Either is −1 if unset."""
    for keyword, power in (("JY2K", 1), ("ANTGAIN", -1)):
        value = file.primary.number(keyword) or file.images[0].cards.number(keyword)
        if value and value > 0:
            return value**power
    return None


def _full_unit(file: FitsFile, stated: str) -> str:
    """The map's unit. A temperature is the main beam's brightness temperature."""
    text = stated or file.text("UNITS")
    if not text and (named := _PIPELINES_NAME.match(file.path.name)):
        text = named[1]
    if not (temperature := _TEMPERATURE.fullmatch(text)):
        return text
    kelvin = f"{temperature[1].lower()}K"
    gain = _jansky_per_kelvin(file)
    return f"{kelvin} at {gain:.6g} Jy/K" if gain else f"{kelvin}_RJ"


def _beam(file: FitsFile, band: str) -> GaussianBeam:
    """The gain was measured on a point, so it gives the beam's area during these observations."""
    area = _TYPICAL_AREA
    if gain := _jansky_per_kelvin(file):
        area = gain / u.K.to(u.Jy / u.arcsec**2, 1.0, u.brightness_temperature(_FREQUENCY))
    return round_beam("MUSTANG-2", _CORE, float(area))


MIDAS = Layout(
    "midas",
    _recognise,
    weights={Place("wtmap"): "coverage", Place(1): "coverage"},
    noise=Place(0, (r"(.*)_map(_iter\d+)", "{}_noise{}")),
    beam=_beam,
    full_unit=_full_unit,
)
