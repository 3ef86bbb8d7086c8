"""Which image a list's pixels were counted in: the whole map, or the products of its cutout."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.physical import PixelSystem, image_labelled
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Mask

log = logging.getLogger(__name__)

_SOURCE_SNR = 4.0  # Noise exceeds this at one position in 30,000.
_FEWEST_SOURCES = 3  # Fewer could lie under a misread list by chance.
_CLEAR_RATIO = 4  # of the sources under one reading to those under the other

Corner = tuple[float, float]


def corner_in(cards: Mapping[str, Any]) -> Corner | None:
    """Where a table's pixels start in the whole map, if its cards say.

    Each of our tables of one map has INMAP, and lacks INX0 unless it is of a cutout.
    """
    if "INMAP" not in cards and "INX0" not in cards:
        return None
    try:
        return float(cards.get("INX0") or 0), float(cards.get("INY0") or 0)
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True, eq=False)
class ProductPixels:
    """The products' pixels, which start at `corner` of the map that has the label `source`.

    `snr_at` gives their S/N at some pixels, and NaN off the map. `is_cutout` says that --within
    moved the corner, as the joint grid of several bands also may.
    """

    corner: Corner
    source: str
    coordinates: Coordinates
    snr_at: Callable[[Floats, Floats], Floats]
    is_cutout: bool

    def place(self, name: str, listed: Floats, stated: Corner | None) -> Floats:
        """A list's [(x, y), row] in these pixels. `stated` is the corner that the list gives."""
        if stated:
            return listed + np.c_[list(stated)] - np.c_[list(self.corner)]
        return self._likelier(name, listed - np.c_[list(self.corner)], listed, self.is_cutout)

    def place_physical(self, reader: Reader, name: str, listed: Floats) -> Floats:
        """The products have no LTV cards, so the map itself is asked for them."""
        try:
            image = image_labelled(reader, self.source)
            cards = wcs_cards(image.cards, reader.open(image.path).primary)
        except (AztecfiltError, OSError):
            image = None
        if image is None or not self._is_cut_from(cards):
            raise AztecfiltError(
                f"{name} is in physical coordinates, which only the header of the original map "
                f"defines, and {self.source or 'that'} is not at hand; save the regions in fk5 or "
                "image"
            )
        on_map = PixelSystem.physical(image).to_image(*listed)
        return self._likelier(name, on_map - np.c_[list(self.corner)], listed, favour_map=True)

    def _is_cut_from(self, cards: Mapping[str, Any]) -> bool:
        """Another file may since have taken the map's name. One with no WCS cannot be checked."""
        if not (cards and self.coordinates.is_projected):
            return True
        own = self.coordinates.cards
        starts = [cards[f"CRPIX{axis}"] - own[f"CRPIX{axis}"] for axis in "12"]
        apart = [cards[f"CRVAL{axis}"] - own[f"CRVAL{axis}"] for axis in "12"]
        return bool(np.allclose(starts, self.corner, atol=0.01) and np.allclose(apart, 0))

    def _likelier(self, name: str, of_map: Floats, of_products: Floats, favour_map: bool) -> Floats:
        """One of the two readings of a list. Unless the data clearly decide, there is a warning."""
        if np.allclose(of_map, of_products, equal_nan=True):
            return of_products
        by_map = self._sources_at(of_map)
        by_products = self._sources_at(of_products)
        most = max(by_map, by_products)
        sources_differ = most > _CLEAR_RATIO * min(by_map, by_products)
        is_clear = sources_differ and most >= _FEWEST_SOURCES
        if sources_differ:
            is_of_products = by_products > by_map
        elif favour_map:
            is_of_products = self._holds(of_products).all() and not self._holds(of_map).any()
        else:
            is_of_products = True
        # A list that was drawn on the products would not run off them.
        fits_only_map = self._holds(of_map).all() and not self._holds(of_products).all()
        images = ("the whole map", "the products" + " of the --within cutout" * self.is_cutout)
        taken, other = images[::-1] if is_of_products else images
        if is_clear or (fits_only_map and not is_of_products):
            log.info("the pixels in %s are those of %s, to judge by where they lie", name, taken)
        else:
            log.warning(
                "the pixels in %s are taken as those of %s, but could be those of %s; give sky "
                "positions, or say where image pixels start with a line '# INX0=0 INY0=0' for the "
                "whole map, or '# INX0=%.0f INY0=%.0f' for the products (cards, in a FITS table)",
                name,
                taken,
                other,
                *self.corner,
            )
        return of_products if is_of_products else of_map

    def _sources_at(self, pixels: Floats) -> int:
        distinct = np.unique(np.rint(pixels[:, np.isfinite(pixels).all(axis=0)]), axis=1)
        return int(np.count_nonzero(self.snr_at(*distinct) > _SOURCE_SNR))

    def _holds(self, pixels: Floats) -> Mask:
        """For each row that has a position."""
        x, y = pixels[:, np.isfinite(pixels).all(axis=0)]
        height, width = self.coordinates.shape
        return np.asarray((x > -1) & (x < width) & (y > -1) & (y < height))
