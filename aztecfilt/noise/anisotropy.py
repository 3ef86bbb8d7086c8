"""How the noise's power depends on direction, as scan stripes make it.

That takes far more numbers than a radial spectrum, and their errors cost depth. So it is measured
on each half of the map and tried on the other, and is used only if both gain.
"""

import logging
import math
from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import fft as transforms
from scipy import ndimage

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Mask
from aztecfilt.model.records import Psd, Psf
from aztecfilt.noise import periodogram
from aztecfilt.noise.power import INSTRUMENT, Level, radial_power
from aztecfilt.numerics import fft
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import bounds

log = logging.getLogger(__name__)

_PERIOD = 48  # FWHM. One over this is the finest detail in frequency.
_FEWEST_BEAMS = 400  # in each half
_SMOOTHINGS = (4.0, 2.0, 1.0)  # σ, in cells of frequency
_STEPS = 3  # Each takes back some of the last one's blurring of a narrow stripe.
_NOTABLE_GAIN = 1.04  # in the error of a flux


class DirectionSurvey:
    """The two halves of a `region`, whose pixels have the weights `root`²."""

    def __init__(self, region: Mask, root: Floats, psf: Psf, psd: Psd, grid: PixelGrid) -> None:
        self._root, self._psd, self._grid, beam = root, psd, grid, psf.shape
        self._beam = beam
        self._level = Level(float(np.mean(root[region] ** 2)))
        halves = _halves(ndimage.binary_erosion(region))
        self._windows = shared(
            lambda half: periodogram.taper(half, beam),
            [half for half in halves if half.sum() >= _FEWEST_BEAMS * beam.area],
        )
        shortest = min((min(bounds(each).shape) for each in self._windows), default=16)
        self._side = side = 2 * max(8, min(beam.pixels(_PERIOD), shortest) // 2)
        (a, b), (c, d) = np.linalg.inv(grid.matrix).T
        kx, ky = np.fft.fftfreq(side), np.fft.fftfreq(side)[:, None]
        self._k = np.hypot(a * kx + b * ky, c * kx + d * ky)
        self._ring = np.rint(self._k * side * grid.size / 2).astype(int)
        phases = [np.exp(-2j * np.pi * ky * np.arange(length)) for length in psf.image.shape]
        self._passed = np.abs(phases[0] @ psf.image @ phases[1].T) ** 2
        self._instrument = radial_power(psd, INSTRUMENT, self._k, measured=True)
        self._measured = radial_power(psd, self._level, self._k, measured=True)
        self._used = radial_power(psd, self._level, self._k)

    def pattern(self, maps: Iterable[Floats], with_sky: bool) -> Floats | None:
        """A `Psd.anisotropy`, if one gains. The maps are finite and not yet whitened."""
        if len(self._windows) < 2:
            return None
        first, second = self._observed(maps, with_sky)
        best, smoothing = np.ones(2), 0.0
        for trial in _SMOOTHINGS:
            patterns = shared(partial(self._fitted, smoothing=trial), (first, second))
            gains = np.array(list(map(self._gain, patterns, (second, first))))
            if gains.prod() <= best.prod():
                break
            best, smoothing = gains, trial
        gain = math.sqrt(best.prod())
        if best.min() <= 1 or gain < _NOTABLE_GAIN:
            return None
        log.info("noise: it depends on direction, and a 2-D spectrum is %.2f times as deep", gain)
        return self._fitted((first + second) / 2, smoothing).astype(np.float32)

    def _observed(self, maps: Iterable[Floats], with_sky: bool) -> list[Floats]:
        """Each half's power, with any sky added, and the radial spectrum's mean on every ring."""
        boxes = [bounds(window) for window in self._windows]
        shapes = [fft.padded_shape(box.shape, 0) for box in boxes]
        totals = [np.zeros((rows, columns // 2 + 1)) for rows, columns in shapes]
        # The largest scales would leak through the window along its axes, so they are first cut.
        beam_k = min(0.5, 0.5 / self._beam.fwhm)
        ends = radial_power(self._psd, self._level, np.array([0, beam_k / self._grid.size]), True)
        sharpening = max(0, math.sqrt(ends[0] / ends[1]) - 1) / (
            2 - 2 * math.cos(2 * np.pi * beam_k)
        )
        for image in maps:
            whitened = image * self._root
            whitened -= sharpening * ndimage.laplace(whitened)
            for total, whole, box, shape in zip(totals, self._windows, boxes, shapes, strict=True):
                own, window = whitened[box.slices], whole[box.slices]
                mean = np.average(own, weights=window**2)
                total += (
                    np.abs(fft.spectrum_of((own - mean).astype(np.float32), window, shape).T) ** 2
                )
        level, held = (self._level, self._measured) if with_sky else (INSTRUMENT, self._instrument)
        ring = self._ring
        observed = []
        for total, shape in zip(totals, shapes, strict=True):
            model = radial_power(self._psd, level, self._grid.frequencies(shape), measured=True)
            kx, ky = 2 * np.pi * np.fft.rfftfreq(shape[1]), 2 * np.pi * np.fft.fftfreq(shape[0])
            model *= (1 + sharpening * (4 - 2 * np.cos(kx) - 2 * np.cos(ky)[:, None])) ** 2
            ratio = self._in_cells(total / model, shape)
            sums, counts = np.bincount(ring.ravel(), ratio.ravel()), np.bincount(ring.ravel())
            observed.append(
                ratio * counts[ring] / (sums[ring] + 1e-30) * held + self._measured - held
            )
        return observed

    def _in_cells(self, values: Floats, shape: tuple[int, int]) -> Floats:
        """The mean of a half-plane's modes in each cell of the whole plane."""
        side = self._side
        ky, kx = np.rint(side * np.fft.fftfreq(shape[0])), np.rint(side * np.fft.rfftfreq(shape[1]))
        cells = (ky[:, None] % side * side + kx % side).astype(int).ravel()
        both = [
            np.bincount(cells, each, side**2).reshape(side, side) for each in (values.ravel(), None)
        ]
        total, count = (each + np.roll(each[::-1, ::-1], 1, (0, 1)) for each in both)
        return total / np.maximum(count, 1)

    def _fitted(self, observed: Floats, smoothing: float) -> Floats:
        """Steps of maximum likelihood, with each cell's evidence shared with those around it."""
        lags = np.exp(-2 * (np.pi * smoothing * np.fft.fftfreq(self._side)) ** 2)
        taper = np.outer(lags, lags[: self._side // 2 + 1])
        pattern = np.ones_like(observed)
        for _ in range(_STEPS):
            own = pattern * self._instrument
            total = self._measured - self._instrument + own
            ratio, share = transforms.irfft2(
                transforms.rfft2([own / total * observed / total, own / total]) * taper
            ).clip(0)
            # Where the sky hides the instrument, nothing is learnt of it.
            pattern *= (ratio + 0.05) / (share + 0.05)
        # Modes with less noise than is usual were removed, as by an interferometer, and sources
        # have lost them too. The filter must not lean on those.
        rings = np.arange(self._ring.max() + 1)
        return np.maximum(pattern, ndimage.median(pattern, self._ring, rings)[self._ring])

    def _gain(self, pattern: Floats, observed: Floats) -> float:
        """A flux's error under the radial spectrum over that under this pattern."""

        def variance(power: Floats) -> float:
            return float(
                (self._passed * observed / power**2).sum() / (self._passed / power).sum() ** 2
            )

        return math.sqrt(
            variance(self._used) / variance(self._used + (pattern - 1) * self._instrument)
        )


def _halves(region: Mask) -> list[Mask]:
    """Of equal area, cut across its longer side."""
    if not region.any():
        return []
    axis = int(np.argmax(bounds(region).shape))
    area = np.cumsum(region.sum(axis=1 - axis))
    first = np.expand_dims(area <= area[-1] / 2, 1 - axis)
    return [region & first, region & ~first]
