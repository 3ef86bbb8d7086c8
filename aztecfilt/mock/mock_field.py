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
_HINT_SCATTER = 0.7  # in ln S


@dataclass(frozen=True, eq=False)
class MockField:
    """A field in mJy/beam. It is also its own noise realizations, made again on each reading."""

    settings: MockSettings

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *stream])

    @property
    def _fwhm(self) -> float:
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
        reach = 2.2 if self.settings.beam == "gaussian" else 5.0
        return self.profile(*offsets(math.ceil(reach * self._fwhm)))

    @cached_property
    def coverage(self) -> Floats:
        """Relative weight, about 1 where the field is deepest."""
        if not (scatter := self.settings.scatter):
            return self._pattern()
        shape = (self.settings.size,) * 2
        return self._pattern() * np.exp(
            scatter * self._random(4).standard_normal(shape, np.float32)
        )

    def _pattern(self) -> Floats:
        size, pattern = self.settings.size, self.settings.coverage
        axis = np.linspace(-1, 1, size, dtype=np.float32)
        x, y = axis[None, :], axis[:, None]
        if pattern == "uniform":
            return np.ones((size, size), np.float32)
        radius = np.hypot(x - 0.02, 1.04 * y)
        coverage = np.where(radius < 1.1, 1 / (1 + (radius / 0.68) ** 10), 0) * (1 - 0.1 * radius)
        if pattern == "smooth":
            return coverage
        random = self._random(0)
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
        # Drawn on a wider grid and cut, so that opposite edges are unrelated, as on the sky.
        side = 64 * math.ceil(1.2 * self.settings.size / 64)
        kx, ky = np.fft.rfftfreq(side).astype(np.float32), np.fft.fftfreq(side).astype(np.float32)
        power = self.power(np.hypot(kx, ky[:, None]))
        return np.sqrt(power / power.mean(dtype=float)).astype(np.float32)

    @cached_property
    def _error(self) -> Floats:
        return self.settings.rms / np.sqrt(np.where(self.coverage > 0, self.coverage, np.nan))

    def noise(self, index: int) -> Floats:
        """Realization `index`. The signal holds number -1."""
        size, side = self.settings.size, len(self._amplitude)
        white = self._random(1, index + 1).standard_normal((side, side), np.float32)
        coloured = np.fft.irfft2(np.fft.rfft2(white) * self._amplitude)
        return coloured[:size, :size] * self._error

    def __len__(self) -> int:
        return self.settings.realizations

    def planes(self, box: Box) -> Iterator[Floats]:
        return (self.noise(index)[box.slices] for index in range(len(self)))

    @cached_property
    def sources(self) -> tuple[Floats, Floats, Floats]:
        """x, y and flux, brightest first."""
        settings, random = self.settings, self._random(2)
        if settings.counts:
            covered = np.flatnonzero(self.coverage > 0)
            area = len(covered) * (settings.pixel_size / 3600) ** 2
            flux = population.schechter_fluxes(settings, area, random)
        else:
            covered = np.flatnonzero(self.coverage > 0.1)
        count = len(flux) if settings.counts else settings.sources
        odds = population.clustered_odds(settings, covered, self._random(5))
        y, x = np.divmod(random.choice(covered, count, p=odds), settings.size)
        dx, dy = random.uniform(-0.5, 0.5, (2, count))
        if not settings.counts:
            flux = population.euclidean_fluxes(settings, random)
        return x + dx, y + dy, flux

    @cached_property
    def hints(self) -> Floats:
        """What another wavelength might show of each source, in no particular unit."""
        flux = self.sources[2]
        return flux * self._random(6).lognormal(0, _HINT_SCATTER, len(flux))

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
