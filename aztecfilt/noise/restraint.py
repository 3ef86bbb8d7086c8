"""What is added to the instrument's measured spectrum, to restrain the filter.

The filter gives most weight to the modes in which the noise is lowest. But noise is often low
because those modes were removed, from the sources too, and then the template is wrong just there.
"""

import numpy as np

from aztecfilt.model.images import Floats

# The template's band ends where its transform has fallen to this share of its peak.
_BAND_EDGE = 0.1
# A map counts as smoothed if its noise falls by this factor beyond that edge.
_SMOOTHED_FALL = 8.0
# An end to the noise is looked for beyond where the template's transform falls to this share.
_SHOULDER = 0.7
# No red noise falls faster than this power of k.
_REDDEST_SLOPE = 4
# The noise has ended if a mode's weight climbs by this factor more than that slope explains.
_ENDED_CLIMB = 2.0
# The fitted spline starts to fall towards an end at a k that is this many times lower.
_END_BLUR = 1.1
# Towards low k, the noise may fall this many times further than a kernel's own power does.
_DEEPEST_DIP = 8.0


def plateau(power: Floats) -> Floats:
    """The spectrum, held at its peak value at every k below the peak."""
    return np.where(np.arange(len(power)) < np.argmax(power), power.max(), power)


def falling_with_kernel(power: Floats, passed: Floats) -> Floats:
    """The spectrum, kept from falling much further towards low k than the kernel's power does.

    `passed` is the kernel's |f̃|², which says how much of each mode the sources have kept.
    """
    top = int(np.argmax(power))
    kept = np.minimum(passed[:top] / max(passed[top], np.finfo(float).tiny), 1)
    return np.r_[np.maximum(power[:top], power[top] * kept / _DEEPEST_DIP), power[top:]]


def trusted_band(k: Floats, measured: Floats, passed: Floats) -> int | None:
    """The index of the last k at which the template can be trusted.

    It is None unless the noise vanishes at high k, as it does in a smoothed or resampled map.
    """
    amplitude = np.sqrt(passed / passed.max())
    shoulder = np.flatnonzero(amplitude >= _SHOULDER)[-1]
    edge = np.flatnonzero(amplitude >= _BAND_EDGE)[-1]
    # Smoothing lowers the noise and the template alike, so a mode's weight |f̃|²/V² can climb only
    # as fast as red noise falls. A faster climb is an end to the noise, which the template lacks.
    band = slice(max(shoulder, 1), 2 * edge - shoulder + 2)
    weight = (passed / measured)[band] / k[band] ** _REDDEST_SLOPE
    climb = (np.maximum.accumulate(weight[::-1])[::-1] / weight)[: edge - shoulder + 1]
    if climb.max() > _ENDED_CLIMB:
        return round((band.start + int(np.argmax(climb))) / _END_BLUR)
    return int(edge) if measured[edge:].min() * _SMOOTHED_FALL <= measured[edge] else None


def is_smoothed(measured: Floats, used: Floats) -> bool:
    """Whether the noise has all but vanished at the highest k, where the filter holds it up."""
    return bool(measured[-1] * _SMOOTHED_FALL < used[-1])


def floored(power: Floats, last: int | None) -> Floats:
    """The spectrum, kept from falling any further beyond the index `last`."""
    if last is None:
        return power
    return np.where(np.arange(len(power)) > last, np.maximum(power, power[last]), power)


def without_troughs(power: Floats) -> Floats:
    """The spectrum, raised to be no lower than at any higher k.

    An interferometer has a trough where it lacks baselines.
    """
    return np.maximum.accumulate(power[::-1])[::-1]
