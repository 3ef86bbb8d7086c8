"""A noise model on one window of its map, in the form that the filter needs."""

import functools
from collections.abc import Callable

import numpy as np

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats
from aztecfilt.noise.model import Regime
from aztecfilt.noise.regimes import Regimes
from aztecfilt.numerics import fft

# The shares follow the noise smoothed over this many FWHM, which keeps N as smooth as the beam.
_BLEND_WIDTH = 2.0


class LocalNoise:
    """The noise in a `box` of the map, whose pixels have the relative `weight`.

    `pixel_weights` say how much each pixel counts in the fit, and are all alike if `unweighted`.
    `shares` maps the number of each regime that the window uses to φ, its share of each pixel.
    """

    def __init__(
        self,
        regimes: Regimes,
        box: Box,
        weight: Floats,
        beam: BeamShape,
        dtype: np.dtype,
        unweighted: bool = False,
    ) -> None:
        self._regimes = regimes
        self._box = box
        self._weight = weight
        self._dtype = dtype
        self._strength = regimes.noise.strength(box)
        if unweighted:
            self.pixel_weights = (weight > 0).astype(weight.dtype)
        elif regimes.noise.follows_weights:
            self.pixel_weights = weight
        else:
            # One over each pixel's whole variance. 1/w alone would imprint its pattern on the sky.
            sky = regimes.sums.sky_variance(self._strength)
            self.pixel_weights = weight * (1 + sky) / (1 + sky * weight)
        self.shares = self._shares(beam)

    def _shares(self, beam: BeamShape) -> dict[int, Floats]:
        whole = np.broadcast_to(self._dtype.type(1), self._box.shape)
        if len(self._regimes.each) == 1:
            return {0: whole}
        shares = self._regimes.shares(self._smoothed_weight(beam), self._strength, self._dtype)
        seen = self._weight > 0
        *first, last = [n for n, share in enumerate(shares) if share[seen].any()] or [0]
        used = {n: shares[n] for n in first}
        # Unused regimes have shares only in the gaps. The last takes those, to keep the sum at 1.
        spare = [share for n, share in enumerate(shares) if n not in used]
        return {**used, last: functools.reduce(np.add, spare) if first else whole}

    def _smoothed_weight(self, beam: BeamShape) -> Floats:
        """One over the mean of 1/w around each pixel, with the pixels weighted as in the fit."""
        stamp = beam.gaussian(_BLEND_WIDTH, reach=1.3)
        total = fft.smooth(self.pixel_weights, stamp)
        variance = fft.smooth(self.pixel_weights / np.maximum(self._weight, 1e-9), stamp)
        # Rounding is all that is left far from the data, where the shallowest regime is as good.
        return np.maximum(total, 1e-9) / np.maximum(variance, 1e-5)

    @property
    def quietness(self) -> Floats | float:
        """A weight for the zero level's fit: 1 under an even sky, and less under cirrus."""
        return 1 / (1 + self._strength)

    def rms_over(
        self, regime: Regime, variance_in: Callable[[Regime], float], window: Box
    ) -> Floats | float:
        """The rms of some measurement at each pixel of a window, over that in a regime.

        `variance_in` gives the measurement's variance in any regime.
        """
        if isinstance(self._strength, float):
            return 1.0
        even = variance_in(Regime(regime.weight, 0))
        rise = float(variance_in(Regime(regime.weight, 1)) / even - 1)
        here = self._strength[window.slices]
        return np.sqrt((1 + rise * here) / (1 + rise * float(regime.strength)))

    def variance_ratio(self, mean_under_filter: Callable[[Floats], Floats]) -> Floats:
        """Var(N)/D away from gaps. `mean_under_filter` averages an image under the squared filter.

        A filter sees the mean squared amplitude of each part of the noise, and the spectra say how
        much of that passes. The filters of two regimes see the same noise, so their N covary.
        """
        noise = self._regimes.noise
        regimes = self._regimes
        pixel_weights = self.pixel_weights.astype(self._dtype)
        denominators, covariances = regimes.sums.products([regimes.each[n] for n in self.shares])
        if len(denominators) > 1:
            shares = np.array(list(self.shares.values()))
        else:
            shares = np.ones((1, 1, 1))

        amounts = [mean_under_filter(pixel_weights**2 / np.maximum(self._weight, 1e-9))]
        if not noise.follows_weights:
            sky = mean_under_filter(pixel_weights**2)
            amounts.append(sky)
            amounts += [sky * noise.squared_amplitude(t, self._box) for t in noise.uneven_terms]
        total = np.zeros(self._box.shape, self._dtype)
        for amount, covariance in zip(amounts, covariances.astype(self._dtype), strict=False):
            total += amount * (np.tensordot(covariance, shares, 1) * shares).sum(axis=0)
        blended_denominator = np.tensordot(denominators.astype(self._dtype), shares, 1)
        return total / (mean_under_filter(pixel_weights) * blended_denominator)
