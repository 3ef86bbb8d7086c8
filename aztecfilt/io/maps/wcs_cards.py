"""The cards of a clean two-axis WCS, from a header that may hold illegal or rival ones."""

import contextlib
import itertools
import re
import warnings
from typing import Any

from astropy.time import Time

from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.writer import fits_spelling
from aztecfilt.io.maps.units import lenient_unit
from aztecfilt.model.records import storable

_NUMBERS = re.compile(
    r"(CRVAL|CRPIX|CDELT)[12]|(CD|PC)[12]_[12]|CROTA2|PV[12]_\d+|L(ON|AT)POLE|(A|B|AP|BP)_(ORDER|\d_\d)"
)
_SIP = re.compile(r"(A|B|AP|BP)_.*")
# Each frame, and the ways in which headers spell it.
_FRAMES = {
    "ICRS": "ICR[SF]",
    "FK4-NO-E": "FK4-NO-E",
    "FK4": "FK4|B1950",
    "FK5": "FK5|J2000",
    "GAPPT": "GAPPT|APP",
}
# These name the kind of coordinates, as TolTEC does, and leave the frame to EQUINOX.
_NO_FRAME = ("", "RADEC", "EQUATORIAL", "CELESTIAL", "ECLIPTIC")
# BoA's offsets in azimuth and elevation. They are linear, and a dash too long for a projection.
_BOA_OFFSETS = {"OLON--": "AZOFFSET", "OLAT--": "ELOFFSET"}
_OLD_MATRIX = re.compile(r"(PC|CD)0+([12])_?0+([12])")


def wcs_cards(cards: Cards, primary: Cards) -> dict[str, Any]:
    """The legal WCS cards of an image's first two axes; empty if it gives no pixel size."""
    found: dict[str, Any] = {key: cards.number(key) for key in cards if _NUMBERS.fullmatch(key)}
    for key in cards:
        if old := _OLD_MATRIX.fullmatch(key):
            found.setdefault("{}{}_{}".format(*old.groups()), cards.number(key))
    if not found.keys() & {"CDELT1", "CD1_1", "CD1_2", "PC1_1", "PC1_2"}:
        return {}
    found = {k: int(v) if k.endswith("ORDER") else v for k, v in found.items() if v is not None}
    # Only one form of the matrix is kept, with the precedence that wcslib gives them.
    if any(re.match(r"PC\d", key) for key in found):
        found = {key: value for key, value in found.items() if not re.match(r"CD\d|CROTA", key)}
    elif any(re.match(r"CD\d", key) for key in found):
        found = {key: value for key, value in found.items() if not re.match("CDELT|CROTA", key)}
    for axis in "12":
        kind = cards.text(f"CTYPE{axis}").upper()
        kind = _BOA_OFFSETS.get(kind[:6], kind)
        unit = (cards.text(f"CUNIT{axis}") or cards.text(f"CRUNIT{axis}") or "deg").lower()
        found[f"CTYPE{axis}"] = kind or "LINEAR"
        found[f"CUNIT{axis}"] = fits_spelling(lenient_unit(unit)) or unit
        found.setdefault(f"CRVAL{axis}", 0.0)
        found.setdefault(f"CRPIX{axis}", 0.0)
    if ignores_sip(cards):
        found = {key: value for key, value in found.items() if not _SIP.fullmatch(key)}
    if any(re.match("RA-|ELON", found[f"CTYPE{axis}"]) for axis in "12"):
        found |= _frame(cards, primary)
    return found


def ignores_sip(cards: Cards) -> bool:
    """Whether there are SIP cards but no -SIP in CTYPE. Most such are left over from resampling."""
    return "A_ORDER" in cards and not cards.text("CTYPE1").upper().endswith("-SIP")


def _frame(cards: Cards, primary: Cards) -> dict[str, Any]:
    def given(*keywords: str) -> list[str]:
        return [header.text(key).upper() for header in (cards, primary) for key in keywords]

    # A name that is not known stays as it is, and is refused if positions are asked for.
    name = next((name for name in given("RADESYS", "RADECSYS") if name not in _NO_FRAME), "")
    frame = next((frame for frame, spelled in _FRAMES.items() if re.match(spelled, name)), name)
    if frame == "GAPPT":
        return {"RADESYS": frame, **_date(cards, primary)}
    years = (re.search(r"\d{4}(\.\d*)?", text) for text in given("EQUINOX", "EPOCH", "SYSTEM"))
    equinox = next((float(year[0]) for year in years if year), None)
    if not frame and equinox is None:
        frame = "ICRS"
    elif not frame and equinox is not None:
        frame = "FK4" if equinox < 1984 else "FK5"
    if frame == "ICRS":
        return {"RADESYS": frame}
    return {"RADESYS": frame, "EQUINOX": equinox or (2000.0 if frame == "FK5" else 1950.0)}


def _date(*headers: Cards) -> dict[str, Any]:
    for header, moment in itertools.product(headers, ("AVG", "OBS")):
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            day = header.number(f"MJD-{moment}")
            time = Time(day, format="mjd") if day else Time(header.text(f"DATE-{moment}"))
            return {"DATE-OBS": time.isot, "MJD-OBS": storable(time.mjd)}
    return {}


def binned_cards(cards: dict[str, Any], side: int) -> dict[str, Any]:
    """The cards for cells of `side` × `side` pixels. SIP terms are left out, as under a cell."""
    binned = {key: value for key, value in cards.items() if not _SIP.fullmatch(key)}
    for axis in "12":
        binned[f"CTYPE{axis}"] = cards[f"CTYPE{axis}"].removesuffix("-SIP")
        binned[f"CRPIX{axis}"] = (cards[f"CRPIX{axis}"] - 0.5) / side + 0.5
    steps = [key for key in cards if re.match(r"CD\d", key)] or ["CDELT1", "CDELT2"]
    return binned | {key: side * cards.get(key, 1.0) for key in steps}


def plain_cards(arcsec: float) -> dict[str, Any]:
    """Cards that give offsets from the first pixel, for a map with no WCS."""
    cards: dict[str, Any] = {}
    for axis, name in (("1", "XOFFSET"), ("2", "YOFFSET")):
        values = {"CTYPE": name, "CUNIT": "arcsec", "CDELT": arcsec, "CRPIX": 1.0, "CRVAL": 0.0}
        cards |= {keyword + axis: value for keyword, value in values.items()}
    return cards
