"""Hot and cold pixels. They are narrower than the beam, so they are neither sources nor noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.robust import MAD_TO_SIGMA, robust_width

REACH = 2  # pixels; a glitch is judged against the 24 others within this distance
# In σ. Gaussian noise never comes near this, and real noise, whose tails are longer, seldom does.
_GLITCH = 8.0
# A glitch may share its neighbourhood with so many others, as the track of a cosmic ray does.
_COMPANIONS = 2
# A glitch is this many times sharper than the sharpest source, which allows for a wrong beam.
_SHARPER = 3.0
# With fewer of its eight neighbours observed, a pixel cannot be judged.
_FEWEST_NEIGHBOURS = 5

_DISTANCE = np.maximum(*np.abs(np.broadcast_arrays(*offsets(REACH))))


def find_glitches(values: Floats, weight: Floats, beam: BeamShape) -> Mask:
    """The pixels that stand further from their neighbours than noise or any source could.

    `values` are 0 where the `weight` is.
    """
    seen = weight > 0
    glitches = np.zeros(seen.shape, bool)
    padded = np.pad(np.where(seen, values, np.nan), REACH, constant_values=np.nan)
    windows = sliding_window_view(padded, _DISTANCE.shape)
    # Steps to the next pixel show the finest noise, whatever the sky. A glitch makes large steps
    # along two of these three directions at least, which rules out nearly every pixel.
    root = np.sqrt(weight)
    steps = [np.abs(values - windows[:, :, y, x]) * root for y, x in ((2, 1), (1, 2), (3, 3))]
    noise = robust_width(steps[0][np.isfinite(steps[0]) & seen]) / np.sqrt(2)
    if not noise:
        return glitches
    are_small = sum((step < _GLITCH * noise / 2).view(np.int8) for step in steps)
    suspects = np.nonzero(seen & (are_small < 2))
    around = windows[suspects]
    near, far = around[:, _DISTANCE == 1], around[:, _DISTANCE == REACH]
    judged = (np.isfinite(near).sum(axis=1) >= _FEWEST_NEIGHBOURS) & np.isfinite(far).any(axis=1)
    suspects = (suspects[0][judged], suspects[1][judged])
    glitches[suspects] = _stand_out(
        values[suspects], near[judged], far[judged], noise / root[suspects], beam
    )
    return glitches


def _stand_out(own: Floats, near: Floats, far: Floats, noise: Floats, beam: BeamShape) -> Mask:
    """`near` and `far` are [pixel, neighbour]: the rings one and two pixels away."""
    both = np.hstack([near, far])
    usual = _median(both)
    # The weights may not know that a place is noisy, but its pixels' scatter does.
    noise = np.maximum(noise, MAD_TO_SIGMA * _median(np.abs(both - usual[:, None])))
    sign = np.sign(own - usual)
    highest = -np.sort(-sign[:, None] * near, axis=1)[:, _COMPANIONS]
    last_step = sign * own - highest
    step_before = np.maximum(highest - sign * _median(far), 0)
    return last_step > _GLITCH * noise + _SHARPER * _steepening(beam) * step_before


def _steepening(beam: BeamShape) -> float:
    """A point's last step up to its peak, over the step before, along the beam's minor axis."""
    _, one, two = 0.5 ** (2 * np.arange(3) / beam.axes[0]) ** 2
    return float((1 - one) / (one - two))


def _median(rows: Floats) -> Floats:
    """Of each row's finite values. NaN sorts last."""
    count = np.isfinite(rows).sum(axis=1, keepdims=True)
    return np.take_along_axis(np.sort(rows, axis=1), count // 2, axis=1)[:, 0]
