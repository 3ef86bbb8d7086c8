"""The zero level of a map, from the pattern that a constant leaves once it is filtered."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.stationary import StationaryFilter
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.robust import HUBER_CORNER, HUBER_STEPS, some_of

_SOURCE_SNR = 10.0  # Pixels beyond this S/N are sources, and say nothing of the level.
_PIXELS = 30_000  # About this many are used. More would not change the level.
_LEVERAGE_PERCENTILE = 95  # Above this percentile of the imprint, a pixel gains no more weight.


@dataclass(frozen=True)
class ZeroLevel:
    """`error` is for pixels that are independent, and `rms` is that of the imprint."""

    value: float
    error: float
    rms: float


def fit_level(imprint: Floats, snr: Floats, usable: Mask) -> ZeroLevel:
    """Fit the zero level to a residual's S/N, by Huber's robust regression.

    `imprint` is the S/N that a level of 1 leaves at each of the residual's pixels.
    """
    pixels = some_of(usable, _PIXELS)
    step = np.count_nonzero(usable) / max(len(pixels), 1)
    pixels = pixels[np.abs(snr.take(pixels)) < _SOURCE_SNR]
    imprint = imprint.take(pixels).astype(float)
    snr = snr.take(pixels)
    if not imprint.any():
        return ZeroLevel(0.0, 0.0, 0.0)
    # The imprint is strongest at edges, where the noise is too, so their leverage is capped.
    cap = np.percentile(np.abs(imprint), _LEVERAGE_PERCENTILE) or np.abs(imprint).max()
    leverage = imprint.clip(-cap, cap)
    value = 0.0
    for _ in range(HUBER_STEPS):
        weights = leverage / np.maximum(np.abs(snr - value * imprint), HUBER_CORNER)
        value = float(weights @ snr / (weights @ imprint))
    error = float(np.sqrt(leverage @ leverage / step) / (leverage @ imprint))
    return ZeroLevel(value, error, float(np.sqrt(np.mean(imprint**2))))


def level_weights(window: BlendedFilter) -> Floats:
    """Weights whose sum against a map of pure noise is its level, by generalized least squares.

    A realization has no sources, so it needs no robust fit.
    """
    deepest = StationaryFilter(window.pixel_weights, window.bank.kernels[min(window.shares)])
    root = deepest.root.astype(float)
    # A filter may reject constants altogether, so a trace of the weighted mean is added.
    influence = root * (deepest.whitened_constant() + 1e-6 * root)
    influence = influence if influence.sum() > 0 else root**2
    return influence / influence.sum()
