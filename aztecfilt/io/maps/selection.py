"""--mask and --within: the parts of a map that DS9 regions or a FITS mask pick out."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aztecfilt.io.ds9 import REGION_ERRORS, parse_regions
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.maps.common_grid import footprint, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.text import is_fits_file, read_text
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Mask, NamedRealizations, Plane
from aztecfilt.runtime.planes import read, strips

log = logging.getLogger(__name__)


class _Regions:
    def __init__(self, path: Path, coordinates: Coordinates) -> None:
        from regions import SkyRegion

        try:
            found = parse_regions(read_text(path))
            if not coordinates.is_sky and any(isinstance(each, SkyRegion) for each in found):
                raise ValueError(f"they are on the sky, and {coordinates.label} is not")
            found = [each for each in found if not re.match("Point|Line|Text", type(each).__name__)]
            own = [r.to_pixel(coordinates.wcs) if isinstance(r, SkyRegion) else r for r in found]
            if not any(region.meta.get("include", True) for region in own):
                raise ValueError("none of them has an area to include")
        except REGION_ERRORS as error:
            raise AztecfiltError(
                f"cannot use the regions in {path} ({error}); save circles, ellipses, boxes or "
                "polygons from DS9"
            ) from None
        whole = Box.whole(coordinates.shape)
        # Excluded shapes come last, so that they cut into the rest.
        own.sort(key=lambda region: not region.meta.get("include", True))
        self._shapes = [
            (region, _box_of(region).overlap(whole), bool(region.meta.pop("include", True)))
            for region in own
        ]
        boxes = [box for _, box, _ in self._shapes if all(box.shape)] or [Box(0, 0, 0, 0)]
        self.reach = Box(
            min(box.y0 for box in boxes), max(box.y1 for box in boxes),
            min(box.x0 for box in boxes), max(box.x1 for box in boxes),
        )  # fmt: skip

    def in_box(self, box: Box) -> Mask:
        from regions import PixCoord

        chosen = np.zeros(box.shape, bool)
        for region, own, is_included in self._shapes:
            if all((shared := own.overlap(box)).shape):
                y, x = np.mgrid[shared.slices]
                chosen[shared.within(box)][region.contains(PixCoord(x, y))] = is_included
        return chosen


def _box_of(region: Any) -> Box:
    try:
        box = region.bounding_box
    except ValueError:  # It lies where the map's projection does not reach.
        return Box(0, 0, 0, 0)
    return Box(box.iymin, box.iymax, box.ixmin, box.ixmax)


class _Image:
    """The pixels that are not 0. With a WCS of its own, each of the map's takes the nearest."""

    def __init__(self, reader: Reader, argument: str, coordinates: Coordinates) -> None:
        path, selector = split_selector(argument)
        file = reader.open(path)
        images = [hdu for hdu in file.select(selector) if hdu.is_image] if selector else file.images
        images = (not selector and file.named("mask")) or images
        if len(images) != 1:
            raise AztecfiltError(
                f"{argument} holds {len(images)} images; choose the mask as '{path}[N]'"
            )
        self._plane, self._to_mask = images[0].plane(), None
        self.reach = whole = Box.whole(coordinates.shape)
        cards = wcs_cards(images[0].cards, file.primary)
        if cards and (cards, self._plane.shape) != (coordinates.cards, coordinates.shape):
            own = Coordinates(cards, self._plane.shape, images[0].label)
            self._to_mask = pixel_map(coordinates, own)
            margin = 1 + int(own.grid.size / coordinates.grid.size)
            self.reach = (footprint(own, coordinates) or whole).grown(margin).overlap(whole)
        elif self._plane.shape != coordinates.shape:
            raise AztecfiltError(
                f"{argument} has no WCS, and not the shape of {coordinates.label}; give it either"
            )

    def in_box(self, box: Box) -> Mask:
        if not self._to_mask:
            return np.nan_to_num(self._plane[box.slices]) != 0
        y, x = np.mgrid[box.slices].reshape(2, -1).astype(float)
        columns, rows = np.rint(np.nan_to_num(self._to_mask(x, y), nan=-1)).astype(int)
        height, width = self._plane.shape
        on = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        chosen = np.zeros(len(x), bool)
        if on.any():
            rows, columns = rows[on], columns[on]
            own = Box(rows.min(), rows.max() + 1, columns.min(), columns.max() + 1)
            chosen[on] = np.nan_to_num(read(self._plane, own))[rows - own.y0, columns - own.x0] != 0
        return chosen.reshape(box.shape)


