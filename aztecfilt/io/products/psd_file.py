"""Reading psd.fits, or a spectrum of the user's own, for use on a map."""

import math

import numpy as np

from aztecfilt.filtering.filtered_maps import GivenPsd
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.opening import OpenField
from aztecfilt.io.maps.wcs_cards import binned_cards, wcs_cards
from aztecfilt.io.products.bright_table import bright_in
from aztecfilt.io.products.noise_tables import psd_in
from aztecfilt.io.products.same_field import check_same_field, pick_hdu
from aztecfilt.io.products.sector_tables import read_sectors
from aztecfilt.model.errors import AztecfiltError


def read_psd(reader: Reader, argument: str, opened: OpenField) -> GivenPsd:
    file, hdu = pick_hdu(reader, argument, "psd", "is_table")
    check_same_field(file.primary, opened, argument, "psd")
    noise = psd_in(file, hdu)
    nyquist = 0.5 / opened.field.grid.size
    if noise.k[-1] < 0.05 * nyquist or noise.k[0] > 0.5 * nyquist:
        raise AztecfiltError(
            f"{hdu.label} covers K from {noise.k[0]:.3g} to {noise.k[-1]:.3g}, but the map's "
            f"pixels reach {nyquist:.3g} cycles per arcsec; give K in cycles per arcsec, over that "
            "range"
        )
    for term in noise.terms:
        if term.image and term.image.cell:
            _check_cells(file.named(term.image_name)[0], term.image.cell, opened.sky.coordinates)
    # A user who picks one HDU wants that one everywhere.
    sectors = read_sectors(file) if hdu.name == "PSD" else ()
    return GivenPsd(noise, bright_in(file), sectors)


def _check_cells(hdu: Hdu, side: int, coordinates: Coordinates) -> None:
    """Refuse an image of the sky's strength whose cells are not those of this map."""
    shape = tuple(math.ceil(length / side) for length in coordinates.shape)
    wanted = Coordinates(binned_cards(coordinates.cards, side), shape, hdu.label)
    cards = wcs_cards(hdu.cards, hdu.cards)
    corners = np.outer(shape[::-1], [0, 1.0])
    apart = wanted.separation(Coordinates(cards, shape, hdu.label), *corners) if cards else 0
    if hdu.shape != shape or apart > side * coordinates.grid.size:
        raise AztecfiltError(
            f"{hdu.label} gives the sky's strength on the pixels of another map; make one for this "
            "map with `aztecfilt psd`, or delete that HDU to use the quiet sky's spectrum"
        )
