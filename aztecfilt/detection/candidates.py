"""The peaks of a residual that are worth fitting as new sources."""

import numpy as np

from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.fitting.correlation import LONGEST_RANGE
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import Misfit
from aztecfilt.fitting.neighbours import marked, near, pairs, within
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.fitting.weighted_blocks import point_blocks
from aztecfilt.model.images import Floats
from aztecfilt.numerics.peaks import find_peaks

# A peak is tried from a little under the threshold, since its neighbours' fits hold a part of it.
ADMISSION = 0.92  # times the threshold
# Within this many FWHM, one source's fit changes another's. They are added or dropped in turn.
COUPLED = 2.0
# Negative sources are never listed, so they are fitted only where their rings could matter.
NEGATIVE_SNR = 4.5


def least_snr(sources: Sources, threshold: float) -> Floats:
    """The S/N that each source needs, which depends on its sign."""
    return np.where(sources.amplitude > 0, threshold, max(threshold, NEGATIVE_SNR))


class Candidates:
    """Proposes new sources, and remembers the places that it has proposed.

    A place is tried again only if its peak has become more significant since the last try.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        # The places that have been proposed, each with its significance for an amplitude.
        self._tried = Sources.none()

    def in_residual(self, fit: Fit, unsettled: Sources) -> Sources:
        """The peaks to try now, as points.

        Those beside an `unsettled` source wait, since they may be only the error of its fit.
        """
        scene = fit.scene
        beam = fit.scene.beam
        snr = fit.residual_snr
        peaks = Sources.at(*find_peaks(snr, ADMISSION * self._threshold))
        peaks += -Sources.at(*find_peaks(-snr, ADMISSION * max(self._threshold, NEGATIVE_SNR)))
        crowded = near(peaks.x, peaks.y, fit.sources.x, fit.sources.y, beam, CLOSEST_PAIR / 2)[0]
        waiting = within(peaks, unsettled, beam, COUPLED)[0]
        peaks = peaks[~marked(len(peaks), np.append(crowded, waiting))]
        # The heights are sampled exactly, since a fit does not correct an error in its tolerance.
        unit = scene.depth(peaks) * scene.noise_at(peaks)
        peaks = peaks.with_amplitude(peaks.gradients(fit.residual, FLUX)[:, 0] / unit)
        # At a gap, the scene's D may be far under the true one.
        at_gap = scene.is_at_gap(peaks)
        peaks.amplitude[at_gap] /= np.maximum(point_blocks(scene, peaks[at_gap])[:, 0, 0], 1)
        height = np.abs(peaks.amplitude)
        points = peaks.with_amplitude(peaks.amplitude * scene.error(peaks))

        # Beside a bright source, a peak must also stand above what that source's model may miss.
        misfit = Misfit.at(peaks, height, fit.sources, fit.snr, beam)
        significance = height / np.sqrt(misfit.variance_in(fit, (points,)))
        passed = significance > ADMISSION * least_snr(peaks, self._threshold)
        peak, earlier, _ = near(peaks.x, peaks.y, self._tried.x, self._tried.y, beam, CLOSEST_PAIR)
        passed[peak[ADMISSION * significance[peak] < self._tried.amplitude[earlier]]] = False

        # A peak waits for a higher one whose ring it may be. Until that one's shape is fitted, its
        # ring may be twice a point's.
        lower, higher, distance = pairs(peaks.x, peaks.y, beam, LONGEST_RANGE)
        ring = 2 * scene.correlation.envelope(distance) * height[higher]
        waits = ((distance < COUPLED) | (ring > height[lower] / 2)) & passed[higher]
        passed[lower[waits & (height[higher] > height[lower])]] = False
        self._tried += peaks.with_amplitude(significance)[passed]
        return points[passed]
