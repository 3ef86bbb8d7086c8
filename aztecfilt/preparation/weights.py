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

# A weight this many times the upper quartile of its 7×7 neighbours is not believed.
_OUTLIER_RATIO = 5
NEIGHBOURS = 3
# No part of a survey is 100 times deeper, or 1000 times shallower, than its typical pixel.
_BELIEVABLE = (1e-6, 1e4)
# A pixel holds data if it differs from the next by this share of what the noisiest ones do.
_LIVELY = 1e-4
# So many unbelievable pixels in a 5×5 box make an area. Fewer are lone spikes or holes.
_AREA_PIXELS = 5
# Coverage falls towards an edge. A resampled error map ramps down to 0 there, so its weights rise.
_RIM_RISE = 2.0


def without_nonsense(field: Field, beam: BeamShape, step: int, workspace: Workspace) -> Field:
    """Give zero weight to areas that hold only round-off, or the ringing of a resampled map.

    Such weights are negative as often as not, or far outside the range of the pixels with data.
    """
    if field.weight is None:
        return field
    signal, weight = (thinned(plane, step).astype(float) for plane in (field.signal, field.weight))
    # One negative value, such as −1, is only a mark for missing pixels.
    rings = len(np.unique(weight[weight < 0])) > 1
    if (typical := _typical_weight(signal, weight, rings)) is None:
        return field

    def unbelievable(values: Floats) -> Mask:
        outside = (values < _BELIEVABLE[0] * typical) | (values > _BELIEVABLE[1] * typical)
        return np.isfinite(values) & ((outside & (values > 0)) | (rings & (values < 0)))

    if not unbelievable(weight).any():
        return field
    shape, reach, dropped = field.signal.shape, max(2, beam.pixels(0.5)), 0
    sound = workspace.plane(shape, float)
    for core in workspace.tiles(shape, reach + 2):
        box = core.grown(reach + 2).clipped(shape)
        values = field.weight[box.slices]
        wrong = unbelievable(values)
        area = wrong & (25 * ndimage.uniform_filter(wrong, 5, np.float32) > _AREA_PIXELS - 0.5)
        # Between the wrong pixels, and beside them, lie others that only happen to look right.
        lost = (ndimage.maximum_filter(area, 2 * reach + 1) & (values > 0))[core.within(box)]
        sound[core.slices] = np.where(lost, 0, values[core.within(box)])
        dropped += int(lost.sum())
    if not dropped:
        return field
    log.info(
        "%d pixels lie among weights that are round-off or ringing, and count as unobserved",
        dropped,
    )
    return replace(field, weight=sound)


def _typical_weight(signal: Floats, weight: Floats, rings: bool) -> float | None:
    usable = np.isfinite(signal) & np.isfinite(weight) & (weight > 0)
    if rings:
        usable &= ~ndimage.maximum_filter(weight < 0, 3)
    change = np.abs(np.diff(np.where(usable, signal, np.nan), append=np.nan))
    if not np.isfinite(change).any():
        return None
    return float(np.median(weight[change >= _LIVELY * np.nanpercentile(change, 95)]))


def drop_rising_rim(weight: Floats) -> Mask:
    """Zero the weights beside a gap that stand far above those further in. Returns where.

    The weights are scaled so that the deep ones are 1, and those under that do no harm.
    """
    rim = (weight > 0) & ndimage.maximum_filter(weight == 0, 5)
    if not rim.any():
        return rim
    inside = ndimage.maximum_filter(weight * ~rim, 2 * NEIGHBOURS + 1)
    rising = rim & (inside > 0) & (weight > np.maximum(_RIM_RISE * inside, 1))
    weight[rising] = 0
    return rising


def tame_outliers(weight: Floats) -> Mask:
    """Replace weights that tower over their neighbours, in place. Returns where."""
    padded = np.pad(weight, NEIGHBOURS)
    width = 2 * NEIGHBOURS + 1
    windows = sliding_window_view(padded, (width, width))
    # Four neighbours rule out nearly every pixel, which spares sorting 49 for each.
    corners = ((0, 1), (1, width - 1), (width - 1, width - 2), (width - 2, 0))
    lowered = weight / _OUTLIER_RATIO
    towering = sum((lowered > windows[:, :, y, x]).view(np.int8) for y, x in corners)
    suspects = np.flatnonzero(towering >= 2)
    tamed = np.zeros(weight.shape, bool)
    for start in range(0, len(suspects), 1 << 16):
        at = np.divmod(suspects[start : start + (1 << 16)], weight.shape[1])
        near = np.sort(windows[at].reshape(len(at[0]), -1), axis=1)
        seen, each = np.count_nonzero(near, axis=1), np.arange(len(near))
        tamed[at] = lowered[at] > near[each, -1 - (seen + 2) // 4]
        weight[at] = np.where(tamed[at], near[each, -1 - seen // 2], weight[at])
    return tamed
