"""Calibrating a map on its own residual, for noise that no realization holds.

Which peaks are sources depends on the errors, so the two are measured in turn.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.detection.disturbance import around, disturbed_zone
from aztecfilt.detection.measured_noise import MeasuredNoise
from aztecfilt.detection.sample_fit import CLEANING_SNR
from aztecfilt.detection.search import find_bright_sources
from aztecfilt.detection.windows import Window, as_bright, over_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.images import Box, Integers, Plane, Rows
from aztecfilt.model.records import BrightSources, NoisePeaks
from aztecfilt.model.settings import DEEP_COVERAGE, TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.calibration import Calibration
from aztecfilt.reduction.peak_counts import count_peaks
from aztecfilt.reduction.widths import WidthModel
from aztecfilt.runtime.planes import read, scaled

log = logging.getLogger(__name__)

# Gaussian noise passes this S/N once in some millions of beams, so what does is a source.
_HIGHEST_NOISE_PEAK = 5.5


def calibrate_on_residual(calibration: Calibration) -> Calibrated:
    log.debug("calibrating on the map's own S/N, with its sources removed")
    residual = _measure(calibration, None, calibration.filtered.bright)
    widths, verdict = calibration.fit(residual.square, 0)
    residual = _measure(calibration, widths, residual.bright)
    widths, verdict = calibration.fit(residual.square, 0)
    return replace(calibration.result(widths, verdict, residual.peaks), bright=residual.bright)


@dataclass(frozen=True, eq=False)
class _Residual:
    """The `square` of the S/N away from the `bright` sources, and the peaks of its negative."""

    square: Plane
    peaks: NoisePeaks
    bright: BrightSources


def _measure(job: Calibration, widths: WidthModel | None, known: BrightSources | None) -> _Residual:
    model, maps = widths or WidthModel(1.0), replace(job.filtered, bright=known)
    square, coverage = job.workspace.plane(job.shape, np.float32), job.coverage(model)

    def measure_tile(core: Box) -> tuple[Integers, Integers, Rows]:
        window = Window(maps, core, TRUSTED_COVERAGE, job.workspace, coverage=coverage)
        scene, inner, fraction = (
            window.scene,
            window.inner,
            read(job.observation.fraction, window.box),
        )
        deep = scene.searched & (fraction >= DEEP_COVERAGE * fraction.max())
        # Until the widths are measured, the residual's own stands in for them.
        measured = MeasuredNoise(scene, deep)
        judged = measured if not widths or job.eta else lambda fit: fit
        fit = find_bright_sources(judged(window.known()), CLEANING_SNR, judged)
        # Not the scene's S/N, whose noise is raised beside an edge.
        depth = job.filtered.filter.denominator[core.slices]
        gain = np.sqrt(scaled(coverage, core, window.unit**2, depth.dtype))
        snr = fit.residual[inner] * gain / np.where(depth > 0, depth, np.inf)
        variance = model.variance(job.gaps[core.slices], fraction[inner], core) / model.eta
        # A fit takes the noise under it along with the source.
        # Beyond the usual coverage cut, what no model fits is the rim's own noise.
        inland = fit.sources[fraction[fit.sources.pixels] > Settings.min_coverage]
        disturbed = disturbed_zone(replace(measured.without_excess(fit), sources=inland))
        taken = disturbed | around(fit.sources, window.box.shape, scene.beam, 1)
        usable = (coverage[core.slices] > 0) & ~taken[inner]
        square[core.slices] = np.where(usable, snr**2 * variance, np.nan)
        quiet, fitted = (
            fit.residual_snr * ~disturbed,
            np.array([fit.sources.x, fit.sources.y, fit.snr]),
        )
        doubtful = fit.sources.sign * (fit.snr < _HIGHEST_NOISE_PEAK)
        pits, peaks = (
            count_peaks(sign * quiet, fraction, inner, fitted[:, doubtful == sign])
            for sign in (-1, 1)
        )
        return pits, peaks, window.own_rows(fit.sources)

    # The masks around the sources need half as much memory again as the search does.
    pits, peaks, parts = zip(
        *over_windows(measure_tile, maps.filter, job.workspace, 1.5), strict=True
    )
    counted = NoisePeaks(np.sum(pits, axis=0), 1, np.sum(peaks, axis=0))
    return _Residual(square, counted, as_bright(parts, maps))
