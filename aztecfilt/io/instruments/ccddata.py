"""Files that astropy's CCDData wrote."""

from dataclasses import replace

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.generic import GENERIC
from aztecfilt.io.instruments.layout import Place
from aztecfilt.model.errors import AztecfiltError

_KINDS = {
    "StdDevUncertainty": "sigma",
    "VarianceUncertainty": "variance",
    "InverseVariance": "coverage",
}


def stated_kind(hdu: Hdu) -> str:
    """The kind of weight that the card UTYPE names, or "" if there is none."""
    name = hdu.cards.text("UTYPE")
    # The Virtual Observatory's UTYPE is another thing.
    if name not in _KINDS and name.endswith("Uncertainty"):
        raise AztecfiltError(
            f"{hdu.label} has UTYPE = {name}, which is no known kind of error; delete that card, "
            "and pass the HDU with --coverage, --variance or --sigma"
        )
    return _KINDS.get(name, "")


def _recognise(file: FitsFile) -> bool:
    """The other planes of such a file have fixed names, and no WCS."""
    others = [hdu for hdu in file.images if hdu.index]
    if not (file.hdus[0].is_image and others):
        return False
    if any(hdu.cards.text("UTYPE") in _KINDS for hdu in others):
        return True
    bare = all(h.name in ("MASK", "UNCERT", "PSFIMAGE") and "CTYPE1" not in h.cards for h in others)
    return bare and any(hdu.cards.number("BITPIX") == 8 for hdu in file.named("MASK"))


CCDDATA = replace(GENERIC, name="ccddata", recognise=_recognise, mask=Place("mask"))
