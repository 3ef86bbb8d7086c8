"""The part of a filtered map that a report shows."""

import math

import numpy as np
from scipy import ndimage

from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.model.images import Floats
from aztecfilt.runtime.planes import thinned


def searched_snr(calibrated: Calibrated, min_coverage: float, step: int) -> Floats:
    """The S/N at every `step`-th pixel, and NaN where the map was not searched.

    A peak out there would look like a source that was missed. Half a beam more is kept, so that a
    source on the rim is seen whole.
    """
    searched = thinned(calibrated.observation.fraction, step) >= min_coverage
    reach = math.ceil(calibrated.filter.psf.shape.fwhm / 2 / step)
    shown = ndimage.maximum_filter(searched, 2 * reach + 1)
    return np.where(shown, thinned(snr_plane(calibrated), step), np.nan)
