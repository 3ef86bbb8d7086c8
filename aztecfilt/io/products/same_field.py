"""Picking a supplied PSD or template, and checking that it was made for this field."""

import numpy as np

from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader, listing, split_selector
from aztecfilt.io.fitsfiles.writer import Header
from aztecfilt.io.maps.opening import OpenField
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.provenance import check_kind
from aztecfilt.model.errors import AztecfiltError


def footprint(sky: Sky) -> Header:
    """The cards by which to tell later whether a product belongs to a map."""
    coordinates = sky.coordinates
    first, second = coordinates.world(*np.array(coordinates.middle)[:, None])
    return {
        "FLDAXES": (" ".join(coordinates.types), "the map's axes"),
        "FLDMID1": (float(first[0]), "its middle, in those axes"),
        "FLDMID2": float(second[0]),
        "FLDPIXEL": (coordinates.grid.sky_area**0.5, "[arcsec] its pixel size"),
    }


def pick_hdu(reader: Reader, argument: str, kind: str, is_right: str) -> tuple[FitsFile, Hdu]:
    """The file and its one HDU of this kind. `is_right` names the `Hdu` property that it needs."""
    path, selector = split_selector(argument)
    file = reader.open(path)
    if selector is None:
        check_kind(file, kind, f"make one with `aztecfilt {kind}`", allow_foreign=True)
    hdus = file.select(selector) if selector else file.named(kind) or file.hdus
    found = [hdu for hdu in hdus if getattr(hdu, is_right)]
    if len(found) != 1:
        held = f"could mean any of {listing(found)}" if found else f"holds no {kind.upper()}"
        raise AztecfiltError(
            f"{argument} {held}; choose with --{kind} '{path}[N]', or make one with `aztecfilt "
            f"{kind}`"
        )
    return file, found[0]


def check_same_field(cards: Cards, opened: OpenField, name: str, kind: str) -> None:
    """Refuse a product that was made for another field. Only our own say which they are for."""
    if "FLDPIXEL" not in cards:
        return
    coordinates = opened.sky.coordinates
    size = coordinates.grid.sky_area**0.5
    here = coordinates.world(*np.array(coordinates.middle)[:, None])
    apart = 0.0
    if coordinates.is_projected and cards.text("FLDAXES") == " ".join(coordinates.types):
        east = ((cards.number("FLDMID1") or 0) - here[0][0] + 180) % 360 - 180
        north = (cards.number("FLDMID2") or 0) - here[1][0]
        apart = 3600 * np.hypot(east * np.cos(np.radians(here[1][0])), north)
    theirs = cards.number("FLDPIXEL") or size
    if abs(theirs / size - 1) > 0.01 or apart > size * max(coordinates.shape):
        where = f"{apart / 3600:.2f}° away" if apart > size else f"with {theirs:.3g} arcsec pixels"
        reuse = "pass it as --kernel" if kind == "psf" else "delete its FLDPIXEL card"
        raise AztecfiltError(
            f"{name} was made for another field ({cards.text('INMAP')}, {where}); make one for "
            f"this map with `aztecfilt {kind}`, or {reuse} to use it anyway"
        )
