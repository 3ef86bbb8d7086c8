"""The rows of a catalog, for the sources of one window."""

import numpy as np

from aztecfilt.catalog.envelopes import has_envelope
from aztecfilt.catalog.flags import Flag, placement_flags, shape_flags
from aztecfilt.catalog.fluxes import Measured, is_uneven, measure
from aztecfilt.catalog.ridges import on_ridge
from aztecfilt.catalog.sizes import sizes
from aztecfilt.detection.halos import without_halos
from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.search import find_sources
from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.detection.wide_scales import WideScales
from aztecfilt.detection.windows import Window
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import Misfit, mean_square
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import FLUX, GAUSSIAN, POINT, POSITION, Sources, normal_blocks
from aztecfilt.model.images import Box, Floats, Mask, Rows
from aztecfilt.model.records import ENTRY
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.runtime.workspace import Workspace

# Sources are fitted down to here whatever the threshold, so a higher one only shortens the list.
_FITTED_SNR = 3.5


def fitted_threshold(settings: Settings) -> float:
    return min(settings.threshold, _FITTED_SNR)


def searched_window(
    calibrated: Calibrated, core: Box, settings: Settings, workspace: Workspace
) -> Window:
    # A bright source outside the coverage cut still rings into it, so it is fitted too.
    lowest = min(settings.min_coverage, TRUSTED_COVERAGE)
    return Window(calibrated, core, lowest, workspace, -1 if settings.negative else 1)


def search(
    window: Window, start: Fit, settings: Settings, envelopes: bool = False
) -> tuple[Fit, Rows]:
    """The window's sources, and an `ENTRY` for each.

    With `envelopes`, those are looked for too. That uses the map's own pixels, which lack any
    source that was injected.
    """
    if not settings.deblend:
        fit, measured = _peaks(start, fitted_threshold(settings))
        return fit, describe(window, fit, measured, judged=False, envelopes=False)
    fit = find_sources(start, fitted_threshold(settings))
    free = Free.all_of(fit.sources)
    covariance = Problem([fit], [free]).covariance([is_uneven(fit)]).of_each(free.numbers)
    sign = -1 if settings.negative else 1
    return fit, describe(window, fit, measure(fit, covariance), envelopes=envelopes, sign=sign)


def describe(
    window: Window,
    fit: Fit,
    measured: Measured,
    judged: bool = True,
    envelopes: bool = True,
    sign: int = 1,
) -> Rows:
    """An `ENTRY` for each source. Their shapes are `judged`, and flagged, only if they were fitted.

    `sign` is the one that the window was made with.
    """
    sources = fit.sources
    grid = window.maps.observation.grid
    entries = np.zeros(len(sources), ENTRY)
    scores = extent_scores(fit)
    entries["x"] = sources.x + window.box.x0
    entries["y"] = sources.y + window.box.y0
    entries["total"] = sources.amplitude
    entries["extent"] = sources.extent
    entries["coverage"] = window.fraction_at(sources)
    entries["flags"] = placement_flags(sources.with_amplitude(measured.point), window)
    if judged:
        entries["flags"] += shape_flags(fit, measured, scores)
        measured = _with_misfit(fit, measured, (entries["flags"] & Flag.NO_MODEL_FITS) > 0)
    if envelopes:
        entries["flags"][has_envelope(window, fit, sign)] += Flag.ENVELOPE
    resolved = (entries["flags"] & Flag.RESOLVED) > 0
    entries["flags"][on_ridge(without_halos(fit)[0], resolved)] += Flag.ON_RIDGE
    matrix = grid.matrix
    distortion = window.maps.observation.distortion
    if distortion:
        matrix = matrix @ distortion.at(entries["x"], entries["y"])
    position = matrix @ measured.covariance[:, POSITION, POSITION] @ matrix.mT
    entries["position_error"] = np.sqrt(np.abs(np.trace(position, axis1=1, axis2=2)) / 2)
    entries["amplitude"] = measured.point
    entries["error"] = measured.point_error
    entries["snr"] = measured.point / measured.point_error
    entries["significance"] = _significance(fit, measured, resolved)
    entries["size"] = sizes(fit, measured, scores, resolved, grid)
    for name in ("amplitude", "error", "total"):
        entries[name] *= window.unit
    for name in ("total", "total_error"):
        entries["size"][name] *= window.unit
    return entries


def _significance(fit: Fit, measured: Measured, resolved: Mask) -> Floats:
    """Each source's S/N as a point, or that of its Gaussian if it is resolved and that is higher.

    The Gaussian's S/N² is first lowered by what noise alone could gain from an extent.
    """
    significance = measured.point / measured.point_error
    if resolved.any():
        own = fit.sources[resolved]
        # Its neighbours and their misfits take the same share as they do of a point's S/N.
        lone_error = fit.scene.error(own.with_extent(0))
        snr = fit.snr[resolved] * lone_error / measured.point_error[resolved]
        snr /= WideScales(fit).noise_factor(own)
        as_point = np.sqrt(np.maximum(snr**2 - EXTENT_CHI2, 0))
        significance[resolved] = np.maximum(significance[resolved], own.sign * as_point)
    return significance


def _with_misfit(fit: Fit, measured: Measured, unfit: Mask) -> Measured:
    """The errors, raised for the misfit of the `unfit` sources, which no model describes.

    That misfit is noise to their own shapes, and to the fluxes of their fainter neighbours.
    """
    sources = fit.sources
    snr = fit.snr
    nearby = Misfit.at(sources, snr, sources[unfit], snr[unfit], fit.scene.beam).variance_in(fit)
    variance = np.maximum(nearby, unfit * mean_square(fit))[:, None, None]
    return Measured(
        measured.covariance * variance, measured.point, measured.point_error * np.sqrt(nearby)
    )


def _peaks(start: Fit, threshold: float) -> tuple[Fit, Measured]:
    """The paper's list: every peak of S/N, each measured as if it stood alone."""
    scene = start.scene
    # A peak's height is only estimated until the map is sampled there.
    peaks = Sources.at(*find_peaks(scene.numerator * scene.gain, 0.95 * threshold))
    amplitude = peaks.gradients(scene.numerator, FLUX)[:, 0]
    amplitude /= bilinear(scene.denominator, peaks.x, peaks.y)
    own = normal_blocks(scene.correlation.centre(scene.mix(peaks), peaks.extent, 2), POINT)
    error = scene.error(peaks)
    covariance = np.zeros((len(peaks), GAUSSIAN, GAUSSIAN))
    scale = np.column_stack([error, error / amplitude, error / amplitude])
    covariance[:, :POINT, :POINT] = np.linalg.inv(own) * scale[:, :, None] * scale[:, None, :]
    return Fit.of(scene, peaks.with_amplitude(amplitude)), Measured(covariance, amplitude, error)
