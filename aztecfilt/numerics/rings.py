"""An aperture's disc, and the ring in which its background is taken. Lengths are in pixels."""

import numpy as np

from aztecfilt.model.images import Floats

_RING_START = 1.25  # radii, so that a source that just fills the disc stays out of the ring
_RING_END = 1.75  # radii. The ring then has 1.5 times the disc's area, and adds less noise than it.
_LEAST_RADIUS = 2.0  # FWHM. A smaller disc has this one's ring, which is clear of the beam.


def disc(distance: Floats, radius: float) -> Floats:
    """The share of each pixel that lies within the radius, given the distance of its centre."""
    return np.clip(radius + 0.5 - distance, 0, 1)


def ring_limits(radius: float, fwhm: float) -> tuple[float, float]:
    radius = max(radius, _LEAST_RADIUS * fwhm)
    return _RING_START * radius, _RING_END * radius


def background_ring(distance: Floats, radius: float, fwhm: float) -> Floats:
    """The share of each pixel that lies in the ring of a disc of this radius."""
    inner, outer = ring_limits(radius, fwhm)
    return disc(distance, outer) - disc(distance, inner)
