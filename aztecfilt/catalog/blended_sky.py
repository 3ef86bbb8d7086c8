"""A mock S/N map of unclustered galaxies, which shows how far a peak lies from its galaxy.

Fluxes are in units of a flux's error, and lengths in FWHM. The mock has the correlation ρ of the
real S/N map: galaxies give as much of its spectrum as their counts say, and Gaussian noise gives
the rest. As on the real map, the error is the rms of what is left once the bright peaks are fitted.

The search itself would cost many times as much here as on the real map. Under even coverage a
point's fit ends at the peak of the map less its neighbours, so such peaks stand for its entries.
Where they leave a bright residual, the search would try other models, so those are not used.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft
from scipy.optimize import brentq
from scipy.special import boxcox

from aztecfilt.detection.candidates import COUPLED
from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.fitting.neighbours import near, pairs
from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape, offsets
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.interpolation import BORDER, bilinear, derivatives, sample, scatter
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.reduction.bright_fit import CLEANING_SNR

COUNTED_SNR = 4.0  # Above this, few of a confused map's peaks are the instrument's noise.
_COUNTERPART = 0.75  # FWHM. A peak stands for the brightest galaxy within this.
_CELLS_PER_FWHM = 4  # This samples ρ fully.
_SIDE = 512  # cells. A patch of a confused sky then has some hundreds of peaks.
_UNFITTED_RIM = BORDER + 2  # cells, in which a peak cannot be interpolated
_RIM = _UNFITTED_RIM + int(COUPLED * _CELLS_PER_FWHM)  # cells, in which a neighbour may be unfitted
_REACH = 8  # FWHM, as far as ρ is known
# This many galaxies are drawn. The fainter ones are so many that their sum is Gaussian.
_GALAXIES_PER_SQUARE_FWHM = 2
_BRIGHTEST = 30.0  # σ. The rings of a brighter galaxy, which the fit removes, would pass for peaks.
_MISFIT_REACH = 1.5  # FWHM. A pair that is fitted as one point leaves its lobes within this.
_REFINEMENTS = 2  # steps of the fit, each of which leaves about a third of a position's error
_SWEEPS = 4  # Jacobi iterations on the bright fluxes. Each leaves about a third of their overlap.

_PATCH_AREA = (_SIDE / _CELLS_PER_FWHM) ** 2
SEARCHED_AREA = ((_SIDE - 2 * _RIM) / _CELLS_PER_FWHM) ** 2
_BEAM = BeamShape(np.eye(2) * (_CELLS_PER_FWHM / FWHM_PER_SIGMA) ** 2)


@dataclass(frozen=True)
class Counts:
    """Counts with `density` galaxies per FWHM² above `COUNTED_SNR`, where N(>S) ∝ S^−`slope`.

    They follow a generalized Pareto law. It is a power law if `tail` is 1, and an exponential,
    which has far fewer faint galaxies, if it is 0. `absorbed` is the variance that the fits of
    bright peaks take from the faint galaxies and the noise, since many such peaks are blends.
    """

    density: float
    slope: float
    tail: float = 1.0
    absorbed: float = 0.0

    def fluxes(self) -> Floats:
        """The fluxes of one patch's galaxies, brightest first.

        They are quantiles and not random draws, so a mock changes little if the counts do.
        """
        ranks = np.arange(int(_GALAXIES_PER_SQUARE_FWHM * _PATCH_AREA)) + 0.5
        rise = boxcox(self.density * _PATCH_AREA / ranks, self.tail / self.slope) / self.slope
        return np.clip(COUNTED_SNR * (1 + rise), 0, _BRIGHTEST)


@dataclass(frozen=True, eq=False)
class Patch:
    """One piece of mock sky: the `heights` of its peaks, and their `distances` from their galaxies.

    The distance is NaN for a peak of noise alone, and for one beside a bright residual.
    `absorbed` is as in `Counts`.
    """

    heights: Floats
    distances: Floats
    absorbed: float


class BlendedSky:
    """Makes mock S/N maps. `response` is ρ on their cells.

    The galaxies may give at most `sky_share` of the variance.
    """

    def __init__(self, response: Floats, sky_share: float) -> None:
        half = len(response) // 2
        dx, dy = offsets(half)
        wrapped = np.zeros((_SIDE, _SIDE), np.float32)
        wrapped[dy, dx] = response
        self._spectrum = scipy.fft.rfft2(wrapped).real.clip(0)
        self._response = response
        self._response_area = float((response**2).sum())
        middle = np.full(1, float(half))
        bends = -derivatives(response, middle, middle, 2)[0]
        curvature = np.array([[bends[0, 2], bends[1, 1]], [bends[1, 1], bends[2, 0]]])
        self._inverse_curvature = np.linalg.inv(curvature)
        # At no frequency can the galaxies have more power than the noise model has.
        self.greatest_share = min(sky_share, self._response_area / float(self._spectrum.max()))

    @classmethod
    def seen_through(cls, kernels: Kernels, sky_share: float) -> Self:
        """The mock for a filter's kernels. Its cells are skewed so that the beam is round."""
        to_pixels = np.linalg.cholesky(kernels.beam.covariance) * FWHM_PER_SIGMA / _CELLS_PER_FWHM
        steps = np.broadcast_arrays(*offsets(_REACH * _CELLS_PER_FWHM))
        x, y = len(kernels.response) // 2 + np.tensordot(to_pixels, steps, 1)
        return cls(sample(kernels.response, x, y) / kernels.uniform_denominator, sky_share)

    @property
    def formal_error(self) -> float:
        """The error that the fit gives a lone point's position at an S/N of 1, per axis."""
        return math.sqrt(np.trace(self._inverse_curvature) / 2) / _CELLS_PER_FWHM

    def faint_share(self, counts: Counts) -> float:
        """What the galaxies that count as noise add to the variance of the S/N."""
        return self._faint_variance(counts.fluxes()) - counts.absorbed

    def _faint_variance(self, fluxes: Floats) -> float:
        """The variance from the galaxies that are too faint to be fitted, by Campbell's theorem."""
        return float(np.sum(fluxes[fluxes < CLEANING_SNR] ** 2)) / _SIDE**2 * self._response_area

    def allowed(self, density: float, slope: float, absorbed: float = 0.0) -> Counts:
        """The counts of this density and slope with as many faint galaxies as the noise allows."""

        def excess(tail: float) -> float:
            return self.faint_share(Counts(density, slope, tail, absorbed)) - self.greatest_share

        if excess(1.0) <= 0:
            tail = 1.0
        elif excess(0.0) >= 0:
            tail = 0.0
        else:
            tail = brentq(excess, 0.0, 1.0, xtol=1e-4)
        return Counts(density, slope, tail, absorbed)

    def patch(self, counts: Counts, seed: int, threshold: float) -> Patch:
        """The peaks above `threshold` in one piece of such a sky."""
        random = np.random.default_rng(seed)
        fluxes = counts.fluxes()
        cells = random.integers(_SIDE**2, size=len(fluxes))
        sky = np.bincount(cells, fluxes, _SIDE**2).astype(np.float32).reshape(_SIDE, _SIDE)
        sky -= float(fluxes[fluxes < CLEANING_SNR].sum()) / _SIDE**2
        faint_variance = self._faint_variance(fluxes)
        share = min(faint_variance - counts.absorbed, self.greatest_share)
        noise_power = self._spectrum - share / self._response_area * self._spectrum**2
        modes = scipy.fft.rfft2(random.standard_normal(sky.shape, np.float32))
        modes *= np.sqrt(noise_power.clip(0))
        modes += scipy.fft.rfft2(sky) * self._spectrum
        snr = scipy.fft.irfft2(modes, sky.shape)

        (x, y, heights), leftovers, variance = self._search(snr, threshold)
        inside = _is_inside(x, y, _RIM)
        brightest = np.zeros(_SIDE**2)
        np.maximum.at(brightest, cells, fluxes)
        distances = _to_counterpart(brightest.reshape(sky.shape), x[inside], y[inside])
        by_leftover = near(x[inside], y[inside], leftovers[0], leftovers[1], _BEAM, _MISFIT_REACH)[
            0
        ]
        distances[by_leftover] = np.nan
        return Patch(heights[inside], distances, 1 - share + faint_variance - variance)

    def _search(self, snr: Floats, threshold: float) -> tuple[Floats, Floats, float]:
        """All the peaks, the bright ones that the residual still has, and the residual's variance.

        Peaks are given as [(x, y, height), peak].
        """
        x, y, heights = self._peaks(snr, CLEANING_SNR)
        this, other, _ = pairs(x, y, _BEAM, _REACH / 2)
        middle = len(self._response) // 2
        overlap = bilinear(self._response, middle + x[this] - x[other], middle + y[this] - y[other])
        fluxes = heights
        for _ in range(_SWEEPS):
            fluxes = heights - np.bincount(this, overlap * fluxes[other], len(x))
        model = scipy.fft.rfft2(scatter(snr.shape, x, y, fluxes, snr.dtype)) * self._spectrum
        residual = snr - scipy.fft.irfft2(model, snr.shape)
        inner = residual[_RIM:-_RIM, _RIM:-_RIM]
        zero_level = float(inner.mean(dtype=float))
        residual -= zero_level
        # Anything higher is a companion, which the search would have fitted too.
        variance = float(np.minimum(inner**2, CLEANING_SNR**2).mean(dtype=float))
        faint = self._peaks(residual, threshold)
        merged = near(faint[0], faint[1], x, y, _BEAM, CLOSEST_PAIR)[0]
        bright = [*self._stepped(residual, x, y, heights), fluxes - zero_level]
        peaks = np.hstack([bright, np.delete(faint, merged, axis=1)])
        return peaks[:, peaks[2] > threshold], faint[:, faint[2] > CLEANING_SNR], variance

    def _peaks(self, snr: Floats, threshold: float) -> Floats:
        """The peaks above the threshold, as [(x, y, height), peak]."""
        peaks = np.array(find_peaks(snr, threshold))
        x, y, heights = peaks[:, _is_inside(peaks[0], peaks[1], _UNFITTED_RIM)]
        # The parabola of `find_peaks` biases a peak towards its cell's centre. The mock's galaxies
        # lie on those centres, so that would make the errors too small.
        for _ in range(_REFINEMENTS):
            x, y = self._stepped(snr, x, y, heights)
        return np.array([x, y, heights])

    def _stepped(self, snr: Floats, x: Floats, y: Floats, heights: Floats) -> tuple[Floats, Floats]:
        """Points of these heights after one Gauss–Newton step, of at most half a cell."""
        gradient = derivatives(snr, x, y, 1)[:, [0, 1], [1, 0]]
        dx, dy = np.clip(self._inverse_curvature @ gradient.T / heights, -0.5, 0.5)
        return x + dx, y + dy


def _is_inside(x: Floats, y: Floats, rim: int) -> Mask:
    return (np.minimum(x, y) >= rim) & (np.maximum(x, y) < _SIDE - rim)


def _to_counterpart(brightest: Floats, x: Floats, y: Floats) -> Floats:
    """Each peak's distance in FWHM from the brightest galaxy near it, or NaN if there is none.

    `brightest` is the flux of the brightest galaxy in each cell.
    """
    reach = math.ceil(_COUNTERPART * _CELLS_PER_FWHM)
    dx, dy = (each.ravel() for each in np.broadcast_arrays(*offsets(reach)))
    columns = np.rint(x).astype(int)[:, None] + dx
    rows = np.rint(y).astype(int)[:, None] + dy
    distance = np.hypot(columns - x[:, None], rows - y[:, None]) / _CELLS_PER_FWHM
    flux = brightest[rows, columns] * (distance < _COUNTERPART)
    chosen = distance[np.arange(len(x)), flux.argmax(axis=1)]
    return np.where(flux.any(axis=1), chosen, np.nan)
