"""The error by which each map of a coadd is weighted: that of its instrument alone.

The sky is the same in every map, so its noise says nothing of which map is better. A single map of
even coverage cannot tell the sky's noise from the instrument's. But a dish passes none of the sky
on the finest scales, so those show the instrument alone.
"""

import math

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Floats

FINE_SCALES = (1.2, 2.2)  # cycles per FWHM. A dish passes none of the sky beyond the first.
_FINEST = 0.65  # cycles per pixel. Only the corners of the Fourier plane reach further.
_STEPS = 8  # frequencies at which the spectrum is sampled there
# The power in the two halves of those scales differs by under this factor, unless it was smoothed.
_MOST_TILT = 1.4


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
    """Each map's instrumental error, on the scale of the best map's whole error.

    `depths` are the whole errors, and `white` the `white_error`s. A shared sky makes the whole
    errors more alike than the instruments are, and bad weather makes them less alike than the white
    noise is. So each map is taken to be as much worse than the best as either measure says.
    """
    if not np.isfinite(white).all():
        return depths
    best = depths.argmin()
    return np.maximum(depths, depths[best] * white / white[best])
