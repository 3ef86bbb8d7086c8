"""How far two noise models of one map differ, in what they say of a point's flux error."""

import math

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.mode_sums import ModeSums
from aztecfilt.noise.model import NoiseModel, Regime
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import thinned

_PLACES = 300  # at which two models are compared
_SAME_REGIME = 0.02  # in the logarithm of the weight or the strength
_FAINTEST_STRENGTH = 1e-3  # Less than this is as good as none.
_RARE_PERCENTILE = 99  # What happens on less of the map than this leaves out does not count.
# A term is worth its cost if it changes the errors by this share somewhere.
_NOTABLE_CHANGE = 0.04
# A model has settled once the usual error changes by less than this share...
_SETTLED_CHANGE = 0.05
# ...and no area's by this factor, which would have hidden sources there.
_SETTLED_FACTOR = 2.0


def is_notable(noise: NoiseModel, other: NoiseModel, psf: Psf) -> bool:
    return bool(np.percentile(_changes(noise, other, psf), _RARE_PERCENTILE) > _NOTABLE_CHANGE)


def is_close(noise: NoiseModel, other: NoiseModel, psf: Psf) -> bool:
    """Whether the two would find the same sources."""
    if list(map(type, noise.terms)) != list(map(type, other.terms)):
        return False
    usual, rare = np.percentile(_changes(noise, other, psf), [50, _RARE_PERCENTILE])
    return bool(usual < _SETTLED_CHANGE and rare < math.log(_SETTLED_FACTOR))


def _changes(noise: NoiseModel, other: NoiseModel, psf: Psf) -> Floats:
    """The size of the logarithm of the ratio of their errors, at places all over the map."""
    return np.abs(np.log(_errors(noise, psf) / _errors(other, psf)))


@kept_with_first_argument(1)
def _errors(noise: NoiseModel, psf: Psf) -> Floats:
    """Under each place's own best filter."""
    exposure = noise.exposure
    step = max(1, int(math.sqrt(math.prod(exposure.weight.shape) / _PLACES)))
    trusted = thinned(exposure.fraction, step) >= TRUSTED_COVERAGE
    if not trusted.any():
        return np.ones(1)
    # The smoothed weight, since one pixel's may be anything.
    weight = thinned(exposure.fraction, step)[trusted] * noise.deep_weight
    strength = thinned(noise.strength_plane, step)[trusted]
    # Places whose conditions differ by a few per cent share one sum over the modes.
    steps = np.rint(np.log([weight, strength + _FAINTEST_STRENGTH]) / _SAME_REGIME)
    _, first, inverse = np.unique(steps, axis=1, return_index=True, return_inverse=True)
    regimes = list(map(Regime, weight[first], strength[first]))
    variances = ModeSums(noise, psf, is_rough=True).true_variances(regimes)
    return np.sqrt(noise.unit * variances[inverse.ravel()])
