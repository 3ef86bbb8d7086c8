"""A template's useful extent, and its power on each scale."""

import numpy as np

from aztecfilt.model.geometry import PixelGrid, centred, offsets
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.numerics import fft, plans

# The share of Σf² that trimming may drop.
_TRIMMED_ENERGY = 1e-9


def trimmed(image: Floats) -> Floats:
    """A stamp, cut to the smallest square that keeps all but `_TRIMMED_ENERGY` of its Σf²."""
    dx, dy = offsets(len(image) // 2)
    energy = np.bincount(np.maximum(abs(dx), abs(dy)).ravel(), (image**2).ravel())
    outside = np.cumsum(energy[::-1])[::-1]
    return centred(image, max(2, int(np.count_nonzero(outside > _TRIMMED_ENERGY * outside[0])) - 1))


def template_power(psf: Psf, grid: PixelGrid, k: Floats) -> Floats:
    """|f̃|², averaged over angle."""
    shape = fft.padded_shape(psf.image.shape, max(128, psf.shape.pixels(12)))
    power = np.abs(plans.plan(shape).forward(psf.image)).ravel() ** 2
    radius = grid.frequencies(shape).ravel()
    ring = np.rint(radius * max(shape) * grid.size).astype(np.intp)
    count = np.bincount(ring)
    used = count > 0
    ring_k = np.bincount(ring, radius)[used] / count[used]
    ring_power = np.bincount(ring, power)[used] / count[used]
    return np.interp(k, ring_k, ring_power)
