"""Mock fields with known sources.

The sky is drawn from closed forms and the noise with numpy's own FFT, so a mock shares no code with
the filter that it tests.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aztecfilt.mock import population
from aztecfilt.mock.recipe import MockSettings
from aztecfilt.model.geometry import FWHM_PER_SIGMA, offsets
from aztecfilt.model.images import Box, Floats

# The negative ring is a Gaussian this much wider than the core, and cancels its sum.
_RING_WIDTH = 2.5
# With the ring, the core needs this factor to come out at the FWHM asked for.
_RING_NARROWING = 1.1037
# The share of a source's peak that survives the cleaning, in the paper.
_KERNEL_PEAK = 0.93
# The rms, in ln S, by which a source's flux at another wavelength differs from its true flux.
_HINT_SCATTER = 0.7

# Each use of random numbers has its own stream, so that changing one leaves the others as they are.
_PATTERN_STREAM = 0
_NOISE_STREAM = 1
_SOURCES_STREAM = 2
SERIES_STREAM = 3
_SCATTER_STREAM = 4
_CLUSTERING_STREAM = 5
_HINTS_STREAM = 6


@dataclass(frozen=True, eq=False)
class MockField:
    """A field in mJy/beam.

    It also serves as its own stack of noise realizations, which are drawn again from the seed
    each time that they are read.
    """

    settings: MockSettings

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *stream])

    @property
    def _fwhm(self) -> float:
        """The beam's FWHM in pixels."""
        return self.settings.fwhm / self.settings.pixel_size

    def profile(self, dx: Floats, dy: Floats) -> Floats:
        """The map's response to a unit source, at these offsets in pixels."""
        exponent = -0.5 * (dx**2 + dy**2) * (FWHM_PER_SIGMA / self._fwhm) ** 2
        if self.settings.beam == "gaussian":
            return np.exp(exponent)
        exponent = exponent / _RING_NARROWING**2
        ring = np.exp(exponent / _RING_WIDTH**2) / _RING_WIDTH**2
        return _KERNEL_PEAK * (np.exp(exponent) - ring) / (1 - _RING_WIDTH**-2)

    @cached_property
    def kernel(self) -> Floats:
        """The response to a unit source, as a stamp."""
        reach = 2.2 if self.settings.beam == "gaussian" else 5.0  # FWHM
        return self.profile(*offsets(math.ceil(reach * self._fwhm)))

    @cached_property
    def coverage(self) -> Floats:
        """Relative weight, about 1 where the field is deepest."""
        if not (scatter := self.settings.scatter):
            return self._pattern()
        shape = (self.settings.size, self.settings.size)
        deviates = self._random(_SCATTER_STREAM).standard_normal(shape, np.float32)
        return self._pattern() * np.exp(scatter * deviates)

    def _pattern(self) -> Floats:
        """The coverage before its scatter: uniform, a smooth disc, or a rough disc."""
        size = self.settings.size
        pattern = self.settings.coverage
        axis = np.linspace(-1, 1, size, dtype=np.float32)
        x, y = axis[None, :], axis[:, None]
        if pattern == "uniform":
            return np.ones((size, size), np.float32)
        radius = np.hypot(x - 0.02, 1.04 * y)
        coverage = np.where(radius < 1.1, 1 / (1 + (radius / 0.68) ** 10), 0) * (1 - 0.1 * radius)
        if pattern == "smooth":
            return coverage
        # The rough disc has two shallow quadrants, log-normal scatter, and round holes.
        random = self._random(_PATTERN_STREAM)
        coverage *= np.where((x > 0.1) ^ (y > -0.25), 1 / 8, 1).astype(np.float32)
        coverage *= np.exp(0.3 * random.standard_normal(coverage.shape, np.float32))
        for row, column in random.integers(size, size=(max(4, size // 20), 2)):
            half = math.ceil(self._fwhm * random.uniform(0.2, 1.2))
            box = Box(row, row + 1, column, column + 1).grown(half).clipped(coverage.shape)
            dy, dx = np.ogrid[box.y0 - row : box.y1 - row, box.x0 - column : box.x1 - column]
            coverage[box.slices] *= np.hypot(dx, dy) > half
        return coverage

    @property
    def weight(self) -> Floats:
        """The true 1/variance of each pixel."""
        return self.coverage / np.float32(self.settings.rms**2)

    def power(self, k: Floats) -> Floats:
        """The whitened noise's spectrum at k cycles per pixel, at no particular scale."""
        k = np.maximum(k, 0.5 / self.settings.size) * self._fwhm
        if self.settings.spectrum == "white":
            return np.ones_like(k)
        if self.settings.spectrum == "red":
            return 1 + (self.settings.knee / k) ** self.settings.slope
        # The paper's Figure 3: a rise to low k, a bump at the beam, and a turn-over at 3.5 beams.
        rise = 12 * (0.05 + (k / 0.29) ** 2) / (1 + (k / 0.29) ** 4)
        return 1 + rise + 1.5 * np.exp(-0.5 * ((k - 0.95) / 0.2) ** 2)

    @cached_property
    def _amplitude(self) -> Floats:
        """The Fourier amplitudes that turn white noise into noise with the spectrum `power`."""
        # The noise is drawn on a wider grid and cut, so that opposite edges are unrelated.
        side = 64 * math.ceil(1.2 * self.settings.size / 64)
        kx = np.fft.rfftfreq(side).astype(np.float32)
        ky = np.fft.fftfreq(side).astype(np.float32)
        power = self.power(np.hypot(kx, ky[:, None]))
        return np.sqrt(power / power.mean(dtype=float)).astype(np.float32)

    @cached_property
    def _error(self) -> Floats:
        return self.settings.rms / np.sqrt(np.where(self.coverage > 0, self.coverage, np.nan))

    def noise(self, index: int) -> Floats:
        """The noise realization `index`. Number -1 is the noise of the signal map."""
        size = self.settings.size
        side = len(self._amplitude)
        white = self._random(_NOISE_STREAM, index + 1).standard_normal((side, side), np.float32)
        coloured = np.fft.irfft2(np.fft.rfft2(white) * self._amplitude)
        return coloured[:size, :size] * self._error

    def __len__(self) -> int:
        return self.settings.realizations

    def planes(self, box: Box) -> Iterator[Floats]:
        return (self.noise(index)[box.slices] for index in range(len(self)))

    @cached_property
    def sources(self) -> tuple[Floats, Floats, Floats]:
        """The sources' x, y and flux, brightest first."""
        settings = self.settings
        random = self._random(_SOURCES_STREAM)
        if settings.counts:
            covered = np.flatnonzero(self.coverage > 0)
            area = len(covered) * (settings.pixel_size / 3600) ** 2
            flux = population.schechter_fluxes(settings, area, random)
        else:
            covered = np.flatnonzero(self.coverage > 0.1)
        count = len(flux) if settings.counts else settings.sources
        chances = population.clustered_chances(settings, covered, self._random(_CLUSTERING_STREAM))
        y, x = np.divmod(random.choice(covered, count, p=chances), settings.size)
        dx, dy = random.uniform(-0.5, 0.5, (2, count))
        if not settings.counts:
            flux = population.euclidean_fluxes(settings, random)
        return x + dx, y + dy, flux

    @cached_property
    def hints(self) -> Floats:
        """Each source's flux at another wavelength, in no particular unit, for use as a prior."""
        flux = self.sources[2]
        return flux * self._random(_HINTS_STREAM).lognormal(0, _HINT_SCATTER, len(flux))

    def sky(self, x: Floats, y: Floats, flux: Floats) -> Floats:
        """The noiseless map of any sources."""
        image = np.zeros((self.settings.size,) * 2, np.float32)
        for at_x, at_y, amplitude in zip(x, y, flux, strict=True):
            row, column = round(at_y), round(at_x)
            box = Box(row, row + 1, column, column + 1).grown(len(self.kernel) // 2)
            box = box.clipped(image.shape)
            rows, columns = np.ogrid[box.y0 : box.y1, box.x0 : box.x1]
            image[box.slices] += amplitude * self.profile(columns - at_x, rows - at_y)
        return image

    @cached_property
    def signal(self) -> Floats:
        return self.sky(*self.sources) + self.noise(-1)
