"""One grid of pixels that holds several maps."""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np
from astropy.coordinates import SkyCoord
from scipy.sparse.csgraph import connected_components

from aztecfilt.coadding.regridding import PixelMap
from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats

_OUTLINE_POINTS = 17  # along each axis
_SAME_SIZE = 1e-3  # Pixels whose sizes differ by under this share are alike.
_DISTORTION = re.compile(r"(A|B|AP|BP)_.*")


def pixel_map(source: Coordinates, target: Coordinates) -> PixelMap:
    """The function from the pixels of `source` to those of `target`."""
    if source.is_sky and target.is_sky:
        return partial(_through_the_sky, source, target)
    if source.types != target.types:
        raise AztecfiltError(
            f"{source.label} has the axes {' and '.join(source.types)}, but {target.label} has "
            f"{' and '.join(target.types)}, so their pixels cannot be matched; give maps that are "
            "all on the sky, or all in the same offsets"
        )
    return partial(_directly, source, target)


def _through_the_sky(
    source: Coordinates, target: Coordinates, x: Floats, y: Floats
) -> tuple[Floats, Floats]:
    return target.pixels_of_icrs(SkyCoord(*source.icrs(x, y), unit="deg"))


def _directly(
    source: Coordinates, target: Coordinates, x: Floats, y: Floats
) -> tuple[Floats, Floats]:
    values = zip(source.world(x, y), source.units, target.units, strict=True)
    return target.pixels(*(old.to(new, value) for value, old, new in values))


def footprint(own: Coordinates, grid: Coordinates) -> Box | None:
    """The box of `grid`'s pixels that holds a map, even beyond its edges.

    It is None if the map lies wholly outside the grid's projection.
    """
    lattice = np.meshgrid(*(np.linspace(0, n - 1, _OUTLINE_POINTS) for n in own.shape[::-1]))
    x, y = np.round(pixel_map(own, grid)(lattice[0].ravel(), lattice[1].ravel()), 3)
    if not (known := np.isfinite(x + y)).any():
        return None
    x, y = x[known], y[known]
    return Box(
        math.floor(y.min()), math.ceil(y.max()) + 1, math.floor(x.min()), math.ceil(x.max()) + 1
    )


def common_grid(
    maps: Sequence[Coordinates], pixel_size: float | None = None, must_overlap: bool = True
) -> Coordinates:
    """The finest map's own grid, extended over all. `pixel_size` rescales it, in arcsec."""
    smallest = min(each.grid.size for each in maps)
    finest = next(each for each in maps if each.grid.size < smallest * (1 + _SAME_SIZE))
    cards = {key: value for key, value in finest.cards.items() if not _DISTORTION.fullmatch(key)}
    cards |= {key: cards[key].removesuffix("-SIP") for key in ("CTYPE1", "CTYPE2")}
    if pixel_size and abs(math.log(factor := pixel_size / finest.grid.size)) > _SAME_SIZE:
        steps = [key for key in cards if re.fullmatch(r"CD\d_\d", key)] or ["CDELT1", "CDELT2"]
        cards |= {key: cards.get(key, 1.0) * factor for key in steps}
    trial = Coordinates(cards, finest.shape, finest.label)
    boxes = [footprint(each, trial) or Box(0, 0, 0, 0) for each in maps]
    if must_overlap:
        _check_linked(boxes, maps)
    y0, x0 = min(box.y0 for box in boxes), min(box.x0 for box in boxes)
    shape = (max(box.y1 for box in boxes) - y0, max(box.x1 for box in boxes) - x0)
    if math.prod(shape) > limits.MOST_PIXELS:
        raise AztecfiltError(
            f"{finest.label} and the other maps would take {shape[1]}×{shape[0]} pixels, over the "
            f"limit of {limits.MOST_PIXELS:,}; check their WCS, and any --pixel-size"
        )
    cards |= {"CRPIX1": cards["CRPIX1"] - x0, "CRPIX2": cards["CRPIX2"] - y0}
    return Coordinates(cards, shape, "the common grid")


def _check_linked(boxes: list[Box], maps: Sequence[Coordinates]) -> None:
    """Refuse maps that do not form one group of overlapping boxes."""
    touching = np.array([[all(one.overlap(other).shape) for other in boxes] for one in boxes])
    group = connected_components(touching, directed=False)[1]
    if group.any():
        main = np.bincount(group).argmax()
        stray = int(np.argmax(group != main))
        member = int(np.argmax(group == main))
        raise apart(maps[stray].label, maps[member].label)


def apart(one: str, other: str) -> AztecfiltError:
    return AztecfiltError(
        f"{one} does not overlap {other}, so they are not of one field; check their WCS, or run "
        "them one by one"
    )