class Selection:
    """The chosen pixels, at one bit each. `box` holds them all, and is None if there are none."""

    def __init__(self, reader: Reader, argument: str, coordinates: Coordinates) -> None:
        source: _Image | _Regions
        if is_fits_file(Path(split_selector(argument)[0])):
            source = _Image(reader, argument, coordinates)
        else:
            reader.note(Path(argument))
            source = _Regions(Path(argument), coordinates)
        self._reach = reach = source.reach
        self.box: Box | None = None
        if all(reach.shape):
            parts = (source.in_box(each.moved(reach.x0, reach.y0)) for each in strips(reach.shape))
            self._bits = np.concatenate([np.packbits(part, axis=1) for part in parts])
            if self._bits.any():
                columns = np.unpackbits(np.bitwise_or.reduce(self._bits)) > 0
                self.box = Box.around(self._bits.max(axis=1) > 0, columns).moved(reach.x0, reach.y0)

    def in_box(self, box: Box) -> Mask:
        chosen = np.zeros(box.shape, bool)
        if self.box and all((shared := self.box.overlap(box)).shape):
            rows, columns = shared.within(self._reach)
            chosen[shared.within(box)] = np.unpackbits(self._bits[rows], axis=1)[:, columns]
        return chosen


class _Cut:
    """The `box` of a plane, which is NaN outside `within` and inside `mask`."""

    def __init__(
        self, plane: Plane, box: Box, within: Selection | None, mask: Selection | None
    ) -> None:
        self._plane, self._box, self._within, self._mask = plane, box, within, mask
        self.shape, self.dtype = box.shape, plane.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        box = Box.of(key, self.shape).moved(self._box.x0, self._box.y0)
        values = self._plane[box.slices]
        if self._within:
            values = np.where(self._within.in_box(box), values, np.nan)
        return np.where(self._mask.in_box(box), np.nan, values) if self._mask else values


@dataclass(frozen=True, eq=False)
class _CutRealizations:
    whole: NamedRealizations
    box: Box

    def __len__(self) -> int:
        return len(self.whole)

    def describe(self, index: int) -> str:
        return self.whole.describe(index)

    def planes(self, box: Box) -> Iterator[Floats]:
        return self.whole.planes(box.moved(self.box.x0, self.box.y0))


class Choice:
    """What --mask and --within leave of a map: a cutout at `box`, with its own `coordinates`."""

    def __init__(
        self, reader: Reader, mask: str | None, within: str | None, coordinates: Coordinates
    ) -> None:
        self._mask = Selection(reader, mask, coordinates) if mask else None
        self._within = Selection(reader, within, coordinates) if within else None
        self.box, self.coordinates = Box.whole(coordinates.shape), coordinates
        if self._mask and not self._mask.box:
            log.warning(
                "--mask %s covers no pixel of %s, so it does nothing", mask, coordinates.label
            )
        if not self._within:
            return
        if not (box := self._within.box):
            raise AztecfiltError(
                f"--within {within} covers no pixel of {coordinates.label}; check its position"
            )
        log.info("within: %d×%d pixels, from (%d, %d) of the map", *box.shape[::-1], box.x0, box.y0)
        self.box = box
        self.coordinates = coordinates.cut_to(box)

    def signal(self, plane: Plane) -> Plane:
        chosen = self._within or self._mask
        return _Cut(plane, self.box, self._within, self._mask) if chosen else plane

    def weight(self, plane: Plane | None) -> Plane | None:
        return _Cut(plane, self.box, None, None) if plane is not None and self._within else plane

    def noise(self, maps: NamedRealizations | None) -> NamedRealizations | None:
        return _CutRealizations(maps, self.box) if maps and self._within else maps
