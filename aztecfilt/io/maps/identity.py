"""Which band a map is in, and whether two files hold the same map."""

import hashlib
import re

import numpy as np
from astropy import units as u

from aztecfilt.io.maps.opening import OpenField
from aztecfilt.runtime.planes import thinned
from aztecfilt.runtime.quiet import quietly

_BAND_CARDS = ("WAV", "BAND", "FILTER", "DETECTOR", "WAVELNTH")
_FREQUENCY_CARDS = ("FREQ", "RESTFRQ", "RESTFREQ", "OBSFREQ", "REFFREQ", "FREQUENC")
_WAVELENGTH_CARDS = ("WAVELEN", "WAVECENT", "WAVE")  # Their units differ between observatories.
_SPECTRAL_AXES = {"FREQ": u.Hz, "WAVE": u.m, "AWAV": u.m}
_SPECTRAL_UNITS = {
    name.lower(): u.Unit(name)
    for name in ("Hz", "kHz", "MHz", "GHz", "THz", "m", "cm", "mm", "um", "micron", "nm")
}
_IDENTIFIER_CARD = re.compile(r"OBS_?ID(\d*|SS|LST)|OBSNUM\d*|SCANID")
_COMPARED_SIDE = 256  # pixels along each axis, at most


def band_name(opened: OpenField) -> str:
    """The band's name by its layout or its header, such as 250 or a1100, or else ""."""
    roles = opened.roles
    if roles.layout.beam_by_band and roles.band:
        return roles.band
    with quietly():
        known = roles.layout.beam(roles.file, roles.band)
    if known and (named := re.search(r" (\d+) beam", known.origin)):
        return named[1]
    # Some pipelines use FILTER as a switch.
    texts = map(roles.file.text, _BAND_CARDS)
    text = next((each for each in texts if each.lower() not in ("", "true", "false")), "")
    return re.sub(r"[^A-Za-z0-9]+", "_", text.removesuffix(".0")).strip("_")


def stokes_of(opened: OpenField) -> str:
    """The map's Stokes parameter, such as I, Q, V or RR. It is I if the file does not say."""
    return opened.roles.stokes


def wavelength_of(band: str) -> float | None:
    """The wavelength in µm of a band such as 250, a1100, 2mm or 150GHz. Bands 1, 2, … have none."""
    if match := re.fullmatch(r"(\d+(?:_\d+)?)(GHz|mm|um)", band, re.IGNORECASE):
        unit = _SPECTRAL_UNITS[match[2].lower()]
        value = float(match[1].replace("_", "."))
        return float(unit.to(u.um, value, u.spectral())) if value else None
    return float(match[1]) if (match := re.fullmatch(r"a?([1-9]\d+)", band)) else None


def frequencies(opened: OpenField, given: float | None) -> dict[str, float]:
    """All that is known of the frequency, each value keyed by the format that prints it."""
    headers = (opened.roles.signal.cards, opened.roles.file.primary)

    def first(*keywords: str) -> float:
        return next(filter(None, (h.number(key) for h in headers for key in keywords)), 0.0)

    # The card is in Hz, MHz or GHz, which its size must tell.
    stated = first(*_FREQUENCY_CARDS)
    if stated > 1e7:
        stated *= 1e-9
    elif stated > 1e4:
        stated *= 1e-3
    rest = first("RESTWAV") and u.m.to(u.GHz, first("RESTWAV"), u.spectral())
    found = {"{:.4g} GHz": given or _on_axis(opened) or stated or rest}
    found |= {f"{key} = {{:g}}": first(key) for key in _WAVELENGTH_CARDS}
    return {form: value for form, value in found.items() if value > 0}


def _on_axis(opened: OpenField) -> float:
    """The plane's frequency in GHz, or 0 if there is no axis of frequency or wavelength."""
    cards = opened.roles.signal.cards
    shape = opened.roles.signal.shape
    index = dict(enumerate(np.unravel_index(opened.roles.signal_plane, (1, *shape[:-2]))[::-1], 3))
    for axis in (3, 4):
        if usual := _SPECTRAL_AXES.get(cards.text(f"CTYPE{axis}")[:4].upper()):
            step = cards.number(f"CD{axis}_{axis}") or cards.number(f"CDELT{axis}") or 0
            steps = index.get(axis, 0) + 1 - (cards.number(f"CRPIX{axis}") or 1)
            value = (cards.number(f"CRVAL{axis}") or 0) + step * steps
            unit = _SPECTRAL_UNITS.get(cards.text(f"CUNIT{axis}").lower(), usual)
            return float(unit.to(u.GHz, value, u.spectral())) if value > 0 else 0.0
    return 0.0


def identifiers(opened: OpenField) -> frozenset[str]:
    """The IDs of the map's observations. A short one may be reused, so its date is added."""
    file = opened.roles.file
    headers = (opened.roles.signal.cards, opened.roles.file.primary)
    texts = {h.text(key) for h in headers for key in h if _IDENTIFIER_CARD.fullmatch(key)}
    names = {name.strip() for text in texts for name in text.split(",") if re.search("[1-9]", name)}
    if not (date := file.text("DATE-OBS")):
        return frozenset(names)
    return frozenset(n if re.fullmatch(r"\d{9,}", n) else f"{n} of {date}" for n in names)


def fingerprints_of(opened: OpenField) -> list[int]:
    """A number for the map, and if it is a coadd, one for each map in it.

    It depends only on where the values rise and fall, so a copy in another unit gets the same.
    """
    signal = opened.field.signal
    values = thinned(signal, 1 + max(signal.shape) // _COMPARED_SIDE).astype(np.float32).ravel()
    digest = hashlib.blake2b(np.packbits(values[1:] > values[:-1]).tobytes(), digest_size=7)
    tables = opened.roles.file.named("MARKS") if opened.roles.file.text("NINPUTS") else []
    held = [int(mark) for table in tables for mark in table.columns().get("mark", [])]
    return [int.from_bytes(digest.digest()), *held]
