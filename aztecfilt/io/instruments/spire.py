"""Herschel SPIRE."""

import re

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.herschel import HERSCHEL_WEIGHTS
from aztecfilt.io.instruments.layout import Layout, Place, band_named, made_by, round_beam, texts_of
from aztecfilt.model.records import GaussianBeam

# The SPIRE Handbook's widths, and the areas with which the pipeline makes maps in MJy/sr.
_BEAMS = {
    "250": round_beam("SPIRE 250", 18.2, 469.4),
    "350": round_beam("SPIRE 350", 24.9, 831.3),
    "500": round_beam("SPIRE 500", 36.3, 1804.3),
}
_DETECTORS = {"PSW": "250", "PMW": "350", "PLW": "500"}
_BAND_CARDS = ("DETECTOR", "WAVELNTH", "FILTER")  # HELP's maps have only the last.


def _beam(file: FitsFile, asked: str) -> GaussianBeam | None:
    names = [
        band_named(file, asked, keyword).removeprefix("SPIRE").strip("-_ ")
        for keyword in _BAND_CARDS
    ]
    if not asked:
        # HerMES describes the image as "250 microns".
        names += re.findall(r"(?i)\b(\d+) ?(?:micron|um)", " ".join(texts_of(file, "DESC")))
    bands = (_DETECTORS.get(name, name) for name in names)
    return next(filter(None, map(_BEAMS.get, bands)), None)


SPIRE = Layout(
    "spire",
    lambda file: (
        made_by("SPIRE")(file)
        or file.text("FILTER").upper().startswith("SPIRE")
        or file.text("DETECTOR").upper() in _DETECTORS
    ),
    signal="image",
    weights=HERSCHEL_WEIGHTS,
    mask=Place("mask"),
    beam=_beam,
)
