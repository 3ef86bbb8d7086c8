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
from aztecfilt.fitting.sources import FLUX, POINT, POSITION, Sources, normal_blocks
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

    `envelopes` are sought in the map's own pixels, which lack any source that was injected.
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
    """An `ENTRY` for each source. Only shapes that were fitted are `judged`.

    `sign` is the one that the window was made with.
    """
    sources, grid = fit.sources, window.maps.observation.grid
    entries, scores = np.zeros(len(sources), ENTRY), extent_scores(fit)
    entries["x"], entries["y"] = sources.x + window.box.x0, sources.y + window.box.y0
    entries["total"], entries["extent"] = sources.amplitude, sources.extent
    entries["coverage"] = window.fraction_at(sources)
    entries["flags"] = placement_flags(sources.with_amplitude(measured.point), window)
    if judged:
        entries["flags"] += shape_flags(fit, measured, scores)
        measured = _with_misfit(fit, measured, entries["flags"] & Flag.NO_MODEL_FITS > 0)
    if envelopes:
        entries["flags"] += Flag.ENVELOPE * has_envelope(window, fit, sign)
    resolved = entries["flags"] & Flag.RESOLVED > 0
    entries["flags"] += Flag.ON_RIDGE * on_ridge(without_halos(fit)[0], resolved)
    matrix, distortion = grid.matrix, window.maps.observation.distortion
    if distortion:
        matrix = matrix @ distortion.at(entries["x"], entries["y"])
    position = matrix @ measured.covariance[:, POSITION, POSITION] @ matrix.mT
    entries["position_error"] = np.sqrt(np.abs(np.trace(position, axis1=1, axis2=2)) / 2)
    entries["amplitude"], entries["error"] = measured.point, measured.point_error
    entries["snr"] = measured.point / measured.point_error
    entries["significance"] = _significance(fit, measured, resolved)
    entries["size"] = sizes(fit, measured, scores, resolved, grid)
    for rows, names in (
        (entries, ("amplitude", "error", "total")),
        (entries["size"], ("total", "total_error")),
    ):
        for name in names:
            rows[name] *= window.unit
    return entries


def _significance(fit: Fit, measured: Measured, resolved: Mask) -> Floats:
    """A resolved source has the χ² of its own model, less what chance gains from an extent."""
    significance = measured.point / measured.point_error
    if resolved.any():
        own = fit.sources[resolved]
        # Its neighbours and their misfits take the same share as they do of a point's S/N.
        snr = (
            fit.snr[resolved] * fit.scene.error(own.with_extent(0)) / measured.point_error[resolved]
        )
        snr /= WideScales(fit).noise_factor(own)
        as_point = np.sqrt(np.maximum(snr**2 - EXTENT_CHI2, 0))
        significance[resolved] = np.maximum(significance[resolved], own.sign * as_point)
    return significance


def _with_misfit(fit: Fit, measured: Measured, unfit: Mask) -> Measured:
    """What the `unfit` sources leave is noise to their own shapes, and to fainter neighbours."""
    sources, snr = fit.sources, fit.snr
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
    error, covariance = scene.error(peaks), np.zeros((len(peaks), 6, 6))
    scale = np.column_stack([error, error / amplitude, error / amplitude])
    covariance[:, :POINT, :POINT] = np.linalg.inv(own) * scale[:, :, None] * scale[:, None, :]
    return Fit.of(scene, peaks.with_amplitude(amplitude)), Measured(covariance, amplitude, error)
