"""The primary header of a product: what it is, what it came from, and how it was made."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.maps.identity import band_name
from aztecfilt.io.maps.opening import OpenField
from aztecfilt.io.maps.units import MapUnit, at_frequency, parse_unit
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import OPTIONS, Settings, flag
from aztecfilt.model.version import __version__

FORMAT_VERSION = 1

SETTING_KEYWORDS = {
    "coverage": "S_COVER",
    "variance": "S_VAR",
    "sigma": "S_SIGMA",
    "noise": "S_NOISE",
    "kernel": "S_KERNEL",
    "kernel_flux": "S_KFLUX",
    "beam": "S_BEAM",
    "fwhm": "S_FWHM",
    "beam_area": "S_BAREA",
    "band": "S_BAND",
    "layout": "S_LAYOUT",
    "unit": "S_UNIT",
    "frequency": "S_FREQ",
    "pixel_size": "S_PIXEL",
    "mask": "S_MASK",
    "within": "S_WITHIN",
    "psd": "S_PSD",
    "psf": "S_PSF",
    "psd_coverage": "S_PSDCOV",
    "plateau": "S_PLATO",
    "sky": "S_SKY",
    "confusion": "S_CONFUS",
    "symmetrize": "S_SYMM",
    "method": "S_METHOD",
    "tolerance": "S_TOL",
    "zero_level": "S_ZERO",
    "eta": "S_ETA",
    "threshold": "S_THRESH",
    "min_coverage": "S_MINCOV",
    "negative": "S_NEG",
    "deblend": "S_DEBLND",
    "counts": "S_COUNTS",
    "injections": "S_INJECT",
    "min_flux": "S_FLUXLO",
    "max_flux": "S_FLUXHI",
    "bins": "S_BINS",
    "columns": "S_COLS",
    "align": "S_ALIGN",
    "stack": "S_STACK",
    "stack_by": "S_STKBY",
    "prior_column": "S_PRIOR",
    "aperture": "S_APERT",
    "seed": "S_SEED",
    "screen": "S_SCREEN",
    "realizations": "S_NREAL",
    "names": "S_NAMES",
    "colours": "S_COLOUR",
    "positions": "S_POS",
    "trust_calibration": "S_TRUST",
    "secure": "S_SECURE",
    "acronym": "S_ACRON",
}
# Cards that describe one file, and so are not handed on to the next stage's product.
_NOT_INHERITED = {
    *("SIMPLE", "BITPIX", "NAXIS", "EXTEND", "CHECKSUM", "DATASUM", "LONGSTRN", "CONTINUE"),
    *("END", "COMMENT", "HISTORY", "", "AZKIND", "AZFORMAT", "AZVERS", "CREATOR", "DATE"),
}

OBSERVED = ("OBJECT", "TELESCOP", "INSTRUME", "DATE-OBS", "BAND")

History = dict[str, object]


def identity(kind: str) -> History:
    return {
        "AZKIND": (kind, "kind of aztecfilt product"),
        "AZFORMAT": (FORMAT_VERSION, "version of its format"),
        "AZVERS": (__version__, "version of aztecfilt"),
        "CREATOR": f"aztecfilt {__version__}",
        "DATE": (datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S"), "written, UTC"),
    }


def observed(opened: OpenField) -> dict[str, str]:
    """What the map says of its observation, in the cards of `OBSERVED`."""
    file = opened.roles.file
    # Any other form of a date would make the product invalid.
    date = re.match(
        r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?", file.text("DATE-OBS").replace(" ", "T")
    )
    names = (opened.sky.target, file.text("TELESCOP"), file.text("INSTRUME"))
    return dict(zip(OBSERVED, (*names, date[0] if date else "", band_name(opened)), strict=True))


def observed_in_all(maps: Sequence[Mapping[str, object]]) -> History:
    """The first object and date, and every telescope, instrument and band."""
    cards: History = {}
    for key in OBSERVED:
        values = list(dict.fromkeys(str(each[key]) for each in maps if each.get(key)))
        values = {"OBJECT": values[:1], "DATE-OBS": sorted(values)[:1]}.get(key, values)
        cards[key] = ", ".join(values) or None
    return cards


def inputs(opened: OpenField) -> History:
    roles, part = opened.roles, opened.part
    is_cut = part.shape != roles.signal.shape[-2:]
    return {
        **observed_in_all([observed(opened)]),
        "INX0": (part.x0 if is_cut else None, "the map's column at x = 0"),
        "INY0": (part.y0 if is_cut else None, "its row at y = 0"),
        "INMAP": (roles.signal.label, "signal"),
        "INLAYOUT": (roles.layout.name, "layout it was read as"),
        "INUNIT": (opened.sky.unit.text, "its unit, as given"),
        "INWEIGHT": (roles.weight.label, roles.weight_kind)
        if roles.weight
        else ("uniform", "none given; the HDU WEIGHT has those used"),
        "INBEAM": (
            image.label if (image := roles.kernel or roles.beam) else None,
            "kernel or beam",
        ),
        "INNOISE": (roles.noise[0].label if roles.noise else None, "first realization"),
        "NREAL": (len(opened.field.noise or ()), "number of realizations"),
    }


def settings_cards(settings: Settings, groups: Collection[str]) -> History:
    """For these groups of settings, or single ones."""
    cards: History = {}
    for name, keyword in SETTING_KEYWORDS.items():
        if name in groups or OPTIONS[name].group in groups:
            value = getattr(settings, name)
            value = " ".join(map(str, value)) or None if isinstance(value, tuple) else value
            cards[keyword] = ("" if value is None else value, flag(name))
    return cards


def inherited(cards: Cards) -> History:
    return {key: cards.card(key) for key in cards if key not in _NOT_INHERITED and len(key) <= 8}


def card_values(cards: Cards) -> dict[str, Any]:
    return {key: readable(cards.card(key)[0]) for key in cards}


def recorded_settings(cards: Cards) -> dict[str, object]:
    values = {name: cards.card(key)[0] for name, key in SETTING_KEYWORDS.items() if key in cards}
    return {name: readable(value) if value != "" else None for name, value in values.items()}


def search_settings(cards: Mapping[str, object]) -> dict[str, object]:
    """The finder's settings, from the values of a catalog's cards."""
    names = (name for name, option in OPTIONS.items() if option.group == "findsources")
    return {name: cards.get(SETTING_KEYWORDS[name]) for name in names}


def recorded_unit(file: FitsFile) -> MapUnit:
    unit = parse_unit(str(readable(file.primary.text("INUNIT"))))
    return at_frequency(unit, file.primary.number(SETTING_KEYWORDS["frequency"]), str(file.path))


def readable(value: object) -> object:
    return unquote(value) if isinstance(value, str) else value


def check_kind(file: FitsFile, kind: str, remedy: str, allow_foreign: bool = False) -> None:
    found = file.primary.text("AZKIND")
    if found != kind and (found or not allow_foreign):
        actual = (
            f"a {found} product" if found not in ("", "field") else "not a product of aztecfilt"
        )
        raise AztecfiltError(f"{file.path} is {actual}, but a {kind} product is needed; {remedy}")
    if (version := file.primary.number("AZFORMAT") or 0) > FORMAT_VERSION:
        raise AztecfiltError(
            f"{file.path} has format {version:g}, and this aztecfilt reads up to {FORMAT_VERSION}; "
            "upgrade aztecfilt"
        )
