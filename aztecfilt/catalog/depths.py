"""The area of a map that reaches each depth."""

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.images import Floats
from aztecfilt.runtime.planes import ComputedPlane, thinned

SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.99])  # of the searched area
_MOST_PLACES = 1000  # samples along a side. The errors are smooth, so more would add nothing.


def depths_reached(calibrated: Calibrated, min_coverage: float) -> Floats:
    """The 1σ error, in the map's unit, that each of the `SHARES` of the searched area reaches."""
    observation = calibrated.observation
    shape = observation.data.shape
    step = 1 + max(shape) // _MOST_PLACES
    coverage = thinned(calibrated.coverage, step).astype(float)
    searched = (thinned(observation.fraction, step) >= min_coverage) & (coverage > 0)
    if not searched.any():
        return np.full(len(SHARES), np.nan)
    areas: Floats = np.ones(coverage.shape)
    if observation.distortion:
        areas = thinned(ComputedPlane(observation.distortion.areas, shape, float), step)
    errors = coverage[searched] ** -0.5
    return np.quantile(errors, SHARES, weights=areas[searched], method="inverted_cdf")
