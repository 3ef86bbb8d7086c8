"""Hot and cold pixels. They are narrower than the beam, so they are neither sources nor noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.robust import MAD_TO_SIGMA, robust_width

REACH = 2  # pixels. A glitch is judged against the 24 others within this distance.
# In σ. Gaussian noise never comes near this, and real noise, whose tails are longer, seldom does.
_GLITCH_SNR = 8.0
# A glitch may share its neighbourhood with this many others, as the track of a cosmic ray does.
_MOST_COMPANIONS = 2
# A glitch is this many times sharper than the sharpest source, which allows for a wrong beam.
_SHARPNESS_MARGIN = 3.0
# With fewer of its eight neighbours observed, a pixel cannot be judged.
_FEWEST_NEIGHBOURS = 5
_NOISE_PIXELS = 50_000  # About this many are sampled to measure the noise.

# The square ring that each pixel of a neighbourhood lies on: 0 at the middle, up to `REACH`.
_DISTANCE = np.maximum(*np.abs(np.broadcast_arrays(*offsets(REACH))))


def find_glitches(values: Floats, weight: Floats, beam: BeamShape) -> Mask:
    """The pixels that stand further from their neighbours than noise or any source could."""
    seen = weight > 0
    glitches = np.zeros(seen.shape, bool)
    padded = np.pad(np.where(seen, values, np.nan), REACH, constant_values=np.nan)
    windows = sliding_window_view(padded, _DISTANCE.shape)
    # The difference from the diagonal neighbour measures the noise, whatever the sky.
    root = np.sqrt(weight)
    steps = np.abs(values - windows[:, :, REACH + 1, REACH + 1]) * root
    some = steps[seen][:: 1 + seen.size // _NOISE_PIXELS]
    if not (noise := robust_width(some[np.isfinite(some)]) / np.sqrt(2)):
        return glitches
    # A glitch makes a large step on one side at least, which rules out nearly every pixel. Two
    # directions are tried, since a track of glitches may run along either.
    least_step = _GLITCH_SNR * noise / 2
    is_large = ~(steps < least_step) & seen
    is_large[1:, 1:] |= is_large[:-1, :-1]
    is_large[:, 1:] |= np.abs(np.diff(values)) * root[:, 1:] >= least_step
    suspects = np.nonzero(is_large & seen)
    around = windows[suspects]
    near = around[:, _DISTANCE == 1]
    far = around[:, _DISTANCE == REACH]
    judged = (np.isfinite(near).sum(axis=1) >= _FEWEST_NEIGHBOURS) & np.isfinite(far).any(axis=1)
    # Most of what is left are the slopes of sources, where many neighbours are nearly as high.
    heights = (near - values[suspects][:, None]) * (root[suspects] / noise)[:, None]
    alike = np.minimum((heights > -_GLITCH_SNR).sum(axis=1), (heights < _GLITCH_SNR).sum(axis=1))
    judged &= alike <= _MOST_COMPANIONS
    suspects = (suspects[0][judged], suspects[1][judged])
    glitches[suspects] = _stand_out(
        values[suspects], near[judged], far[judged], noise / root[suspects], beam
    )
    return glitches


def _stand_out(own: Floats, near: Floats, far: Floats, noise: Floats, beam: BeamShape) -> Mask:
    """Which pixels rise from their neighbours more steeply than a source and the noise allow.

    `near` and `far` are [pixel, neighbour]: the rings one and two pixels away.
    """
    both = np.hstack([near, far])
    usual = _median(both)
    # The weights may not know that a place is noisy, but its pixels' scatter does.
    noise = np.maximum(noise, MAD_TO_SIGMA * _median(np.abs(both - usual[:, None])))
    sign = np.sign(own - usual)
    # The highest neighbour that cannot be another glitch.
    highest = -np.sort(-sign[:, None] * near, axis=1)[:, _MOST_COMPANIONS]
    last_step = sign * own - highest
    step_before = np.maximum(highest - sign * _median(far), 0)
    return last_step > _GLITCH_SNR * noise + _SHARPNESS_MARGIN * _steepening(beam) * step_before


def _steepening(beam: BeamShape) -> float:
    """A point's last step up to its peak, over the step before, along the beam's minor axis."""
    _, one, two = 0.5 ** (2 * np.arange(3) / beam.axes[0]) ** 2
    return float((1 - one) / (one - two))


def _median(rows: Floats) -> Floats:
    """The median of each row's finite values. NaN sorts last."""
    count = np.isfinite(rows).sum(axis=1, keepdims=True)
    return np.take_along_axis(np.sort(rows, axis=1), count // 2, axis=1)[:, 0]
