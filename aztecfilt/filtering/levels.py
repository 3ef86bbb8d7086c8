"""The filter for noise of two terms: the instrument's, which falls as 1/w, and the sky's.

Where the weight is w, the noise has the spectrum V²/w + S, so the best filter changes with w. A few
filters are made, each for one level of w, and their N and D are blended with shares φ:

    N = Σ_j φ_j N_j        D = Σ_j φ_j D_j

Any such blend gives an unbiased N/D. With no sky term there is one level: the paper's filter.
"""

import functools
import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.kernels import Kernels, make_kernels, power_at
from aztecfilt.model.geometry import PixelGrid, centred
from aztecfilt.model.images import Floats
from aztecfilt.model.records import FilterModel, Observation, Psd, Psf
from aztecfilt.runtime.planes import read

# The levels serve weights down to this share of the deepest.
_SHALLOWEST = 0.03
# Levels are added until no error is this many times what that weight's own filter would give.
_ALLOWED_LOSS, _MOST_LEVELS = 1.015, 4
# The shares follow the noise smoothed over this many FWHM, which keeps N as smooth as the beam.
_BLEND_WIDTH = 2.0
_making = threading.Lock()


@dataclass(frozen=True, eq=False)
class Levels:
    """The filters, deepest first, with the relative `weights` and the spectra that they are for.

    `sky_variance` is the sky's variance in a pixel, over the instrument's at weight 1.
    """

    kernels: list[Kernels]
    weights: Floats
    spectra: list[Psd]
    sky_variance: float = 0.0

    def pixel_weights(self, weight: Floats) -> Floats:
        """One over each pixel's whole variance. 1/w alone would imprint its pattern on the sky."""
        if not self.sky_variance:
            return weight
        return weight * (1 + self.sky_variance) / (1 + self.sky_variance * weight)

    def shares(self, weight: Floats, fitted: Floats) -> list[Floats]:
        """φ of each level, for a map of these weights whose pixels count as `fitted` says."""
        stamp = self.kernels[0].beam.gaussian(_BLEND_WIDTH, reach=1.3)
        variance = fitted / np.maximum(weight, 1e-9)
        # Rounding is all that is left far from the data, where the shallowest level is as good.
        local = np.maximum(fft.smooth(fitted, stamp), 1e-9) / np.maximum(
            fft.smooth(variance, stamp), 1e-5
        )
        return list(_shares(self.weights, local).astype(self.kernels[0].dtype))


def _shares(levels: Floats, weight: Floats) -> Floats:
    """[level, ...]: linear in the logarithm of the weight, between neighbouring levels."""
    at, knots = -np.log(weight), -np.log(levels)
    return np.array([np.interp(at, knots, own) for own in np.eye(len(levels))])


def levels_of(model: FilterModel) -> Levels:
    observation, psd = model.observation, model.psd
    deepest = 1.0 if psd.sky_power is None else _deepest(observation)
    # Two threads would each make their own, and then all that is cached for those.
    with _making:
        return _levels(model.psf, psd, observation.grid, observation.double_precision, deepest)


def kernels_of(model: FilterModel) -> Kernels:
    """Those of the deepest level. All levels share its template, its reach and its precision."""
    return levels_of(model).kernels[0]


def filter_margin(kernels: Kernels) -> int:
    """No pixel further away than this affects N or D."""
    return kernels.half + kernels.reach


def _deepest(observation: Observation) -> float:
    some = read(observation.weight, observation.sample)[::3, ::3]
    return float(np.percentile(some[some > 0], 97))


@functools.lru_cache(maxsize=4)
def _levels(psf: Psf, psd: Psd, grid: PixelGrid, double: bool, deepest: float) -> Levels:
    if (sky := psd.sky_power) is None:
        return Levels([make_kernels(psf, psd, grid, double)], np.ones(1), [psd])
    terms = Terms(psf, psd, grid)
    weights = _fewest_levels(terms, deepest)
    spectra = [
        replace(
            psd, power=psd.power + w * sky, noise_power=psd.noise_power + w * sky, sky_power=None
        )
        for w in weights
    ]
    made = [make_kernels(psf, spectrum, grid, double) for spectrum in spectra]
    reach, dtype = max(each.reach for each in made), np.result_type(*(each.dtype for each in made))
    kernels = [
        replace(
            each,
            inverse_correlation=centred(each.inverse_correlation, reach),
            dtype=dtype,
            levels=len(made),
        )
        for each in made
    ]
    return Levels(kernels, weights, spectra, terms.sky_variance)


class Terms:
    """V², S and |f̃|² on one grid of modes, for sums over the Fourier plane. V² has mean 1."""

    def __init__(self, psf: Psf, psd: Psd, grid: PixelGrid) -> None:
        shape = fft.padded_shape(psf.image.shape, max(192, psf.shape.pixels(24)))
        k, modes = grid.frequencies(shape), fft.mode_counts(shape) / math.prod(shape)
        self.instrument = power_at(k, psd.k, psd.power)
        scale = (self.instrument * modes).sum()
        sky = np.zeros_like(psd.k) if psd.sky_power is None else psd.sky_power
        self.sky = (power_at(k, psd.k, psd.power + sky) - self.instrument).clip(0) / scale
        self.instrument /= scale
        self.sky_variance = float((self.sky * modes).sum())
        self._passed = (
            np.abs(fft.plan(shape).forward(psf.image / np.abs(psf.image).max())) ** 2 * modes
        )

    def inverse_power(self, weight: float) -> Floats:
        """1/V² of the filter for this weight, scaled as `make_kernels` scales it."""
        return (1 + weight * self.sky_variance) / (self.instrument + weight * self.sky)

    def passed(self, factor: Floats) -> float:
        """Σ |f̃|² × `factor`."""
        return float((self._passed * factor).sum())

    def variances(self, inverse_power: Floats, weight: float) -> tuple[float, float]:
        """What the instrument and the sky give N/D under this filter, at an even weight."""
        gain = (inverse_power / self.passed(inverse_power)) ** 2
        return self.passed(gain * self.instrument) / weight, self.passed(gain * self.sky)


def _fewest_levels(terms: Terms, deepest: float) -> Floats:
    tried = deepest * np.geomspace(1, _SHALLOWEST, 7)
    best = np.array([sum(terms.variances(terms.inverse_power(w), w)) for w in tried])
    for count in range(1, _MOST_LEVELS + 1):
        levels = deepest * (np.geomspace(1, _SHALLOWEST, count) if count > 1 else np.array([0.5]))
        filters = np.array([terms.inverse_power(w) for w in levels])
        blends = np.tensordot(_shares(levels, tried).T, filters, 1)
        reached = [sum(terms.variances(*each)) for each in zip(blends, tried, strict=True)]
        if (reached / best).max() <= _ALLOWED_LOSS**2:
            break
    return levels


def sky_share(model: FilterModel) -> float:
    """The sky's share of a flux's variance where the map is deepest."""
    terms, observation = Terms(model.psf, model.psd, model.observation.grid), model.observation
    weight = _deepest(observation)
    instrument, sky = terms.variances(terms.inverse_power(weight), weight)
    return sky / (instrument + sky)
