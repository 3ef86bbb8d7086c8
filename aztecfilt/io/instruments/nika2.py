"""NIKA2, as its IDL pipeline and PIIC write it."""

import re

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.layout import Layout, Place, round_beam
from aztecfilt.model.records import GaussianBeam

_PIIC_WEIGHT = Place(0, ("(.*)", "{}_?rgw"))


def _recognise(file: FitsFile) -> object:
    old_form = file.named("Brightness") and file.named("Stddev")
    return old_form or file.text("FWHM_260") or file.text("FWHM_150")


def _beam(file: FitsFile, band: str) -> GaussianBeam | None:
    """The cards are named by frequency in GHz. An old file names its band only in its own name."""
    if not band and (named := re.search(r"(?<!\d)[12]mm", file.path.name)):
        band = named[0]
    keywords = {"2mm": "FWHM_150", "2": "FWHM_150"}
    fwhm = file.primary.number(keywords.get(band, "FWHM_260")) if band else None
    return round_beam("NIKA2", fwhm) if fwhm else None


NIKA2 = Layout(
    "nika2",
    _recognise,
    signal="Brightness_?{band}",
    weights={Place("Stddev_?{band}"): "sigma"},
    hits=Place("Nhits_?{band}"),
    bands="1mm|2mm|1|2|3",
    arrays={"1": "1mm", "2": "2mm", "3": "1mm"},
    beam_by_band=True,
    beam=_beam,
)
PIIC = Layout(
    "piic",
    lambda file: _PIIC_WEIGHT.files(file.path),
    weights={_PIIC_WEIGHT: "coverage"},
    unit=lambda file: "mJy/beam",
)
