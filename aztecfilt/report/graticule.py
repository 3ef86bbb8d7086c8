"""Lines of longitude and latitude across a map, for the report's picture of it."""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.images import Floats

_POINTS, _LINES = 120, 4  # along a line, and about so many across each axis
_NAMES = {"RA": "RA", "DEC": "Dec", "GLON": "l", "GLAT": "b"}


@dataclass(frozen=True, eq=False)
class Line:
    """`x` and `y` are in pixels, and NaN off the map."""

    label: str
    x: Floats
    y: Floats


def graticule(coordinates: Coordinates) -> list[Line]:
    from matplotlib.ticker import MaxNLocator

    rows, columns = coordinates.shape
    lattice = np.meshgrid(np.linspace(0, columns - 1, 17), np.linspace(0, rows - 1, 17))
    world = np.array(coordinates.world(*(each.ravel() for each in lattice)))
    names = [kind.split("-")[0] for kind in coordinates.types]
    if coordinates.is_projected:
        middle = coordinates.world(*np.array(coordinates.middle)[:, None])[0]
        world[0] = (world[0] - middle + 180) % 360 - 180 + middle
        names.sort(key=lambda name: name == "DEC" or name.endswith("LAT"))
    ranges, lines = np.c_[np.nanmin(world, axis=1), np.nanmax(world, axis=1)], []
    for axis, (name, unit) in enumerate(zip(names, coordinates.units, strict=True)):
        ticks = MaxNLocator(_LINES, steps=[1, 2, 5, 10]).tick_values(*ranges[axis])
        digits = max(0, -math.floor(math.log10(ticks[1] - ticks[0]) + 1e-6))
        for tick in ticks[(ticks > ranges[axis, 0]) & (ticks < ranges[axis, 1])]:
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
