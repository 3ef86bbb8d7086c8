"""The zero level of a map, from the pattern that a constant leaves once it is filtered."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.stationary import StationaryFilter
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.robust import some_of

_LOUD_SNR = 10.0  # Pixels beyond this S/N are sources, and say nothing of the level.
_HUBER_CORNER = 2.0  # σ beyond which a pixel's pull on the level stops growing
_HUBER_STEPS = 6
_PIXELS = 30_000  # More would not change the level.
_LEVERAGE_PERCENTILE = 95  # of the imprint, above which a pixel gains no more say


@dataclass(frozen=True)
class ZeroLevel:
    """`error` is for pixels that are independent, and `rms` is that of the imprint."""

    value: float
    error: float
    rms: float


def fit_level(imprint: Floats, snr: Floats, usable: Mask) -> ZeroLevel:
    """`imprint` is the S/N that a unit level leaves at each of the residual's pixels."""
    pixels = some_of(usable, _PIXELS)
    step = np.count_nonzero(usable) / max(len(pixels), 1)
    pixels = pixels[np.abs(snr.take(pixels)) < _LOUD_SNR]
    imprint = imprint.take(pixels).astype(float)
    snr = snr.take(pixels)
    if not imprint.any():
        return ZeroLevel(0.0, 0.0, 0.0)
    # The imprint is strongest at edges, where the noise is too, so those may not decide alone.
    cap = np.percentile(np.abs(imprint), _LEVERAGE_PERCENTILE) or np.abs(imprint).max()
    lever, value = imprint.clip(-cap, cap), 0.0
    for _ in range(_HUBER_STEPS):
        trust = lever / np.maximum(np.abs(snr - value * imprint), _HUBER_CORNER)
        value = float(trust @ snr / (trust @ imprint))
    error = float(np.sqrt(lever @ lever / step) / (lever @ imprint))
    return ZeroLevel(value, error, float(np.sqrt(np.mean(imprint**2))))


def level_weights(window: BlendedFilter) -> Floats:
    """Weights whose sum against a map of pure noise is its level, by generalized least squares.

    A realization has no sources to resist, so it needs no robust fit.
    """
    deepest = StationaryFilter(window.pixel_weights, window.bank.kernels[min(window.shares)])
    root = deepest.root.astype(float)
    # A filter blind to constants says nothing of them; a trace of the weighted mean decides.
    influence = root * (deepest.whitened_constant() + 1e-6 * root)
    influence = influence if influence.sum() > 0 else root**2
    return influence / influence.sum()
