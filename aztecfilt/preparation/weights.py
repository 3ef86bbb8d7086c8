"""Weights that cannot be believed: lone spikes, a rim that rises, and whole areas of nonsense."""

import logging
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Mask
from aztecfilt.model.records import Field
from aztecfilt.runtime.planes import thinned
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

NEIGHBOURS = 3  # pixels. A weight is compared with those within this distance, in a 7×7 box.
_OUTLIER_RATIO = 5  # A weight this many times its neighbours' upper quartile is not believed.
# The range of believable weights, over the typical one.
_LOWEST_BELIEVABLE = 1e-6  # No part of a survey is 1000 times noisier than is typical.
_HIGHEST_BELIEVABLE = 1e4  # No part is 100 times deeper.
# A pixel holds data if it differs from the next by this share of what the noisiest ones do.
_LEAST_VARIATION = 1e-4
# This many unbelievable pixels in a 5×5 box make an area. Fewer are lone spikes or holes.
_AREA_PIXELS = 5
# Coverage falls towards an edge. A resampled error map ramps down to 0 there, so its weights rise.
_RIM_RISE = 2.0  # times the largest weight further in
_BATCH = 1 << 16  # suspect weights whose neighbourhoods are sorted at a time


def without_nonsense(field: Field, beam: BeamShape, step: int, workspace: Workspace) -> Field:
    """Give zero weight to areas that hold only round-off, or the ringing of a resampled map.

    Such weights are negative as often as not, or far outside the range of the pixels with data.
    """
    if field.weight is None:
        return field
    signal = thinned(field.signal, step).astype(float)
    weight = thinned(field.weight, step).astype(float)
    # One negative value, such as −1, is only a mark for missing pixels.
    has_ringing = len(np.unique(weight[weight < 0])) > 1
    if (typical := _typical_weight(signal, weight, has_ringing)) is None:
        return field

    def unbelievable(values: Floats) -> Mask:
        outside = (values < _LOWEST_BELIEVABLE * typical) | (values > _HIGHEST_BELIEVABLE * typical)
        return np.isfinite(values) & ((outside & (values > 0)) | (has_ringing & (values < 0)))

    if not unbelievable(weight).any():
        return field
    shape = field.signal.shape
    reach = max(2, beam.pixels(0.5))
    dropped = 0
    cleaned = workspace.plane(shape, float)
    for core in workspace.tiles(shape, reach + 2):
        box = core.grown(reach + 2).clipped(shape)
        values = field.weight[box.slices]
        wrong = unbelievable(values)
        area = wrong & (25 * ndimage.uniform_filter(wrong, 5, np.float32) > _AREA_PIXELS - 0.5)
        # Between the wrong pixels, and beside them, lie others that only happen to look right.
        lost = (ndimage.maximum_filter(area, 2 * reach + 1) & (values > 0))[core.within(box)]
        cleaned[core.slices] = np.where(lost, 0, values[core.within(box)])
        dropped += int(lost.sum())
    if not dropped:
        return field
    log.info(
        "%d pixels lie among weights that are round-off or ringing, and count as unobserved",
        dropped,
    )
    return replace(field, weight=cleaned)


def _typical_weight(signal: Floats, weight: Floats, has_ringing: bool) -> float | None:
    """The median weight of the pixels that hold data, or None if there are none."""
    usable = np.isfinite(signal) & np.isfinite(weight) & (weight > 0)
    if has_ringing:
        usable &= ~ndimage.maximum_filter(weight < 0, 3)
    change = np.abs(np.diff(np.where(usable, signal, np.nan), append=np.nan))
    if not np.isfinite(change).any():
        return None
    return float(np.median(weight[change >= _LEAST_VARIATION * np.nanpercentile(change, 95)]))


def drop_rising_rim(weight: Floats) -> Mask:
    """Zero the weights beside a gap that stand far above those further in. Returns where.

    The weights are scaled so that the deep ones are 1. A weight under that is never dropped.
    """
    rim = (weight > 0) & ndimage.maximum_filter(weight == 0, 5)
    if not rim.any():
        return rim
    inside = ndimage.maximum_filter(weight * ~rim, 2 * NEIGHBOURS + 1)
    rising = rim & (inside > 0) & (weight > np.maximum(_RIM_RISE * inside, 1))
    weight[rising] = 0
    return rising


def tame_outliers(weight: Floats) -> Mask:
    """Set weights far above their neighbours' to the local median, in place. Returns where."""
    padded = np.pad(weight, NEIGHBOURS)
    width = 2 * NEIGHBOURS + 1
    windows = sliding_window_view(padded, (width, width))
    # Four neighbours rule out nearly every pixel, which spares sorting 49 for each.
    corners = ((0, 1), (1, width - 1), (width - 1, width - 2), (width - 2, 0))
    lowered = weight / _OUTLIER_RATIO
    far_lower = sum((lowered > windows[:, :, y, x]).view(np.int8) for y, x in corners)
    suspects = np.flatnonzero(far_lower >= 2)
    tamed = np.zeros(weight.shape, bool)
    for start in range(0, len(suspects), _BATCH):
        at = np.divmod(suspects[start : start + _BATCH], weight.shape[1])
        near = np.sort(windows[at].reshape(len(at[0]), -1), axis=1)
        seen = np.count_nonzero(near, axis=1)
        each = np.arange(len(near))
        upper_quartile = near[each, -1 - (seen + 2) // 4]
        median = near[each, -1 - seen // 2]
        tamed[at] = lowered[at] > upper_quartile
        weight[at] = np.where(tamed[at], median, weight[at])
    return tamed
