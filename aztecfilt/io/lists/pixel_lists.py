"""Which image a list's pixels were counted in: the whole map, or the products of its cutout."""

import contextlib
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aztecfilt.io.ds9 import corner_comment
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.common_grid import pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.physical import PixelSystem, image_labelled
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Mask

log = logging.getLogger(__name__)

_SOURCE_SNR = 4.0  # Noise exceeds this at one position in 30,000.
# A row is on a source only at this share of its best S/N in any reading. Less may be a wing.
_ON_PEAK = 0.5
_FEWEST_SOURCES = 3  # Fewer could lie under a misread list by chance.
_CLEAR_RATIO = 4  # A reading wins if it puts this many times more rows on sources than any other.
_SAME_PIXEL = 0.01  # Readings that differ by less than this many pixels are one.

Corner = tuple[float, float]


def corner_in(cards: Mapping[str, Any]) -> Corner | None:
    """Where a table's pixels start in the whole map, if its cards say.

    Our tables of one map all have INMAP, and only those of a cutout have INX0.
    """
    if "INMAP" not in cards and "INX0" not in cards:
        return None
    try:
        return float(cards.get("INX0") or 0), float(cards.get("INY0") or 0)
    except (TypeError, ValueError):
        return None


@dataclass(frozen=True, eq=False)
class MapPixels:
    """One map's products, whose `coordinates` start at `corner` of the image labelled `source`.

    `snr_at` gives their S/N at some pixels, and NaN off the map.
    """

    source: str
    corner: Corner
    coordinates: Coordinates
    snr_at: Callable[[Floats, Floats], Floats]

    def physical(self, reader: Reader, name: str) -> PixelSystem:
        """The products have no LTV cards, so the map itself is asked for them."""
        with contextlib.suppress(AztecfiltError, OSError):
            image = image_labelled(reader, self.source)
            if self._is_cut_from(wcs_cards(image.cards, reader.open(image.path).primary)):
                return PixelSystem.physical(image)
        raise AztecfiltError(
            f"{name} is in physical coordinates, which only the header of the original map "
            f"defines, and {self.source or 'that'} is not at hand; save the regions in fk5 or image"
        )

    def _is_cut_from(self, cards: Mapping[str, Any]) -> bool:
        """Whether these are the WCS cards of the map, whose name another file may since have taken.

        A map with no WCS cannot be checked, and passes.
        """
        if not (cards and self.coordinates.is_projected):
            return True
        own = self.coordinates.cards
        starts = [cards[f"CRPIX{axis}"] - own[f"CRPIX{axis}"] for axis in "12"]
        apart = [cards[f"CRVAL{axis}"] - own[f"CRVAL{axis}"] for axis in "12"]
        return bool(np.allclose(starts, self.corner, atol=_SAME_PIXEL) and np.allclose(apart, 0))


