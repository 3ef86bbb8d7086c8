"""Telling a map's noise from its bright sources, when each is needed to measure the other.

The sources are found while the spectrum is measured, and are then passed on. Later stages refit
them, and add only those that a wider area or truer errors bring to light.
"""

import functools
import logging
import math
from collections.abc import Callable

import numpy as np

from aztecfilt.model.images import Box, Integers, Plane, Realizations
from aztecfilt.model.records import (
    BrightSources,
    Calibrated,
    FilterModel,
    NoisePeaks,
    Observation,
    Psd,
    Psf,
)
from aztecfilt.model.settings import DEEP_COVERAGE, TRUSTED_COVERAGE, Settings
from aztecfilt.noise.calibration import Calibration
from aztecfilt.noise.peak_counts import count_peaks
from aztecfilt.noise.sky_term import SkySurvey, fit_sky
from aztecfilt.noise.spectrum import Spectrum, SpectrumSurvey, trial_psd
from aztecfilt.noise.widths import WidthModel
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources.bright import (
    CLEANING_SNR,
    SampleFit,
    around,
    disturbed_zone,
    in_scene,
    with_unit_width,
)
from aztecfilt.sources.components import Sources
from aztecfilt.sources.growth import grow
from aztecfilt.sources.scene import scene_box, scene_margin, scene_of

log = logging.getLogger(__name__)

_MOST_ROUNDS = 3
# Gaussian noise passes this S/N once in some millions of beams, so what does is a source.
_HIGHEST_NOISE_PEAK = 5.5
_WRONG_SCALE = 1.2  # of the realizations' rms
_SETTLED_SPECTRUM = 0.1  # Its rms change from one round to the next.


def separate(
    observation: Observation,
    psf: Psf,
    noise: Realizations | None,
    settings: Settings,
    workspace: Workspace,
) -> tuple[Psd, BrightSources | None]:
    """The noise's spectra, and the bright sources if they had to be found to measure those."""
    survey, origin = (
        SpectrumSurvey(observation, psf, settings, workspace),
        "realizations" if noise else "map",
    )

    def search(psd: Psd, known: BrightSources | None) -> SampleFit:
        fit = SampleFit(FilterModel(observation, psf, psd, "optimal"), known)
        fit.search()
        return fit

    if noise:
        spectrum = survey.of_realizations(noise)
        if settings.sky == "none" or settings.confusion:
            return survey.psd(spectrum, origin), None
        fit = search(trial_psd(spectrum), None)
    else:
        log.debug("no noise realizations: taking the PSD from the map, with its sources removed")
        spectrum, known = survey.of_clipped_map(), None
        # Each spectrum shows more of the sources, whose removal gives a better spectrum.
        for _ in range(_MOST_ROUNDS):
            fit, previous = search(trial_psd(spectrum), known), spectrum
            spectrum, known = survey.of_cleaned_map(fit.cleaned, fit.disturbed), fit.bright
            if spectrum.change_from(previous) < _SETTLED_SPECTRUM:
                break
    if settings.sky == "auto":
        # Realizations give V², so the deepest band is enough. Without, it takes two or more.
        bands = SkySurvey(observation, psf, 1 if noise else 4, workspace)
        if len(bands) >= (1 if noise else 2):
            spectrum, fit = _with_sky(bands, spectrum, bool(noise), fit, search, observation)
    return survey.psd(spectrum, origin), fit.bright


