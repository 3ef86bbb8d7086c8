"""Finding wide sources, which can be significant and yet show no peak in the S/N of a point."""

import math

import numpy as np
from scipy import ndimage

from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.fitting.correlation import LEAST_PASSED
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import Misfit
from aztecfilt.fitting.neighbours import marked, near, source_pairs, sums_by, within
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.cells import cell_sums
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.numerics.robust import robust_width

# The FWHM, in beams, of the round Gaussians that are tried. With a point, they come within a tenth
# of the S/N of any round source that can be fitted.
_WIDTHS = (3.0, 6.0)
# Candidates of two widths within this many of their FWHM are one source.
_SAME_SOURCE = 1.0
# On these scales, the ring that the filter gives a point may have this share of its S/N.
_HIGHEST_RING = 0.5


class WideScales:
    """A fit's residual, smoothed to each width and divided by its own median deviation there.

    The largest scales are where a spectrum is least well known, so their noise is measured afresh.
    `some_wait` says whether a candidate was held back until a much higher peak has been fitted.
    """

    def __init__(self, fit: Fit) -> None:
        self.some_wait = False
        self._fit = fit
        scene = fit.scene
        side = max(1, round(scene.beam.fwhm))
        self._side = side  # The residual is summed in square cells of this many pixels a side.
        # A wide source raises the local noise that is measured around it, so that is left aside.
        cells = cell_sums(fit.residual_snr * scene.local_excess, side)
        is_full = cell_sums(scene.searched, side) == side**2
        self._smoothed = []
        self._deviations = []
        for width in _WIDTHS:
            sigma = width * scene.beam.fwhm / FWHM_PER_SIGMA / side
            smoothed = ndimage.gaussian_filter(cells, sigma, mode="constant", truncate=3) / side**2
            self._smoothed.append(smoothed)
            self._deviations.append(robust_width(smoothed[is_full]))

    def _round(self, x: Floats, y: Floats, width: float) -> Sources:
        variance = (width * self._fit.scene.beam.fwhm / FWHM_PER_SIGMA) ** 2
        return Sources.at(x, y, 1.0, variance * np.array([1.0, 0, 1]))

    def _passed(self, sources: Sources) -> Floats:
        """Each source's χ² over that of a point of the same flux."""
        scene = self._fit.scene
        return scene.correlation.centre(scene.mix(sources), 2 * sources.extent)[:, 0].clip(1e-30)

    def noise_factor(self, sources: Sources) -> Floats:
        """The measured noise on each source's own scale over the predicted, and at least 1."""
        factors = [np.ones(len(sources))]
        for width, deviation in zip(_WIDTHS, self._deviations, strict=True):
            predicted = np.sqrt(self._passed(self._round(sources.x, sources.y, width)))
            factors.append(np.maximum(deviation / predicted, 1))
        own = np.sqrt(sources.widths(self._fit.scene.beam) ** 2 - 1)
        rows = zip(own, np.transpose(factors), strict=True)
        return np.array([np.interp(width, (0, *_WIDTHS), row) for width, row in rows])

    def candidates(self, threshold: float, negative_threshold: float) -> Sources:
        """The Gaussians that would pass the test of a point at these S/N, and that of an extent."""
        found = Sources.none()
        heights = np.empty(0)
        for sign, least in ((1, threshold), (-1, negative_threshold)):
            for number in range(len(_WIDTHS)):
                sources, snr = self._peaks(number, sign, least)
                found += sources
                heights = np.append(heights, snr)
        this, other, _ = source_pairs(found, self._fit.scene.beam, _SAME_SOURCE)
        waits = self._may_be_rings(found, heights)
        self.some_wait = bool(waits.any())
        return found[~waits & ~marked(len(found), this[heights[this] < heights[other]])]

    def _may_be_rings(self, sources: Sources, heights: Floats) -> Mask:
        """Which candidates may be only the ring of a higher peak within the filter's reach."""
        if not len(sources):
            return np.zeros(0, bool)
        scene = self._fit.scene
        snr = np.abs(self._fit.residual_snr * scene.local_excess)
        x, y, peaks = find_peaks(snr, heights.min() / _HIGHEST_RING)
        reach = scene.filter.kernels.margin / scene.beam.fwhm
        source, peak, _ = near(sources.x, sources.y, x, y, scene.beam, reach)
        return marked(len(sources), source[_HIGHEST_RING * peaks[peak] > heights[source]])

    def _peaks(self, number: int, sign: int, threshold: float) -> tuple[Sources, Floats]:
        """The significant peaks of one sign at the width `_WIDTHS[number]`, and their S/N."""
        fit = self._fit
        scene = self._fit.scene
        width = _WIDTHS[number]
        deviation = self._deviations[number]
        least = math.sqrt(threshold**2 + EXTENT_CHI2)
        if not deviation:
            return Sources.none(), np.empty(0)
        column, row, height = find_peaks(sign * self._smoothed[number], least * deviation)
        x, y = np.array([column, row]) * self._side + (self._side - 1) / 2
        sources = self._round(x, y, width)
        usable = scene.allows(x, y)
        usable[usable] = ~scene.is_at_gap(sources[usable])
        sources = sources[usable]
        height = height[usable]
        if not len(sources):
            return sources, height
        passed = self._passed(sources)
        snr = height / np.maximum(deviation, np.sqrt(passed))
        # What the filter hardly passes is the sky that it is there to reject.
        is_significant = passed * (1 + width**2) > LEAST_PASSED
        misfit = Misfit.at(sources, np.zeros(len(sources)), fit.sources, fit.snr, scene.beam)
        is_significant &= snr**2 > least**2 * (1 + misfit.most)
        is_significant &= snr**2 - least**2 > self._gain_of_points(sources, sign, threshold)
        excess = np.broadcast_to(scene.local_excess, scene.noise.shape)[sources.pixels]
        amplitude = sign * height / passed * scene.error(sources) / excess
        return sources.with_amplitude(amplitude)[is_significant], snr[is_significant]

    def _gain_of_points(self, sources: Sources, sign: int, threshold: float) -> Floats:
        """The net χ² that the point-like peaks under each candidate would remove.

        A candidate must do better, since a group of points is not one source.
        """
        scene = self._fit.scene
        snr = sign * self._fit.residual_snr * scene.local_excess
        peaks = Sources.at(*find_peaks(snr, threshold))
        peak, source, _ = within(peaks, sources, scene.beam, 1.0)
        return sums_by(source, peaks.amplitude[peak] ** 2 - threshold**2, len(sources))
