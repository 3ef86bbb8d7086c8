"""The parts of a map that are plainly not noise, whether or not a source has been fitted there.

A spectrum that is taken from the map holds every source that was missed. The filter would then
suppress them, and they would never be found. But noise is everywhere and sources are in a few
places, so at its own scale a source stands far above the median deviation of the rest.
"""

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.numerics.cells import cell_sums
from aztecfilt.numerics.interpolation import spread
from aztecfilt.numerics.robust import robust_width

# Noise is this many σ high once in millions of values.
_OUTLIER = 5.0
# An outlier includes the values joined to it that are over this many σ.
_WINGS = 2.0
# In beams: the FWHM of the smoothings between which detail is taken. The last holds the widest
# source that is fitted.
_SCALES = (2, 4, 8, 16)


def clipped(image: Floats, weight: Floats) -> Floats:
    """The image with the tops taken off its bright points. Its noise is 1 at a weight of 1."""
    limit = _OUTLIER / np.sqrt(np.maximum(weight, 1e-12))
    return image.clip(-limit, limit)


def wide_outliers(image: Floats, weight: Floats, beam: BeamShape) -> Mask:
    """Where something that is wider than a point stands out."""
    side = max(1, round(beam.fwhm))
    cell_weight = cell_sums(weight, side)
    weighted = cell_sums(image * weight, side)
    seen = cell_weight > 0
    found = np.zeros(seen.shape, bool)
    finer = None
    for scale in _SCALES:
        sigma = scale * beam.fwhm / side / FWHM_PER_SIGMA
        depth = ndimage.gaussian_filter(cell_weight, sigma, mode="constant", truncate=3)
        smoothed = ndimage.gaussian_filter(weighted, sigma, mode="constant", truncate=3)
        smoothed /= np.maximum(depth, 1e-30)
        if finer is not None and seen.any():
            found |= _standing_out(_significance((finer - smoothed) * seen, depth, seen))
        finer = smoothed
    if not found.any():
        return np.zeros(image.shape, bool)
    return spread(found.astype(np.float32), side, Box.whole(image.shape)) > 0.5


def _significance(detail: Floats, depth: Floats, seen: Mask) -> Floats:
    """The lesser of two significances: against noise that falls with depth, and against a sky."""
    whitened = detail * np.sqrt(depth)
    deep = seen & (depth >= np.average(depth[seen], weights=depth[seen]) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_instrument = np.abs(whitened) / robust_width(whitened[seen])
        of_sky = np.abs(detail) / robust_width(detail[deep])
    return np.minimum(of_instrument, of_sky)


def _standing_out(significance: Floats) -> Mask:
    labels, count = ndimage.label(significance > _WINGS)
    has_peak = np.bincount(labels[significance > _OUTLIER], minlength=count + 1) > 0
    return has_peak[labels]