@dataclass(frozen=True, eq=False)
class ProductPixels:
    """The `grid` on which lists are placed, and the `maps` on which one may have been drawn.

    Lists are arrays of [(x, y), row]. A *reading* is one interpretation of a list: its positions in
    the pixels of `grid`, supposing that it was drawn on a certain image. Readings are kept by the
    name of that image.
    """

    grid: Coordinates
    maps: Sequence[MapPixels]

    def place(self, name: str, listed: Floats, cards: Mapping[str, Any]) -> Floats:
        """The list in the grid's pixels. Its own `cards` may say where its pixels start."""
        if stated := corner_in(cards):
            named = [each for each in self.maps if each.source == cards.get("INMAP")]
            on_map = listed + np.c_[list(stated)]
            return self._likeliest(name, dict(self._reading(m, on_map) for m in named or self.maps))
        readings = dict(self._reading(each, listed) for each in self.maps)
        if any(any(each.corner) for each in self.maps):
            return self._likeliest(name, readings | {"the --within cutout": listed})
        return self._likeliest(name, {"the products": listed} | readings)

    def place_physical(self, reader: Reader, name: str, listed: Floats) -> Floats:
        readings = dict(
            self._reading(each, each.physical(reader, name).to_image(*listed)) for each in self.maps
        )
        return self._likeliest(name, readings | {"the products": listed})

    def _reading(self, own: MapPixels, on_map: Floats) -> tuple[str, Floats]:
        pixels = _converted(on_map - np.c_[list(own.corner)], own.coordinates, self.grid)
        return f"the whole of {own.source or 'the map'}", pixels

    def _likeliest(self, name: str, readings: dict[str, Floats]) -> Floats:
        """The first reading, unless the data favour another. If they leave doubt, it warns."""
        distinct: dict[str, Floats] = {}
        for image, pixels in readings.items():
            is_same = partial(np.allclose, pixels, rtol=0, atol=_SAME_PIXEL, equal_nan=True)
            if not any(map(is_same, distinct.values())):
                distinct[image] = pixels
        if len(distinct) == 1:
            return next(iter(distinct.values()))
        taken, is_clear = self._judged(distinct)
        if is_clear:
            log.info("the pixels in %s are those of %s, to judge by where they lie", name, taken)
        else:
            others = " or ".join(image for image in distinct if image != taken)
            log.warning(
                "the pixels in %s are taken as those of %s, but could be those of %s; %s",
                name,
                taken,
                others,
                self._remedy(),
            )
        return distinct[taken]

    def _judged(self, readings: dict[str, Floats]) -> tuple[str, bool]:
        """The name of the likeliest reading, and whether it is clearly right."""
        sources = dict(zip(readings, self._sources_under(list(readings.values())), strict=True))
        best, second = sorted(sources, key=lambda image: -sources[image])[:2]
        if sources[best] > _CLEAR_RATIO * sources[second]:
            return best, sources[best] >= _FEWEST_SOURCES
        rivals = [image for image in readings if _CLEAR_RATIO * sources[image] >= sources[best]]
        landing = [image for image in rivals if self._on_grid(readings[image]).any()]
        taken = (landing or rivals)[0]
        # The first reading is also clearly right if it alone keeps the whole list on the map.
        fitting = [image for image in readings if self._on_grid(readings[image]).all()]
        return taken, taken == next(iter(readings)) and fitting == [taken]

    def _remedy(self) -> str:
        if len(self.maps) > 1 or not any(corner := self.maps[0].corner):
            return "give sky positions"
        return (
            "give sky positions, or add to a list in image pixels the line "
            f"'{corner_comment(0, 0)}' for the whole map, or '{corner_comment(*map(int, corner))}' "
            "for the cutout (in a FITS table, those two cards)"
        )

    def _sources_under(self, readings: list[Floats]) -> list[int]:
        """How many rows lie on a source in each reading. A repeated row counts once."""
        rows = np.unique(np.rint(np.nan_to_num(readings[0])), axis=1, return_index=True)[1]
        snr = np.zeros((len(readings), len(rows)))
        for best, pixels in zip(snr, readings, strict=True):
            for each in self.maps:
                own = _converted(pixels[:, rows], self.grid, each.coordinates)
                np.fmax(best, each.snr_at(*own), out=best)
        is_on_source = (snr > _SOURCE_SNR) & (snr > _ON_PEAK * snr.max(axis=0))
        return list(is_on_source.sum(axis=1))

    def _on_grid(self, pixels: Floats) -> Mask:
        """Whether each row that has a position lies on the grid."""
        x, y = pixels[:, np.isfinite(pixels).all(axis=0)]
        height, width = self.grid.shape
        return np.asarray((x > -1) & (x < width) & (y > -1) & (y < height))


def _converted(pixels: Floats, source: Coordinates, target: Coordinates) -> Floats:
    if source is target:
        return pixels
    result = np.full(pixels.shape, np.nan)
    if (known := np.isfinite(pixels[0] + pixels[1])).any():
        result[:, known] = pixel_map(source, target)(*pixels[:, known])
    return result
