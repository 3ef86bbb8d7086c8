"""A filtered map without its bright sources: the only sample of noise that holds the sky's too."""

import math
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.detection.disturbance import disturbed_zone, fitted_zone
from aztecfilt.detection.measured_noise import MeasuredNoise
from aztecfilt.detection.seams import WindowRows
from aztecfilt.detection.search import find_bright_sources
from aztecfilt.detection.windows import Window, as_bright, over_windows
from aztecfilt.filtering.filtered_maps import Filtered
from aztecfilt.model.images import Box, Integers, Plane
from aztecfilt.model.records import BrightSources, NoisePeaks, Observation
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.bright_fit import CLEANING_SNR
from aztecfilt.reduction.mean_square import variance_unit
from aztecfilt.reduction.peak_counts import SNR_EDGES, count_peaks
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

# Gaussian noise passes this S/N once in some millions of beams, so what does is a source.
_HIGHEST_NOISE_PEAK = 5.5
# The masks around the sources need half as much memory again as the search does.
_MEMORY_LOAD = 1.5


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """`signal` is the filtered map less the `bright` sources, and 0 where they leave a misfit.

    `square` is the square of its uncalibrated S/N. It is NaN at a misfit, and under the sources.
    """

    signal: Plane
    square: Plane
    bright: BrightSources

    def peaks(self, coverage: Plane, observation: Observation, workspace: Workspace) -> NoisePeaks:
        """The counts of its troughs and its peaks, where `coverage` is the true 1/variance.

        Faint sources add to the peaks, so the troughs stand for the peaks of pure noise.
        """
        bright = self.bright
        shape = self.signal.shape

        def in_tile(core: Box) -> list[Integers]:
            box = core.grown(1).clipped(shape)
            gain = np.sqrt(coverage[box.slices])
            x, y = bright.x - box.x0, bright.y - box.y0
            column, row = np.rint([x, y]).astype(int)
            here = (column >= 0) & (column < box.shape[1]) & (row >= 0) & (row < box.shape[0])
            here &= ~bright.extent.any(axis=1)
            height = bright.amplitude[here] * gain[row[here], column[here]]
            counts = []
            for sign in (-1, 1):
                # These were subtracted, but may be only noise.
                doubtful = (sign * height > SNR_EDGES[0]) & (sign * height < _HIGHEST_NOISE_PEAK)
                taken_out = np.array([x[here], y[here], sign * height])[:, doubtful]
                snr = sign * self.signal[box.slices] * gain
                counts.append(
                    count_peaks(snr, observation.fraction[box.slices], core.within(box), taken_out)
                )
            return counts

        troughs, peaks = np.sum(
            workspace.over_tiles(in_tile, shape, 1, within=observation.sector.own_core), axis=0
        )
        return NoisePeaks(troughs, 1, peaks)


def residual_noise(filtered: Filtered, coverage: Plane, workspace: Workspace) -> ResidualNoise:
    """Find and subtract the bright sources of the whole filtered map.

    `coverage` is the predicted 1/variance, including what the gaps add. The search starts from the
    sources that were found while the noise was fitted. Others show only under the exact D, or lie
    outside the part of the map that was searched then.
    """
    observation = filtered.observation
    shape = filtered.signal.shape
    signal = workspace.plane(shape, filtered.signal.dtype)
    square = workspace.plane(shape, np.float32)

    def measure_tile(core: Box) -> WindowRows:
        window = Window(filtered, core, TRUSTED_COVERAGE, workspace, coverage=coverage)
        scene = window.scene
        inner = window.inner
        fraction = read(observation.fraction, window.box)
        measured = MeasuredNoise(scene, fraction)
        fit = find_bright_sources(window.known(), CLEANING_SNR, measured)
        # Beyond the usual coverage cut, what no model fits is the rim's own noise.
        well_covered = fit.sources[fraction[fit.sources.pixels] > Settings.min_coverage]
        disturbed = disturbed_zone(
            replace(fit.without_local_excess(), sources=well_covered, stalled=None)
        )[inner]
        denominator = filtered.filter.denominator[core.slices]
        flux = (
            fit.residual[inner]
            / np.where(denominator > 0, denominator, np.inf).astype(float)
            * window.unit
        )
        signal[core.slices] = flux * (scene.searched[inner] & ~disturbed)
        excluded = disturbed | fitted_zone(fit)[inner]
        snr = flux * np.sqrt(filtered.coverage[core.slices]) / math.sqrt(variance_unit(filtered))
        square[core.slices] = np.where((denominator > 0) & ~excluded, snr**2, np.nan)
        return window.own_rows(fit.sources)

    parts = over_windows(measure_tile, filtered.filter, workspace, _MEMORY_LOAD)
    return ResidualNoise(signal, square, as_bright(parts, filtered))