def _with_sky(
    survey: SkySurvey,
    single: Spectrum,
    from_realizations: bool,
    fit: SampleFit,
    search: Callable[[Psd, BrightSources | None], SampleFit],
    observation: Observation,
) -> tuple[Spectrum, SampleFit]:
    """A filter that knows of the sky finds sources that the first one missed, so it goes again."""
    spectrum = single
    for rounds_left in range(_MOST_ROUNDS - 1, -1, -1):
        bands, previous = survey.bands(fit.cleaned, fit.disturbed), spectrum
        spectrum, scale = fit_sky(bands, single, from_realizations, observation.grid)
        settled = previous.sky is not None and spectrum.change_from(previous) < _SETTLED_SPECTRUM
        if spectrum.sky is None or settled or not rounds_left:
            break
        fit = search(trial_psd(spectrum), fit.bright)
    if from_realizations and abs(math.log(scale)) > 2 * math.log(_WRONG_SCALE):
        log.warning(
            "%s is %.2f times as noisy as its realizations, even from pixel to pixel, so they are "
            "another map's or wrongly scaled; a jackknife is half the difference of two halves",
            observation.name,
            math.sqrt(scale),
        )
    return spectrum, fit


def refitted(model: FilterModel, known: BrightSources | None) -> BrightSources:
    """The sources and the level under the final filter. It searches only if none were passed on."""
    fit = SampleFit(model, known)
    if known:
        fit.settle()
    else:
        fit.search()
    return fit.bright


def calibrate_on_residual(calibration: Calibration) -> Calibrated:
    """For noise that no realization holds. Which peaks are sources depends on the errors."""
    log.debug("calibrating on the map's own S/N, with its sources removed")
    residual = _Residual(calibration)
    square, peaks = residual.measure(None)
    widths, verdict = calibration.fit(square, 0)
    for _ in range(2 if widths.rescaled else 1):
        square, peaks = residual.measure(widths)
        widths, verdict = calibration.fit(square, 0)
    return calibration.result(widths, verdict, peaks)


class _Residual:
    """The S/N of the whole map without its bright sources, which it keeps from pass to pass."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._sources: dict[Box, Sources] = {}

    def measure(self, widths: WidthModel | None) -> tuple[Plane, NoisePeaks]:
        """The square of the S/N away from sources, and the peaks of its negative."""
        job, model = self._calibration, widths or WidthModel(1.0)
        square = job.workspace.plane(job.shape, np.float32)
        coverage = job.coverage(model)

        def measure_tile(core: Box) -> list[Integers]:
            box = scene_box(core, job.shape, job.kernels)
            inner, fraction = core.within(box), read(job.observation.fraction, box)
            scene = scene_of(job.filtered, coverage, box, TRUSTED_COVERAGE)
            deep = scene.searched & (fraction >= DEEP_COVERAGE * fraction.max())
            # Until the widths are measured, the residual's own stands in for them.
            adjust = functools.partial(with_unit_width, where=deep)
            judged = adjust if not widths or job.eta else lambda state: state
            if (known := self._sources.get(core)) is None:
                known = in_scene(job.filtered.bright, job.filtered.model, box, scene)
            found = grow(scene, CLEANING_SNR, known, judged)
            self._sources[core] = found.sources
            snr = found.residual_everywhere[inner] * (found.scene.noise / scene.noise)[inner]
            variance = model.variance(job.gaps[core.slices], fraction[inner], core) / model.eta
            # A fit takes the noise under it along with the source.
            disturbed = disturbed_zone(found)
            taken = disturbed | around(found.sources, box.shape, job.kernels.beam, 1)
            usable = (coverage[core.slices] > 0) & ~taken[inner]
            square[core.slices] = np.where(usable, snr**2 * variance, np.nan)
            quiet = found.residual_snr * ~disturbed
            fitted = np.array([found.sources.x, found.sources.y, found.scene.snr(found.sources)])
            doubtful = found.sources.sign * (fitted[2] < _HIGHEST_NOISE_PEAK)
            return [
                count_peaks(sign * quiet, fraction, inner, fitted[:, doubtful == sign])
                for sign in (-1, 1)
            ]

        # The masks around the sources need half as much memory again as the search does.
        load, margin = 1.5 * job.kernels.memory_load, scene_margin(job.kernels)
        pits, peaks = np.sum(
            job.workspace.over_tiles(measure_tile, job.shape, margin, load), axis=0
        )
        return square, NoisePeaks(pits, 1, peaks)
