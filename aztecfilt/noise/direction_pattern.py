"""Measuring the pattern that the instrument's noise has on the Fourier plane.

The pattern is the factor by which the power at each (kx, ky) exceeds the radial spectrum, as it
does in the stripes that scanning leaves. It takes far more numbers than a radial spectrum, and
their errors make fluxes noisier. So it is smoothed by the width that gives the smallest error of a
flux, once those errors are allowed for.
"""

import math

import numpy as np
from scipy import fft as transforms
from scipy import ndimage

from aztecfilt.model.images import Floats
from aztecfilt.noise.evidence import NoiseMaps
from aztecfilt.noise.model import INSTRUMENT_ALONE, NoiseModel, Regime
from aztecfilt.numerics import fft
from aztecfilt.runtime.planes import bounds

_PERIOD = 48  # FWHM. One over this is the finest detail in frequency.
_SMOOTHINGS = (4.0, 2.0, 1.0)  # σ, in cells of frequency. The widest is tried first.
_FLOOR_TRIALS = 100  # white-noise floors that are tried, over five decades
_STEPS = 3  # of the fit. Each takes back some of the last one's blurring of a narrow stripe.
# Where the instrument gives less than this share of the noise, the pattern stays near 1.
_HIDDEN_SHARE = 0.05


class PatternFit:
    """Fits the pattern in the region of some `maps`, whose radial spectra are those of `noise`.

    No pattern may lower a flux's error by more than the factor `most_gain`. The arrays cover the
    whole Fourier plane in square cells.
    """

    def __init__(self, maps: NoiseMaps, noise: NoiseModel, most_gain: float) -> None:
        self._most_gain = math.log(most_gain)
        self._maps = maps
        self._noise = noise
        self._box = bounds(maps.window)
        psf = maps.psf
        grid = noise.exposure.grid
        period = min(psf.shape.pixels(_PERIOD), min(self._box.shape), max(self._box.shape) // 2)
        side = 2 * max(8, period // 2)
        self._side = side
        (a, b), (c, d) = np.linalg.inv(grid.matrix).T
        kx, ky = np.fft.fftfreq(side), np.fft.fftfreq(side)[:, None]
        k = np.hypot(a * kx + b * ky, c * kx + d * ky)
        self._ring = np.rint(k * side * grid.size / 2).astype(int)
        phases = [np.exp(-2j * np.pi * ky * np.arange(length)) for length in psf.image.shape]
        self._passed = np.abs(phases[0] @ psf.image @ phases[1].T) ** 2
        self._regime = Regime(float(np.mean(maps.root[maps.region] ** 2)))
        self._instrument = noise.radial_power(INSTRUMENT_ALONE, k, measured=True)
        self._measured = noise.radial_power(self._regime, k, measured=True)
        self._used = noise.radial_power(self._regime, k)

    def best(self) -> tuple[Floats, float] | None:
        """The pattern and the floor that it needs, or None if none would lower the errors."""
        observed, modes = self._observed()
        best = None
        best_gain = 0.0
        for smoothing in _SMOOTHINGS:
            lags = np.exp(-2 * (np.pi * smoothing * np.fft.fftfreq(self._side)) ** 2)
            taper = np.outer(lags, lags)
            pattern = self._fitted(observed, taper[:, : self._side // 2 + 1])
            # Part of the apparent gain is overfitting: the pattern follows each cell's own scatter.
            from_chance = float(np.mean(1 - (1 - taper) ** _STEPS)) / modes
            gain = self._gain(pattern, observed) - from_chance
            if gain <= best_gain:
                break
            best = pattern
            best_gain = gain
        return None if best is None else (best.astype(np.float32), self._floor(best, observed))

    def _observed(self) -> tuple[Floats, float]:
        """The power in each cell, with any sky added, and the independent modes in a cell.

        On every ring it has the radial spectrum's mean.
        """
        maps = self._maps
        noise = self._noise
        grid = self._noise.exposure.grid
        window = maps.window[self._box.slices]
        shape = fft.padded_shape(window.shape, 0)
        # The largest scales would leak through the window along its axes, so the maps are first
        # prewhitened with a Laplacian. The model is given the same response below.
        beam_k = min(0.5, 0.5 / maps.psf.shape.fwhm)
        largest, at_beam = noise.radial_power(self._regime, np.array([0, beam_k / grid.size]), True)
        laplacian_at_beam = 2 - 2 * math.cos(2 * np.pi * beam_k)
        sharpening = max(0, math.sqrt(largest / at_beam) - 1) / laplacian_at_beam
        total = np.zeros((shape[1] // 2 + 1, shape[0]))
        count = 0
        for image in maps.maps():
            whitened = image * maps.root
            whitened = (whitened - sharpening * ndimage.laplace(whitened))[self._box.slices]
            whitened -= np.average(whitened, weights=window**2)
            total += np.abs(fft.spectrum_of(whitened.astype(np.float32), window, shape)) ** 2
            count += 1

        regime = INSTRUMENT_ALONE if maps.realizations else self._regime
        in_maps = self._instrument if maps.realizations else self._measured
        model = noise.radial_power(regime, grid.frequencies(shape), measured=True)
        kx = 2 * np.pi * np.fft.rfftfreq(shape[1])
        ky = 2 * np.pi * np.fft.fftfreq(shape[0])
        model *= (1 + sharpening * (4 - 2 * np.cos(kx) - 2 * np.cos(ky)[:, None])) ** 2
        ratio = self._in_cells(total.T / model, shape)
        ring = self._ring.ravel()
        ring_mean = np.bincount(ring, ratio.ravel()) / np.maximum(np.bincount(ring), 1)
        observed = ratio / (ring_mean[self._ring] + 1e-30) * in_maps + self._measured - in_maps
        pixels = float(np.sum(window**2, dtype=float) ** 2 / np.sum(window**4, dtype=float))
        return observed, count * pixels / self._side**2

    def _in_cells(self, values: Floats, shape: tuple[int, int]) -> Floats:
        """The mean of a half-plane's modes in each cell of the whole plane."""
        side = self._side
        ky = np.rint(side * np.fft.fftfreq(shape[0]))
        kx = np.rint(side * np.fft.rfftfreq(shape[1]))
        cells = (ky[:, None] % side * side + kx % side).astype(int).ravel()

        def sums(terms: Floats | None) -> Floats:
            half = np.bincount(cells, terms, side**2).astype(float).reshape(side, side)
            # Each mode also stands for the one at -k.
            return half + np.roll(half[::-1, ::-1], 1, (0, 1))

        return sums(values.ravel()) / np.maximum(sums(None), 1)

    def _fitted(self, observed: Floats, taper: Floats) -> Floats:
        """Steps of maximum likelihood, with each cell's evidence shared with those around it."""
        pattern = np.ones_like(observed)
        for _ in range(_STEPS):
            own = pattern * self._instrument
            total = self._measured - self._instrument + own
            both = transforms.rfft2([own / total * observed / total, own / total])
            ratio, share = transforms.irfft2(both * taper).clip(0)
            pattern *= (ratio + _HIDDEN_SHARE) / (share + _HIDDEN_SHARE)
        # Modes with less noise than is usual were removed, as by an interferometer, and sources
        # have lost them too. The filter must not favour those.
        rings = np.arange(self._ring.max() + 1)
        return np.maximum(pattern, ndimage.median(pattern, self._ring, rings)[self._ring])

    def _floor(self, pattern: Floats, observed: Floats) -> float:
        """The least white power that, added to the spectrum, keeps the gain within its limit."""
        floors = np.append(0, np.geomspace(1e-4, 10, _FLOOR_TRIALS) * self._used.max())
        enough = (each for each in floors if self._gain(pattern, observed, each) <= self._most_gain)
        return float(next(enough, floors[-1]))

    def _gain(self, pattern: Floats, observed: Floats, floor: float = 0.0) -> float:
        """How far this pattern lowers the logarithm of a flux's error."""

        def error(power: Floats) -> float:
            variance = (self._passed * observed / power**2).sum()
            return float(math.sqrt(variance) / (self._passed / power).sum())

        with_pattern = self._used + (pattern - 1) * self._instrument + floor
        return math.log(error(self._used) / error(with_pattern))
