"""What each part of the noise gives a point's flux, as sums over the Fourier plane."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft

from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.noise.model import INSTRUMENT_ALONE, UNIT_WEIGHT, NoiseModel, Regime
from aztecfilt.numerics import fft

_CACHED_VALUES = 100_000  # Blocks of this size stay in a core's cache.
_NEGLIGIBLE_MODE = 1e-12  # Modes under this share of the template's greatest power are left out.


class ModeSums:
    """The spectra of the noise and of the template, on a grid of modes, coarse if `is_rough`.

    The noise has these parts: the instrument, the even sky, and then each uneven term. They are
    scaled together, so that the instrument's has a mean of 1.
    """

    def __init__(self, noise: NoiseModel, psf: Psf, is_rough: bool = False) -> None:
        padding = psf.shape.pixels(8) if is_rough else max(192, psf.shape.pixels(24))
        shape = fft.padded_shape(psf.image.shape, padding)
        self._shape = shape
        self._noise = noise
        modes = fft.mode_counts(shape) / math.prod(shape)
        instrument = noise.power(INSTRUMENT_ALONE, shape)
        even = np.zeros_like(instrument)
        if not noise.follows_weights:
            even = (noise.power(UNIT_WEIGHT, shape) - instrument).clip(0)
        uneven = [noise.power_of(term, shape) for term in noise.uneven_terms]
        self._scale = float((instrument * modes).sum())
        parts = np.array([instrument, even, *uneven]) / self._scale
        self._uneven_shares = np.array(list(noise.uneven_terms.values()))
        self._pixel_variances = (parts * modes).sum(axis=(1, 2))
        passed = np.abs(scipy.fft.rfft2(psf.image / np.abs(psf.image).max(), shape)) ** 2 * modes
        self._in_band = passed > _NEGLIGIBLE_MODE * passed.max()
        self._parts = parts[:, self._in_band]
        self._passed = passed[self._in_band]

    def amounts(self, regime: Regime) -> Floats:
        """The factor on each part in a regime's spectrum."""
        uneven = regime.weight * regime.strength * self._uneven_shares
        return np.array([1, regime.weight, *uneven])

    def sky_variance(self, strength: Floats | float) -> Floats | float:
        """The sky's variance in a pixel, over the instrument's at weight 1."""
        uneven = float(self._uneven_shares @ self._pixel_variances[2:])
        return float(self._pixel_variances[1]) + uneven * strength

    def gain(self, regime: Regime) -> float:
        """The factor on a regime's Z that keeps D near one over the variance under any sky."""
        return float((1 + self.sky_variance(0.0)) / (1 + self.sky_variance(regime.strength)))

    def inverse_power(self, regime: Regime, modes: slice = slice(None)) -> Floats:
        """One over the regime's spectrum at these modes, scaled as its filter's Z is."""
        amounts = self.amounts(regime)
        power = amounts @ self._parts[:, modes]
        return self.gain(regime) * float(amounts @ self._pixel_variances) / power

    def products(self, regimes: Sequence[Regime]) -> tuple[Floats, Floats]:
        """At a weight of 1: D of each regime's filter, and the covariance of their N.

        The covariance is [part, filter, filter], for a unit amount of each part.
        """
        denominators = np.zeros(len(regimes))
        covariances = np.zeros((len(self._parts), len(regimes), len(regimes)))
        step = math.ceil(_CACHED_VALUES / len(regimes))
        for start in range(0, len(self._passed), step):
            modes = slice(start, start + step)
            filters = np.array([self.inverse_power(regime, modes) for regime in regimes])
            passed = filters * self._passed[modes]
            denominators += passed.sum(axis=1)
            covariances += [(passed * part[modes]) @ filters.T for part in self._parts]
        return denominators, covariances

    def variances(self, inverse_power: Floats, regime: Regime) -> Floats:
        """The variance that each part gives N/D under this filter, in an area of one regime."""
        passed = self._passed * inverse_power
        each = self._parts @ (passed * inverse_power)
        return each * self.amounts(regime) / (regime.weight * float(passed.sum()) ** 2)

    def true_variance(self, inverse_power: Floats, regime: Regime) -> float:
        """Var(N/D) in the map's unit, for the measured spectrum without what `restraint` adds."""
        passed = self._passed * inverse_power
        power = self.amounts(regime) @ self._parts - self._added_by_restraint
        variance = (passed * inverse_power) @ power / (regime.weight * passed.sum() ** 2)
        return float(variance) * self._scale * self._noise.unit

    @cached_property
    def _added_by_restraint(self) -> Floats:
        measured = self._noise.power(INSTRUMENT_ALONE, self._shape, measured=True)
        return self._parts[0] - measured[self._in_band] / self._scale

    def sky_share(self, regime: Regime) -> float:
        """The sky's share of a flux's variance, under the regime's own filter."""
        variances = self.variances(self.inverse_power(regime), regime)
        return float(1 - variances[0] / variances.sum())
