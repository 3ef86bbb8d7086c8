"""The error by which each map of a coadd is weighted: that of its instrument alone.

The sky is the same in every map, so its noise says nothing of which is better. One map of even
coverage cannot tell that from its own. But a dish passes none of the sky on the finest scales.
"""

import math

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Floats

FINE_SCALES = (1.2, 2.2)  # cycles per FWHM. A dish passes none of the sky beyond the first.
_FINEST = 0.65  # cycles per pixel. Only the corners of the Fourier plane reach further.
_STEPS = 8
_MOST_TILT = 1.4  # between the two halves of those scales. More means that the map was smoothed.


def white_error(map_filter: Filter) -> float:
    """A point's error at weight 1, if all noise were as on the finest scales. NaN if unknown."""
    noise = map_filter.noise
    low, high = np.array(FINE_SCALES) / map_filter.psf.shape.axes[0]
    high = min(high, _FINEST)
    if low >= high:
        return math.nan
    k = np.linspace(low, high, _STEPS) / map_filter.grid.size
    coarser, finer = np.interp(k, noise.k, noise.terms[0].measured).reshape(2, -1).mean(axis=1)
    if not coarser < _MOST_TILT * finer < _MOST_TILT**2 * coarser:
        return math.nan
    return math.sqrt(noise.unit * (coarser + finer) / 2 / (map_filter.psf.image**2).sum())


def instrument_errors(depths: Floats, white: Floats) -> Floats:
    """From each map's whole error and its `white_error`. They are at the scale of the best map's.

    A shared sky makes the whole errors more alike than the instruments are, and bad weather makes
    them less alike than the white noise is. So each map is as much worse as either measure says.
    """
    if not np.isfinite(white).all():
        return depths
    best = depths.argmin()
    return np.maximum(depths, depths[best] * white / white[best])
