"""Lines of longitude and latitude across a map, for the report's picture of it."""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.images import Floats

_POINTS = 120  # along a line
_LINES = 4  # at most, across each axis
_NAMES = {"RA": "RA", "DEC": "Dec", "GLON": "l", "GLAT": "b"}


@dataclass(frozen=True, eq=False)
class Line:
    """`x` and `y` are in pixels, and NaN off the map."""

    label: str
    x: Floats
    y: Floats


def _round_step(span: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that fits in the span `_LINES` times at most.

    matplotlib could tell, but loading it would take longer than the rest of a report.
    """
    power = 10.0 ** math.floor(math.log10(span / _LINES))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= span / _LINES)


def graticule(coordinates: Coordinates) -> list[Line]:
    rows, columns = coordinates.shape
    lattice = np.meshgrid(np.linspace(0, columns - 1, 17), np.linspace(0, rows - 1, 17))
    world = np.array(coordinates.world(*(each.ravel() for each in lattice)))
    names = [kind.split("-")[0] for kind in coordinates.types]
    if coordinates.is_projected:
        middle = coordinates.world(*np.array(coordinates.middle)[:, None])[0]
        world[0] = (world[0] - middle + 180) % 360 - 180 + middle
        names.sort(key=lambda name: name == "DEC" or name.endswith("LAT"))
    ranges = np.c_[np.nanmin(world, axis=1), np.nanmax(world, axis=1)]
    lines = []
    for axis, (name, unit) in enumerate(zip(names, coordinates.units, strict=True)):
        first, last = ranges[axis]
        if not last > first:
            continue
        step = _round_step(last - first)
        digits = max(0, -math.floor(math.log10(step) + 1e-6))
        for tick in step * np.arange(math.floor(first / step) + 1, math.ceil(last / step)):
            low, high = ranges[1 - axis]
            places = [np.full(_POINTS, tick), np.linspace(low, high, _POINTS)]
            x, y = coordinates.pixels(*places[:: 1 - 2 * axis])
            off = ~((x >= 0) & (x <= columns - 1) & (y >= 0) & (y <= rows - 1))
            value = tick % 360 if coordinates.is_projected and not axis else tick
            sign = {"deg": "°", "arcsec": "″", "arcmin": "′"}.get(str(unit), f" {unit}")
            if (~off).sum() > 1:
                label = f"{_NAMES.get(name, name)} {value:z.{digits}f}{sign}"
                lines.append(Line(label, np.where(off, np.nan, x), np.where(off, np.nan, y)))
    return lines
