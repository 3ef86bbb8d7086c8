"""Which of a map's pixels lie inside a DS9 shape.

A shape on the sky is tested on the sky, pixel by pixel. Turned into a shape in pixels, it would be
wrong wherever those are not square, or change across it.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord, angular_separation, offset_by, position_angle

from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.physical import PixelSystem
from aztecfilt.model.images import Box, Floats, Mask

NOWHERE = Box(0, 0, 0, 0)
_OUTLINE_POINTS = 64  # Their polygon is within 0.2% of its circle.
_MARGIN = 1.05  # A bounding circle is widened by this factor, for what lies between its samples.
# A step along an outline that is longer than this share of its extent has jumped a seam of the
# projection.
_LONGEST_STEP = 0.25
_WIDEST = math.radians(30)  # A wider circle may be turned inside out by a projection.
_LATTICE = 17  # points along each axis, to find the circle that holds a map
_SIZES = [
    ring + size for ring in ("", "inner_", "outer_") for size in ("radius", "width", "height")
]


class PixelArea:
    """A shape in the pixels of some `system`. `box` holds all that it covers of the map's."""

    def __init__(self, region: Any, system: PixelSystem) -> None:
        self._region = region
        self._system = system
        own = region.bounding_box
        corners = np.meshgrid([own.ixmin - 1.0, own.ixmax], [own.iymin - 1.0, own.iymax])
        self.box = _box_around(*system.to_image(*corners))

    def contains(self, x: Floats, y: Floats) -> Mask:
        from regions import PixCoord

        return np.asarray(self._region.contains(PixCoord(*self._system.from_image(x, y))))


class MapOnSky:
    """Finds the pixels that a circle on the sky can reach. Angles are in radians, in ICRS."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates

    def position(self, x: Floats, y: Floats) -> Floats:
        return np.radians(self.coordinates.icrs(x, y))

    @cached_property
    def _circle(self) -> tuple[Floats, float]:
        """The centre and radius of a circle that holds the map."""
        centre = self.position(*np.c_[list(self.coordinates.middle)])[:, 0]
        if self.coordinates.leaves_the_sky:
            return centre, math.pi
        sides = (np.linspace(0, length - 1, _LATTICE) for length in self.coordinates.shape[::-1])
        lattice = self.position(*(each.ravel() for each in np.meshgrid(*sides)))
        return centre, _MARGIN * float(angular_separation(*centre, *lattice).max())

    def box_around(self, centre: Floats, radius: float) -> Box:
        middle, reach = self._circle
        if angular_separation(*middle, *centre) > reach + radius:
            return NOWHERE
        whole = Box.whole(self.coordinates.shape)
        if radius > _WIDEST:
            return whole
        turns = np.linspace(0, 2 * math.pi, _OUTLINE_POINTS + 1)
        outline = offset_by(*centre * u.rad, turns * u.rad, _MARGIN * radius * u.rad)
        x, y = self.coordinates.pixels_of_icrs(SkyCoord(*outline))
        longest = np.hypot(np.diff(x), np.diff(y)).max()
        # This is false, too, if a part lies beyond the projection's horizon.
        is_unbroken = longest <= _LONGEST_STEP * np.hypot(np.ptp(x), np.ptp(y))
        return _box_around(x, y) if is_unbroken else whole


class SkyArea:
    """A shape on the sky, laid out in a plane about its centre, with x to the west and y north.

    Distances from the centre are true in that plane. A polygon's is the tangent plane instead, in
    which its great circles are straight.
    """

    def __init__(self, region: Any, sky: MapOnSky) -> None:
        self._sky = sky
        self._is_polygon = hasattr(region, "vertices")
        radius = self._lay_out_polygon(region) if self._is_polygon else self._lay_out(region)
        self.box = sky.box_around(self._centre, radius)

    def _lay_out(self, region: Any) -> float:
        """Put the shape in the plane, and return the radius of a circle that holds it."""
        import regions

        sizes = {n: getattr(region, n).to_value(u.rad) for n in _SIZES if hasattr(region, n)}
        angle = {"angle": region.angle} if hasattr(region, "angle") else {}
        flat = getattr(regions, type(region).__name__.replace("Sky", "Pixel"))
        self._flat = flat(regions.PixCoord(0, 0), **sizes, **angle)
        self._centre = _icrs(region.center)
        self._north = 0.0
        if angle:
            # The angle counts from the axes of the shape's own frame.
            above = region.center.directional_offset_by(0 * u.deg, 1 * u.arcmin)
            self._north = float(position_angle(*self._centre, *_icrs(above)).rad)
        largest = max(sizes.values())
        return float(largest / math.sqrt(2) if angle else largest)

    def _lay_out_polygon(self, region: Any) -> float:
        from regions import PixCoord, PolygonPixelRegion

        vertices = _icrs(region.vertices)
        x, y, z = SkyCoord(*vertices, unit="rad").cartesian.xyz.value.mean(axis=1)
        self._centre = np.array([math.atan2(y, x), math.atan2(z, math.hypot(x, y))])
        self._north = 0.0
        radius = float(angular_separation(*self._centre, *vertices).max())
        if radius >= math.pi / 2:
            raise ValueError("spans more than a hemisphere")
        self._flat = PolygonPixelRegion(PixCoord(*self._in_plane(vertices)))
        return radius

    def _in_plane(self, positions: Floats) -> tuple[Floats, Floats]:
        apart = angular_separation(*self._centre, *positions)
        turn = position_angle(*self._centre, *positions).rad - self._north
        if self._is_polygon:
            apart = np.tan(np.minimum(apart, math.pi / 2))
        return -apart * np.sin(turn), apart * np.cos(turn)

    def contains(self, x: Floats, y: Floats) -> Mask:
        from regions import PixCoord

        positions = self._sky.position(x.ravel(), y.ravel())
        inside = np.isfinite(positions[0] + positions[1])
        if inside.any():
            inside[inside] = self._flat.contains(PixCoord(*self._in_plane(positions[:, inside])))
        return inside.reshape(x.shape)


def _icrs(where: SkyCoord) -> Floats:
    icrs = where.icrs
    return np.array([icrs.ra.rad, icrs.dec.rad])


def _box_around(x: Floats, y: Floats) -> Box:
    return Box(
        math.floor(y.min()), math.ceil(y.max()) + 1, math.floor(x.min()), math.ceil(x.max()) + 1
    )
