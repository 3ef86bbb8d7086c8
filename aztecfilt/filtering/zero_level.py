"""The zero level of a map, from the pattern that a constant leaves in the residual's S/N."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.model.images import Floats

# Pixels beyond this S/N are sources, and say nothing of the level.
_LOUD_SNR = 10.0
# Huber's corner in σ, his method's steps, the pixels that it needs, and the percentile of the
# imprint above which a pixel gains no more say.
_HUBER_CORNER, _HUBER_STEPS, _PIXELS, _LEVERAGE_PERCENTILE = 2.0, 6, 30_000, 95


@dataclass(frozen=True)
class Level:
    """`error` is for pixels that are independent, and `rms` is that of the imprint."""

    value: float
    error: float
    rms: float


def fit_level(imprint: Floats, snr: Floats) -> Level:
    """`imprint` is the S/N that a unit level leaves at each of the residual's pixels."""
    step = 1 + len(snr) // _PIXELS
    quiet = np.abs(snr[::step]) < _LOUD_SNR
    imprint, snr = imprint[::step][quiet].astype(float), snr[::step][quiet]
    if not imprint.any():
        return Level(0.0, 0.0, 0.0)
    # The imprint is strongest at edges, where the noise is too, so those may not decide alone.
    cap = np.percentile(np.abs(imprint), _LEVERAGE_PERCENTILE) or np.abs(imprint).max()
    lever, value = imprint.clip(-cap, cap), 0.0
    for _ in range(_HUBER_STEPS):
        trust = lever / np.maximum(np.abs(snr - value * imprint), _HUBER_CORNER)
        value = float(trust @ snr / (trust @ imprint))
    error = float(np.sqrt(lever @ lever / step) / (lever @ imprint))
    return Level(value, error, float(np.sqrt(np.mean(imprint**2))))
