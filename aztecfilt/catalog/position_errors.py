"""The errors of positions on a confused sky.

The fit's errors are those of one source under Gaussian noise. But a faint entry of a confused map
is often two or three galaxies, and lies between them. That *shift* is read off a mock sky which
has as many peaks as the map has entries, and is added to the fit's error.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from aztecfilt.catalog.blended_sky import COUNTED_SNR, SEARCHED_AREA, BlendedSky, Counts
from aztecfilt.catalog.crowding import SPARSE
from aztecfilt.catalog.entries import fitted_threshold
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.geometry import FWHM_PER_SIGMA, GAUSSIAN_AREA
from aztecfilt.model.images import Floats, Rows
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.runtime.planes import strips

log = logging.getLogger(__name__)

MATCHED_SHARE = 0.95  # This share of the true positions lies within the match radius.
GAUSSIAN_RADIUS = math.sqrt(chdtri(2, 1 - MATCHED_SHARE))  # that radius, in errors per axis
# A map is confused if faint galaxies give this share of a flux's variance, or a tenth of its error.
_CONFUSED_SHARE = 0.2
_FEWEST_ENTRIES = 5  # This many give a density to within half.
# The counts are measured on this percentage of the entries, those of least error. The rest lie on
# the rim, whose noise hides the counts.
_EVEN_PERCENTILE = 75
_SLOPE_SNR = 15.0  # Heights are censored here, since they say nothing of the faint slope.
_FLATTEST = 0.3  # A flatter slope of N(>S) has hardly any faint galaxies.
_STEEPEST = 8.0  # A steeper one is that of the noise's own peaks.
_MATCHING_ROUNDS = 4  # After these, the mock's numbers match within their Poisson errors.
_PATCHES = (
    4  # This many patches of mock sky have thousands of peaks, and a few hundred bright ones.
)
# The peaks are cut into groups at these shares of their number, from the highest. Most are faint.
_GROUPS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2])


@dataclass(frozen=True, eq=False)
class BlendShift:
    """What blending adds in quadrature at each of the rising `amplitudes`, in arcsec.

    `added` is [(to the error per axis, to the match radius), amplitude].
    """

    amplitudes: Floats
    added: Floats

    def at(self, amplitude: Floats) -> Floats:
        """What is added at these amplitudes, as [(error, radius), entry].

        Above the table it falls as 1/flux, like the fit's error.
        """
        amplitude = np.maximum(amplitude, self.amplitudes[0])
        scaled = self.added * self.amplitudes
        return np.array([np.interp(amplitude, self.amplitudes, row) for row in scaled]) / amplitude


NO_SHIFT = BlendShift(np.ones(1), np.zeros((2, 1)))


def with_shift(fit_error: Floats, added: Floats) -> tuple[Floats, Floats]:
    """The error per axis and the match radius, given what `BlendShift.at` adds."""
    return np.hypot(fit_error, added[0]), np.hypot(GAUSSIAN_RADIUS * fit_error, added[1])


def blend_shift(calibrated: Calibrated, fitted: Rows) -> BlendShift:
    """The shift for a map with these `fitted` entries, or `NO_SHIFT` if it is not confused."""
    map_filter = calibrated.filter
    fitted = fitted[(fitted["amplitude"] > 0) & (fitted["coverage"] >= TRUSTED_COVERAGE)]
    if len(fitted) < _FEWEST_ENTRIES or not _may_be_confused(calibrated):
        return NO_SHIFT
    heights, error, area = _evenly_deep(calibrated, fitted)
    heights = heights[heights > COUNTED_SNR]
    if len(heights) < max(_FEWEST_ENTRIES, area / GAUSSIAN_AREA / SPARSE):
        return NO_SHIFT
    sky = BlendedSky.seen_through(map_filter.kernels, _greatest_sky_share(calibrated))
    if not (counts := matching_counts(sky, heights, area)):
        return NO_SHIFT
    log.debug("faint galaxies give %.0f%% of a flux's variance", 100 * sky.faint_share(counts))
    shift = shift_in(sky, counts)
    matrix = map_filter.grid.matrix
    beam = matrix @ map_filter.psf.shape.covariance @ matrix.T
    fwhm = FWHM_PER_SIGMA * math.sqrt(np.trace(beam) / 2)
    return BlendShift(shift.amplitudes * error, shift.added * fwhm)


def _greatest_sky_share(calibrated: Calibrated) -> float:
    """The most that the sky can give of a flux's variance, which is all that is not white."""
    return 1 - calibrated.filter.noise.white_share(calibrated.filter.psf)


