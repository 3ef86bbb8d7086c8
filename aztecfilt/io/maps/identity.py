"""Which band a map is in, and whether two files hold the same map."""

import re
import zlib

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


def content_mark(opened: OpenField) -> int:
    """The same for two copies of a map, even in other units: it follows only rises and falls."""
    signal = opened.field.signal
    values = thinned(signal, 1 + max(signal.shape) // _COMPARED_SIDE).astype(np.float32).ravel()
    return zlib.crc32(np.packbits(values[1:] > values[:-1]).tobytes())
