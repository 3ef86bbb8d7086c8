"""How far two noise models of one map differ, in what they mean for a point's flux."""

import math

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.mode_sums import ModeSums
from aztecfilt.noise.model import UNIT_WEIGHT, NoiseModel, Regime
from aztecfilt.runtime.planes import read, thinned

_PLACES = 300  # at which two models are compared
_SAME_REGIME = 0.02  # in the logarithm of the weight or the strength
_FAINTEST_STRENGTH = 1e-3  # Less than this is as good as none.
_RARE_PERCENTILE = 99  # A change counts only if it covers more of the map than lies above this.
# A term is worth its cost if it changes the errors by this share somewhere.
_NOTABLE_CHANGE = 0.04
# The depth has settled once a new filter would lower the usual error by less than this share...
_SETTLED_GAIN = 0.02
# ...and no part of the map was thought this many times too noisy, which would have hidden sources.
_SETTLED_FACTOR = 2.0


def is_notable(noise: NoiseModel, other: NoiseModel, psf: Psf) -> bool:
    """Whether the two state errors that differ by enough to matter."""
    change = np.abs(np.log(_errors(noise, noise, psf) / _errors(other, other, psf)))
    return bool(np.percentile(change, _RARE_PERCENTILE) > _NOTABLE_CHANGE)


def has_settled(noise: NoiseModel, previous: NoiseModel, psf: Psf) -> bool:
    """Whether a search under the new model would find the sources that the previous one did."""
    if list(map(type, noise.terms)) != list(map(type, previous.terms)):
        return False
    best = _errors(noise, noise, psf)
    gain = np.median(_errors(noise, previous, psf) / best) - 1
    # A search measures the overall scale of its noise for itself.
    assumed = _errors(previous, previous, psf) / best
    hidden = np.percentile(assumed, _RARE_PERCENTILE) / np.median(assumed)
    return bool(gain < _SETTLED_GAIN and hidden < _SETTLED_FACTOR)


def hangs_on_one_source(noise: NoiseModel, psf: Psf, snr: float) -> bool:
    """Whether the map is so small that one more source of this S/N would change its depth."""
    exposure = noise.exposure
    pixels = int((read(exposure.fraction, exposure.sample) >= TRUSTED_COVERAGE).sum())
    # The filtered map is correlated over twice the beam's area.
    added_variance = snr**2 * 2 * psf.shape.area / max(pixels, 1)
    return noise.origin == "map" and added_variance / 2 > _SETTLED_GAIN


def passes_more_level(noise: NoiseModel, previous: NoiseModel) -> bool:
    """Whether a zero level that was good enough for the previous filter may show in the new one."""
    now = noise.spectrum(UNIT_WEIGHT)[0] * noise.unit
    before = previous.spectrum(UNIT_WEIGHT)[0] * previous.unit
    return bool(before > _SETTLED_FACTOR * now)


def _errors(truth: NoiseModel, assumed: NoiseModel, psf: Psf) -> Floats:
    """A flux's true error at places all over the map, under the filter of the `assumed` model."""
    exposure = truth.exposure
    step = max(1, int(math.sqrt(math.prod(exposure.weight.shape) / _PLACES)))
    fraction = thinned(exposure.fraction, step)
    if not (trusted := fraction >= TRUSTED_COVERAGE).any():
        return np.ones(1)
    # The smoothed weight, since one pixel's may be anything.
    weight = fraction[trusted] * truth.deep_weight
    true_strength = thinned(truth.strength_plane, step)[trusted]
    assumed_strength = thinned(assumed.strength_plane, step)[trusted]
    # Places whose conditions hardly differ share one sum over the modes.
    strengths = np.add([true_strength, assumed_strength], _FAINTEST_STRENGTH)
    conditions = np.rint(np.log([weight, *strengths]) / _SAME_REGIME)
    _, first, inverse = np.unique(conditions, return_index=True, return_inverse=True, axis=1)
    true_sums = ModeSums(truth, psf, is_rough=True)
    assumed_sums = true_sums if assumed is truth else ModeSums(assumed, psf, is_rough=True)
    variances = [
        true_sums.true_variance(
            assumed_sums.inverse_power(Regime(weight[place], assumed_strength[place])),
            Regime(weight[place], true_strength[place]),
        )
        for place in first
    ]
    return np.sqrt(np.array(variances)[inverse.ravel()])