def _may_be_confused(calibrated: Calibrated) -> bool:
    """Whether the noise model has room for faint galaxies, and has not ruled them out."""
    if not calibrated.filter.noise.holds_faint_sources:
        return False
    if calibrated.sky_share is not None and calibrated.sky_share < _CONFUSED_SHARE:
        return False
    return _greatest_sky_share(calibrated) >= _CONFUSED_SHARE


def _evenly_deep(calibrated: Calibrated, fitted: Rows) -> tuple[Floats, float, float]:
    """The entries' S/N, their usual error and the area in FWHM², without the map's shallow parts.

    These S/N are those of peaks, so neighbours do not lower them.
    """
    shape = calibrated.coverage.shape
    rows = np.rint(fitted["y"]).astype(int).clip(0, shape[0] - 1)
    columns = np.rint(fitted["x"]).astype(int).clip(0, shape[1] - 1)
    weight = np.zeros(len(fitted))
    for box in strips(shape):
        inside = (rows >= box.y0) & (rows < box.y1)
        weight[inside] = calibrated.coverage[box.slices][rows[inside] - box.y0, columns[inside]]
    least = np.percentile(weight, 100 - _EVEN_PERCENTILE)
    deep = weight >= least
    pixels = 0
    for box in strips(shape):
        is_searched = calibrated.observation.fraction[box.slices] >= TRUSTED_COVERAGE
        pixels += int(np.count_nonzero(is_searched & (calibrated.coverage[box.slices] >= least)))
    return (
        fitted["amplitude"][deep] * np.sqrt(weight[deep]),
        float(np.median(weight[deep]) ** -0.5),
        pixels / calibrated.filter.psf.shape.fwhm**2,
    )


def matching_counts(sky: BlendedSky, heights: Floats, area: float) -> Counts | None:
    """The counts whose mock has peaks like these `heights` in `area` FWHM², or None if unconfused.

    The peaks' own counts are the start. Blends and noise have raised them, so each round corrects
    the galaxies' density and slope by how far the mock's peaks are from these.
    """
    density = len(heights) / area
    slope = _slope(heights)
    counts = sky.allowed(density, slope)
    for seed in range(_MATCHING_ROUNDS):
        if sky.faint_share(counts) < _CONFUSED_SHARE:
            return None
        patch = sky.patch(counts, seed, COUNTED_SNR)
        peaks = patch.heights
        counts = sky.allowed(
            counts.density * density * SEARCHED_AREA / max(len(peaks), 1),
            float(np.clip(counts.slope * slope / _slope(peaks), _FLATTEST, _STEEPEST)),
            patch.absorbed,
        )
    return counts if sky.faint_share(counts) >= _CONFUSED_SHARE else None


def _slope(heights: Floats) -> float:
    """The likeliest slope of a power law N(>S), with the heights over `_SLOPE_SNR` censored."""
    total = np.log(np.minimum(heights, _SLOPE_SNR) / COUNTED_SNR).sum()
    slope = np.count_nonzero(heights < _SLOPE_SNR) / total if total else _STEEPEST
    return float(np.clip(slope, _FLATTEST, _STEEPEST))


def shift_in(sky: BlendedSky, counts: Counts) -> BlendShift:
    """The shift that the mock shows, with fluxes in errors and lengths in FWHM."""
    threshold = fitted_threshold(Settings())
    patches = (sky.patch(counts, seed, threshold) for seed in range(_PATCHES))
    peaks = np.hstack([[patch.heights, patch.distances] for patch in patches])
    peaks = peaks[:, np.isfinite(peaks[1])]
    peaks = peaks[:, np.argsort(-peaks[0], kind="stable")]
    table = []
    groups = np.split(peaks, (_GROUPS * peaks.shape[1]).astype(int), axis=1)
    for heights, distance in reversed(groups):
        in_errors = distance * heights / sky.formal_error
        variance = np.mean(in_errors**2) / 2
        radius = np.quantile(in_errors, MATCHED_SHARE)
        added = np.sqrt(np.maximum([variance - 1, radius**2 - GAUSSIAN_RADIUS**2], 0))
        height = np.median(heights)
        table.append([height, *(added * sky.formal_error / height)])
    columns = np.transpose(table)
    return BlendShift(columns[0], columns[1:])
