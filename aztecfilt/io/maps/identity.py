"""Which band a map is in, and whether two files hold the same map."""

import hashlib
import re

import numpy as np

from aztecfilt.io.maps.opening import OpenField
from aztecfilt.runtime.planes import thinned

_BAND_CARDS = ("WAV", "BAND", "FILTER", "DETECTOR", "WAVELNTH")
_FREQUENCY_CARDS = ("FREQ", "RESTFRQ", "RESTFREQ")
_COMPARED_SIDE = 256  # pixels along each axis, at most


def band_name(opened: OpenField) -> str:
    """As its layout or its header gives it, such as 250 or a1100. Empty if neither does."""
    roles = opened.roles
    if roles.layout.beam_by_band and roles.band:
        return roles.band
    known = roles.layout.beam(roles.file, roles.band)
    if known and (named := re.search(r" (\d+) beam", known.origin)):
        return named[1]
    text = next(filter(None, map(roles.file.text, _BAND_CARDS)), "")
    return re.sub(r"[^A-Za-z0-9]+", "_", text.removesuffix(".0")).strip("_")


def frequency(opened: OpenField) -> float | None:
    """In whatever unit the header uses."""
    headers = (opened.roles.signal.cards, opened.roles.file.primary)
    return next(filter(None, (h.number(key) for h in headers for key in _FREQUENCY_CARDS)), None)


def fingerprints_of(opened: OpenField) -> list[int]:
    """A number for the map, and if it is a coadd, one for each map in it.

    Two copies of a map get the same, even in other units, since it follows only rises and falls.
    """
    signal = opened.field.signal
    values = thinned(signal, 1 + max(signal.shape) // _COMPARED_SIDE).astype(np.float32).ravel()
    digest = hashlib.blake2b(np.packbits(values[1:] > values[:-1]).tobytes(), digest_size=7)
    tables = opened.roles.file.named("MARKS") if opened.roles.file.text("NINPUTS") else []
    held = [int(mark) for table in tables for mark in table.columns().get("mark", [])]
    return [int.from_bytes(digest.digest()), *held]
