"""Local maxima of a S/N map, to a fraction of a pixel."""

import numpy as np

from aztecfilt.model.images import Floats

# Between pixels of a coarse map, a peak's top may be this much above its highest pixel.
_HIDDEN_RISE = 1.2


def find_peaks(snr: Floats, threshold: float) -> tuple[Floats, Floats, Floats]:
    """x, y and height of the peaks above `threshold`. NaN and the outermost pixels hold none."""
    width = snr.shape[1]
    values = snr.ravel()
    index = np.flatnonzero(values[width + 1 : -width - 1] > threshold / _HIDDEN_RISE) + width + 1
    for step in (1, width, width - 1, width + 1):
        # Only one side's comparison is strict, so that two equal pixels give one peak.
        top = values[index]
        index = index[~((values[index + step] > top) | (values[index - step] >= top))]
    y, x = np.divmod(index, width)
    inside = (x > 0) & (x < width - 1)
    index = index[inside]
    x = x[inside]
    y = y[inside]

    # A parabola along each axis gives the peak's position and height.
    top = values[index].astype(float)
    height = top.copy()
    shifts = []
    for step in (1, width):
        before = values[index - step]
        after = values[index + step]
        # Beside a missing pixel there is no telling which way the peak lies.
        known = np.isfinite(before + after) & (before != 0) & (after != 0)
        slope = np.where(known, (after - before) / 2, 0)
        shift = slope / np.where(known, 2 * top - before - after, 1)
        shifts.append(shift)
        height += slope * shift / 2
    high = height >= threshold
    return (x + shifts[0])[high], (y + shifts[1])[high], height[high]
