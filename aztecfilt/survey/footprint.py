"""The part of a map that a list covers.

The zero level is fitted there alone. Elsewhere the same galaxies are unlisted, so a level that was
shared with that part would take flux from the list.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Mask, Shape

_FEWEST = 30  # Fewer positions show no outline, and are taken to cover the whole map.
_NEIGHBOUR = 3  # The density is measured by the distance to the third nearest neighbour.
_HOLES = 2.0  # A random list leaves no hole as wide as this many times that distance.


@dataclass(frozen=True)
class Footprint:
    """All that lies within `radius` pixels of a position. `density` is in positions per pixel."""

    radius: float
    density: float

    @classmethod
    def of(cls, listed: Sources, beam: BeamShape) -> "Footprint":
        if len(listed) < _FEWEST:
            return cls(math.inf, 0.0)
        places = np.c_[listed.x, listed.y]
        distance = float(np.median(cKDTree(places).query(places, [_NEIGHBOUR + 1])[0]))
        density = _NEIGHBOUR / (math.pi * max(distance, 0.1 * beam.fwhm) ** 2)
        return cls(_HOLES * max(distance, beam.fwhm), density)

    def mask(self, at: Sources, shape: Shape) -> Mask:
        """The footprint in a window of this shape, whose positions lie `at` these pixels."""
        if math.isinf(self.radius):
            return np.ones(shape, bool)
        if not len(at):
            return np.zeros(shape, bool)
        empty = np.ones(shape, bool)
        empty[at.pixels] = False
        return np.asarray(ndimage.distance_transform_edt(empty) <= self.radius)
