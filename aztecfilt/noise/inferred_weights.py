"""Weights for a map that has none, from its noise on scales too fine for the sky.

All is worked on cells about a beam wide. The noise between pixels gives the weights. That between
cells must agree, since resampling alone leaves patterns in the first.
"""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import Field
from aztecfilt.numerics.interpolation import spread
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_LEAST_SIDE, _MOST_CELLS = 3, 1024  # of a cell in pixels, and along a map's side
# In cells: the σ of the window that gives a weight, and of the one that says whether it differs.
_NARROW, _WIDE = 1.3, 2.6
_PIXELS_A_VALUE = 3.8  # of the curvature below, for white noise
_CHANCE_SIGMAS, _CAP = 2.5, 6.0
# Of a source's squared curvature between cells, this much at most shows between pixels.
_LEAK = 0.05
# Clearly uneven: by this factor in variance, over this share of the map.
_UNEVEN, _NOTABLE_AREA = 2.0, 0.01


def with_inferred_weights(field: Field, beam: BeamShape, workspace: Workspace) -> Field:
    """The field itself, if it has weights or its noise is even."""
    if field.weight is not None:
        return field
    shape = field.signal.shape
    side = max(_LEAST_SIDE, round(beam.fwhm), math.ceil(max(shape) / _MOST_CELLS))
    mean, fine = _in_cells(field.signal, side)
    variance = _relative_variance(fine, _curvature(mean) ** 2, side)
    if variance is None:
        return field
    log.info(
        "weights: from the map's own noise, which runs from %.2g to %.2g times its usual level",
        *np.sqrt(np.percentile(variance[np.isfinite(fine)], [0.5, 99.5])),
    )
    weight, logarithm = workspace.plane(shape, np.float32), np.log(variance)
    workspace.fill(weight, lambda box: np.exp(-spread(logarithm, side, box)))
    return replace(field, weight=weight)


def _curvature(image: Floats) -> Floats:
    """Second differences along both axes (Immerkær 1996), which keep white noise's variance."""
    across = np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6
    return np.pad(across, 1, constant_values=np.nan) if across.size else image * np.nan


def _in_cells(signal: Plane, side: int) -> Floats:
    """[(the mean, the mean squared curvature), y, x]. They are NaN where nothing is observed."""
    (height, width), rows, parts = signal.shape, side * max(1, 256 // side), []
    for start in range(0, height, rows):
        core = Box(start, min(start + rows, height), 0, width)
        box = core.grown(1).clipped(signal.shape)
        values = signal[box.slices].astype(float)
        values[~np.isfinite(values)] = np.nan
        both = np.array([values, _curvature(values) ** 2])[:, core.within(box)[0]]
        padding = [(0, 0), *((0, -length % side) for length in core.shape)]
        both = np.pad(both, padding, constant_values=np.nan)
        cells = both.reshape(2, -1, side, both.shape[2] // side, side)
        count = (~np.isnan(cells)).sum(axis=(2, 4))
        parts.append(np.nansum(cells, axis=(2, 4)) / np.where(count, count, np.nan))
    return np.concatenate(parts, axis=1)


def _smoothed(values: Floats, known: Mask, sigma: float) -> Floats:
    """Where nothing is known, it tends to 1."""
    total, count = (
        ndimage.gaussian_filter(each, sigma, mode="constant", truncate=3)
        for each in (np.where(known, values, 0), 1.0 * known)
    )
    return (total + 1e-6) / (count + 1e-6)


def _relative_variance(fine: Floats, coarse: Floats, side: int) -> Floats | None:
    """From each cell's squared curvature between pixels and between cells. None if it is even."""
    known = fine > 0
    both = known & np.isfinite(coarse)
    if not both.any() or np.median(fine[both]) < np.median(coarse[both]):
        # White noise has side² times more. So the map is smoothed, and its finest detail is sky.
        return None
    usual = float(np.median(_smoothed(fine / fine[known].mean(), known, _WIDE)[known]))
    fine, coarse = (each / (usual * fine[known].mean()) for each in (fine, coarse))
    leak = _LEAK * ndimage.maximum_filter(np.nan_to_num(coarse), 3)
    known &= leak < _smoothed(fine, known, _NARROW)
    # A lone hot pixel is not a noisy place.
    fine = np.minimum(fine, _CAP * ndimage.median_filter(np.where(known, fine, 1), 3))
    scatter = math.sqrt(2 * _PIXELS_A_VALUE / (4 * math.pi * (_WIDE * side) ** 2))
    sureness = np.abs(np.log(_smoothed(fine, known, _WIDE))) / (_CHANCE_SIGMAS * scatter) - 1
    variance = _smoothed(fine, known, _NARROW)
    # A second pass takes up what the first lags behind a steep rise, such as a rim's.
    variance = (variance * _smoothed(fine / variance, known, _NARROW)) ** sureness.clip(0, 1)

    odd, both = np.abs(np.log(variance)) > math.log(_UNEVEN), both & known
    if (odd & both).sum() < _NOTABLE_AREA * both.sum() or not (both & ~odd).any():
        return None
    # Between cells the sky adds to both, so only a part of the contrast need show there.
    seen = np.log(coarse[odd & both] / np.median(coarse[both & ~odd]) + 1e-30)
    agreement = np.median(seen * np.sign(np.log(variance[odd & both])))
    chance = _CHANCE_SIGMAS * 2.3 * math.sqrt(_PIXELS_A_VALUE / len(seen))
    return variance if agreement > max(math.log(_UNEVEN) / 2, chance) else None
