"""--mask and --within: the parts of a map that DS9 regions or a FITS mask pick out."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aztecfilt.io.ds9 import Shape, corner_cards, read_shapes
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.io.maps.common_grid import footprint, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.physical import PixelSystem, image_labelled
from aztecfilt.io.maps.region_areas import NOWHERE, MapOnSky, PixelArea, SkyArea
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.text import is_fits_file, read_text
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Mask, NamedRealizations, Plane
from aztecfilt.runtime.planes import read, strips

log = logging.getLogger(__name__)

# A mask that takes more than this share of the data is likely to mark the good pixels instead.
_MOST_MASKED = 0.5
_SAMPLED_ROWS = 128  # enough to measure that share to about 1%, without reading a large map


class _Regions:
    """The pixels inside a file's DS9 regions. The box `reach` holds them all."""

    def __init__(self, reader: Reader, path: Path, coordinates: Coordinates) -> None:
        text = read_text(path)
        shapes = _with_area(path, read_shapes(str(path), text))
        corner = corner_cards(text).values() or (0, 0)
        systems = {"image": PixelSystem.starting_at(*corner)}
        if any(shape.system == "physical" for shape in shapes):
            systems["physical"] = PixelSystem.physical(image_labelled(reader, coordinates.label))
        sky = MapOnSky(coordinates)
        whole = Box.whole(coordinates.shape)
        # Excluded shapes come last, so that they cut into the rest.
        self._areas = [
            (area, area.box.overlap(whole), shape.is_included)
            for shape in sorted(shapes, key=lambda shape: not shape.is_included)
            for area in _areas_of(shape, sky, systems)
        ]
        boxes = [box for _, box, _ in self._areas if all(box.shape)] or [NOWHERE]
        self.reach = Box(
            min(box.y0 for box in boxes),
            max(box.y1 for box in boxes),
            min(box.x0 for box in boxes),
            max(box.x1 for box in boxes),
        )

    def in_box(self, box: Box) -> Mask:
        chosen = np.zeros(box.shape, bool)
        for area, own, is_included in self._areas:
            if all((shared := own.overlap(box)).shape):
                y, x = np.mgrid[shared.slices].astype(float)
                chosen[shared.within(box)][area.contains(x, y)] = is_included
        return chosen


def _with_area(path: Path, shapes: list[Shape]) -> list[Shape]:
    areas = [shape for shape in shapes if shape.kind != "point"]
    if not any(shape.is_included for shape in areas):
        raise AztecfiltError(
            f"cannot use the regions in {path} (none of them has an area to include); save "
            "circles, ellipses, boxes or polygons from DS9"
        )
    if points := len(shapes) - len(areas):
        log.warning(
            "points have no area, so the %d in %s choose no pixel; draw circles in their place",
            points,
            path,
        )
    return areas


def _areas_of(
    shape: Shape, sky: MapOnSky, systems: dict[str, PixelSystem]
) -> list[PixelArea | SkyArea]:
    if not shape.is_on_sky:
        return [PixelArea(region, systems[shape.system]) for region in shape.regions()]
    if not sky.coordinates.is_sky:
        raise shape.fault(f"is on the sky, and {sky.coordinates.label} is not", "save it in image")
    try:
        return [SkyArea(region, sky) for region in shape.regions()]
    except ValueError as error:
        raise shape.fault(str(error), "draw it as smaller shapes") from None


class _Image:
    """The pixels that are not 0 in a FITS mask. The box `reach` holds them all.

    If the mask has a WCS of its own, each pixel of the map takes the value of the nearest in it.
    """

    def __init__(self, reader: Reader, argument: str, coordinates: Coordinates) -> None:
        path, selector = split_selector(argument)
        file = reader.open(path)
        if selector:
            images = [hdu for hdu in file.select(selector) if hdu.is_image]
        else:
            images = file.named("mask") or file.images
        if len(images) != 1:
            raise AztecfiltError(
                f"{argument} holds {len(images)} images; choose the mask as '{path}[N]'"
            )
        self._plane = images[0].plane()
        self._to_mask = None
        whole = Box.whole(coordinates.shape)
        self.reach = whole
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
            source = _Regions(reader, Path(argument), coordinates)
        reach = source.reach
        self._reach = reach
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
        self._plane = plane
        self._box = box
        self._within = within
        self._mask = mask
        self.shape = box.shape
        self.dtype = plane.dtype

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
        self._mask_name = mask
        self._mask = Selection(reader, mask, coordinates) if mask else None
        self._within = Selection(reader, within, coordinates) if within else None
        self.box = Box.whole(coordinates.shape)
        self.coordinates = coordinates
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
        if self._mask and (share := self._masked_share(plane, self._mask)) > _MOST_MASKED:
            log.warning(
                "--mask %s removes %.0f%% of the data in %s; if it marks the pixels to keep, as "
                "a mask in which 1 is good does, give it to --within instead",
                self._mask_name,
                100 * share,
                self.coordinates.label,
            )
        chosen = self._within or self._mask
        return _Cut(plane, self.box, self._within, self._mask) if chosen else plane

    def _masked_share(self, plane: Plane, mask: Selection) -> float:
        """The share of the pixels with data that is masked. Masking a blank border is harmless."""
        box = self.box
        observed = 0
        masked = 0
        for row in range(box.y0, box.y1, math.ceil(box.shape[0] / _SAMPLED_ROWS)):
            line = Box(row, row + 1, box.x0, box.x1)
            has_data = np.nan_to_num(plane[line.slices]) != 0
            if self._within:
                has_data &= self._within.in_box(line)
            observed += int(has_data.sum())
            masked += int((has_data & mask.in_box(line)).sum())
        return masked / max(observed, 1)

    def weight(self, plane: Plane | None) -> Plane | None:
        return _Cut(plane, self.box, None, None) if plane is not None and self._within else plane

    def noise(self, maps: NamedRealizations | None) -> NamedRealizations | None:
        return _CutRealizations(maps, self.box) if maps and self._within else maps
