"""Map units. astropy parses them, once the spellings that it does not know are mended."""

import contextlib
import logging
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

from astropy import units as u

from aztecfilt.io.fitsfiles.writer import fits_spelling
from aztecfilt.model.errors import AztecfiltError

log = logging.getLogger(__name__)

# astropy reads a header's non-ASCII bytes as "?". Before a unit they can only be a micro sign.
_PREFIXES = {"milli": "m", "mega": "M", "nano": "n", "micro": "u", "mu": "u", "?": "u", "??": "u"}
_PREFIX = r"(?<![a-z])(milli|mega|nano|micro|mu|\?\??|[kmun]|)"
_ANGLES = {
    "arcsec": r"arc[ -]?sec(?:ond)?s?|asec|\"",
    "arcmin": r"arc[ -]?min(?:ute)?s?",
    "deg": r"deg(?:ree)?s?",
    "rad": r"rad(?:ian)?s?",
    "mas": "mas",
}
_WORDS = {
    "beam": r"beams?|bm",
    "pixel": r"pix(?:els?)?|px",
    "sr": r"sr|ster(?:ad(?:ians?)?)?",
    "pW": "pw",
    **_ANGLES,
}
_CMB = 2.7255 * u.K  # Fixsen 2009
# A temperature with the telescope's gain, such as "mK at 0.8 Jy/K".
_WITH_GAIN = re.compile(r"([mu]?K) at (\d*\.?\d+(?:e[-+]?\d+)?) ?Jy/K")
_UNKNOWN = ("", "n/a", "none", "unknown", "undefined")


@dataclass(frozen=True)
class MapUnit:
    """`text` is the unit as given, and `fits` its standard spelling, or "" if it has none.

    If it gives a flux, `millijansky` is its size in mJy, and `per` is the beam, the pixel or a
    solid angle.
    """

    text: str = ""
    fits: str = ""
    inverse_square: str = ""
    millijansky: float | None = None
    per: u.UnitBase = u.beam

    def area(self, pixel_area: float) -> float | None:
        """The arcsec² that the unit is per, or None if that is the beam."""
        if self.per == u.beam:
            return None
        return pixel_area if self.per == u.pixel else self.per.to(u.arcsec**2)

    @property
    def is_per_pixel(self) -> bool:
        return bool(self.per == u.pixel)

    @property
    def is_instrumental(self) -> bool:
        """Whether it is a temperature or a power, in which maps are often left on purpose."""
        return u.Unit(self.fits).is_equivalent((u.K, u.W))

    @property
    def flux_unit(self) -> str:
        return self.fits if self.millijansky is None else "mJy"

    def to_flux(self, solid_angle: float, pixel_area: float) -> float:
        """The factor from a fitted amplitude to a flux in `flux_unit`."""
        if self.millijansky is None:
            return 1.0
        area = self.area(pixel_area)
        return self.millijansky * (solid_angle / area if area else 1.0)


def parse_unit(text: str) -> MapUnit:
    if text.strip().lower() in _UNKNOWN:
        return MapUnit()
    if (match := _WITH_GAIN.fullmatch(text.strip())) and float(match[2]) > 0:
        jansky = float(match[2]) * u.Unit(match[1]).to(u.K)
        return replace(parse_unit(match[1]), text=text, millijansky=u.Jy.to(u.mJy, jansky))
    if (unit := lenient_unit(text)) is None:
        return MapUnit(text)
    per = u.dimensionless_unscaled
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base in (u.beam, u.pixel) or base.is_equivalent((u.rad, u.sr)):
            per /= base**power
    flux = unit * per
    per = u.beam if per == u.dimensionless_unscaled else per  # A bare Jy is per beam.
    if not (flux.is_equivalent(u.Jy) and per.is_equivalent((u.beam, u.pixel, u.sr))):
        return MapUnit(text, fits_spelling(unit), fits_spelling(unit**-2))
    names = fits_spelling(flux), fits_spelling(per)
    standard = "/".join(names) if all(names) else ""
    return MapUnit(text, standard, fits_spelling((flux / per) ** -2), flux.to(u.mJy), per)


def at_frequency(unit: MapUnit, gigahertz: float | None, name: str) -> MapUnit:
    """The unit, with a temperature made a surface brightness at this frequency."""
    if unit.millijansky:
        return unit  # A measured gain is better than one from the beam's area.
    if not (gigahertz and unit.fits and u.Unit(unit.fits).is_equivalent(u.K)):
        return unit
    if not (scale := re.search("cmb|rj|mb", unit.text, re.IGNORECASE)):
        raise AztecfiltError(
            f"{name} is in {unit.text}, which does not say on what scale, so --frequency cannot "
            f"give fluxes; add --unit {unit.fits}_CMB or --unit {unit.fits}_RJ"
        )
    if scale[0].lower() == "cmb":
        equivalency = u.thermodynamic_temperature(gigahertz * u.GHz, _CMB)
    else:
        equivalency = u.brightness_temperature(gigahertz * u.GHz)
    brightness = u.Unit(unit.fits).to(u.mJy / u.sr, 1.0, equivalency)
    return replace(unit, millijansky=float(brightness), per=u.sr)


def lenient_unit(text: str) -> u.UnitBase | None:
    """The unit that a text names, even if it is misspelt, or None if it names none."""
    for spelled, format in ((_respelled(text), "generic"), (text, "fits")):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, TypeError):
            # A magnitude is no UnitBase, and cannot be scaled to a flux.
            if isinstance(unit := u.Unit(spelled, format=format), u.UnitBase) and unit.scale > 0:
                return unit
    return None


def _respelled(text: str) -> str:
    spelled = text.translate(str.maketrans("µμ²¹⁻−_", "uu21-- ", "{}[]$")).strip(" .")

    def respell(pattern: str, by: str | Callable[[re.Match[str]], str]) -> None:
        nonlocal spelled
        spelled = re.sub(pattern, by, spelled, flags=re.IGNORECASE)

    def prefix(match: re.Match[str]) -> str:
        return _PREFIXES.get(match[1].lower(), match[1].lower())

    def jansky(match: re.Match[str]) -> str:
        return (_milli_or_mega(text, match[0]) if match[1].lower() == "m" else prefix(match)) + "Jy"

    respell(r"(jy|janskys?) *per *", r"\1/")
    respell(rf"{_PREFIX}[- ]?(?:jy|janskys?)(?![a-z])", jansky)
    respell(rf"^{_PREFIX}(?:k|kelvin)[- ]?(?:cmb|rj|ta|mb)?$", lambda match: prefix(match) + "K")
    respell(rf"sq(?:uare)?\.? *({'|'.join(_ANGLES.values())})", r"\g<1>2")
    for word, pattern in _WORDS.items():
        respell(rf"(?<![a-z])(?:{pattern})(?![a-z])", word)
    respell(r"(?<=[a-z])\?\??$", "2")
    return spelled


def _milli_or_mega(text: str, word: str) -> str:
    """The prefix m or M of a word such as MJY, which is ambiguous if the case has been lost.

    Then it is taken as mega only per steradian, since no map is in mJy/sr or in MJy/beam.
    """
    if word[1:3] in ("Jy", "Ja") or word.startswith("mJ"):
        return word[0]
    prefix = "M" if re.search(_WORDS["sr"], text, re.IGNORECASE) else "m"
    log.info("reading %s in the unit %r as %sJy; set --unit if that is wrong", word, text, prefix)
    return prefix
