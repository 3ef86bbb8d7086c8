"""Weights for a map that has none, from its noise on scales too fine for the sky.

The map is divided into cells about a beam wide. The weights come from the "fine" noise, between
the pixels of a cell. They are used only if the "coarse" noise, between cells, varies in the same
way, since resampling alone leaves patterns in the fine noise.
"""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import Field
from aztecfilt.noise.local_variance import Estimate, gaussian_window, local_variance
from aztecfilt.numerics.interpolation import spread
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_LEAST_SIDE = 3  # the side of the smallest cell, in pixels
_MOST_CELLS = 1024  # along a map's side. A larger map gets larger cells.
_NARROW_SIGMA = 1.3  # the σ, in cells, of the window that gives a weight
_WIDE_SIGMA = 2.6  # the σ, in cells, of the window that says whether that weight surely differs
_PIXELS_PER_VALUE = 3.8  # for each independent value of `_curvature`, under white noise
_PRIOR_COUNT = 1e-4  # independent values. It only makes the weight 1 where nothing is known.
_CHANCE_SIGMAS = 2.5  # A difference counts from this many σ, and in full from twice as many.
_CAP_RATIO = 6.0  # A cell's variance counts up to this many times that of the cells around it.
_LOG_SQUARE_RMS = 2.3  # of the logarithm of a Gaussian value's square
# Of a source's squared curvature between cells, this much at most shows between pixels.
_SOURCE_LEAKAGE = 0.05
_UNEVEN_RATIO = 2.0  # A cell is clearly uneven if its variance is off the usual one by this factor.
_NOTABLE_AREA = 0.01  # Weights are inferred only if this share of the cells is clearly uneven.


def with_inferred_weights(field: Field, beam: BeamShape, workspace: Workspace) -> Field:
    """The field with weights from its noise. It is unchanged if it has some, or needs none."""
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
    weight = workspace.plane(shape, np.float32)
    logarithm = np.log(variance)
    workspace.fill(weight, lambda box: np.exp(-spread(logarithm, side, box)))
    return replace(field, weight=weight)


def _curvature(image: Floats) -> Floats:
    """Second differences along both axes (Immerkær 1996), which keep white noise's variance."""
    across = np.diff(np.diff(image, 2, axis=0), 2, axis=1) / 6
    return np.pad(across, 1, constant_values=np.nan) if across.size else image * np.nan


def _in_cells(signal: Plane, side: int) -> Floats:
    """[(the mean, the mean squared curvature), y, x]. They are NaN where nothing is observed."""
    height, width = signal.shape
    rows = side * max(1, 256 // side)
    parts = []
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


def _relative_variance(fine: Floats, coarse: Floats, side: int) -> Floats | None:
    """Each cell's variance over the usual one, or None if the noise is even or cannot be judged.

    `fine` is a cell's squared curvature between pixels, and `coarse` is that between cells.
    """
    known = fine > 0
    both = known & np.isfinite(coarse)
    if not both.any() or np.median(fine[both]) < np.median(coarse[both]):
        # For white noise, `fine` is side² times `coarse`. If it is less than `coarse`, the map has
        # been smoothed, and its finest detail is sky.
        return None

    def around(squares: Floats, sigma: float) -> Estimate:
        worth = known[None] * (side**2 / _PIXELS_PER_VALUE)
        values = np.where(known, squares, 0)[None]
        return local_variance(values, worth, gaussian_window(sigma), prior=_PRIOR_COUNT)

    mean = fine[known].mean()
    usual = mean * float(np.median(around(fine / mean, _WIDE_SIGMA).variance[known]))
    fine = fine / usual
    coarse = coarse / usual
    # Leave out the cells where a source could account for the fine noise.
    leak = _SOURCE_LEAKAGE * ndimage.maximum_filter(np.nan_to_num(coarse), 3)
    known &= leak < around(fine, _NARROW_SIGMA).variance
    # A lone hot pixel is not a noisy place.
    fine = np.minimum(fine, _CAP_RATIO * ndimage.median_filter(np.where(known, fine, 1), 3))
    wide = around(fine, _WIDE_SIGMA)
    confidence = np.abs(np.log(wide.variance)) / (_CHANCE_SIGMAS * wide.chance) - 1
    variance = around(fine, _NARROW_SIGMA).variance
    # Smoothing flattens a steep rise, such as a rim's. A second pass, on the ratio, restores it.
    variance *= around(fine / variance, _NARROW_SIGMA).variance
    variance *= _lost_at_edges(wide.variance, known)
    # Where the difference from 1 may be chance, the variance is drawn back to 1.
    variance **= confidence.clip(0, 1)

    both &= known
    uneven = np.abs(np.log(variance)) > math.log(_UNEVEN_RATIO)
    if (uneven & both).sum() < _NOTABLE_AREA * both.sum() or not (both & ~uneven).any():
        return None
    # The coarse noise must confirm the uneven cells. The sky adds to it in even and uneven cells
    # alike, so only a part of their contrast need show.
    log_contrast = np.log(coarse[uneven & both] / np.median(coarse[both & ~uneven]) + 1e-30)
    agreement = np.median(log_contrast * np.sign(np.log(variance[uneven & both])))
    chance = _CHANCE_SIGMAS * _LOG_SQUARE_RMS * math.sqrt(_PIXELS_PER_VALUE / len(log_contrast))
    return variance if agreement > max(math.log(_UNEVEN_RATIO) / 2, chance) else None


def _lost_at_edges(variance: Floats, known: Mask) -> Floats:
    """The factor by which a smooth `variance` changes between a window's data and its own cell.

    At an edge the data all lie on one side, which is the quieter one at a rim.
    """
    window = gaussian_window(_NARROW_SIGMA)
    count = np.maximum(window(known.astype(float)), _PRIOR_COUNT)
    change = np.zeros(known.shape)
    slopes = np.gradient(np.log(variance))
    for place, slope in zip(np.indices(known.shape, float), slopes, strict=True):
        change += (place - window(place * known) / count) * slope
    return np.exp(change * known)
