"""Telling a map's noise from its bright sources, when each is needed to measure the other.

The sources are found while the spectrum is measured, and are then passed on. Later stages refit
them, and add only those that a wider area or truer errors bring to light.
"""

import logging
import math
from collections.abc import Callable

from aztecfilt.detection.sample_fit import SampleFit
from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import BrightSources, Observation, Psd, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.adapter import model_of
from aztecfilt.noise.roughness import Roughness
from aztecfilt.noise.sky_term import SkySurvey, fit_sky
from aztecfilt.noise.spectrum import Spectrum, SpectrumSurvey, trial_psd
from aztecfilt.reduction.uneven_sky import Quiet, add_cirrus, part_of, quietest_window
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_MOST_ROUNDS = 3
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
    if settings.sky == "auto" and not (noise and settings.confusion):
        roughness = Roughness(observation.data, observation, psf.shape)
        if roughness.is_uneven:
            quiet = part_of(observation, roughness.quiet, roughness.side)
            psd = _even(quiet, psf, noise, settings, workspace)[0]
            if found := add_cirrus(Quiet(observation, psf, psd), roughness, workspace):
                return found
    return _even(observation, psf, noise, settings, workspace)


def _even(
    observation: Observation,
    psf: Psf,
    noise: Realizations | None,
    settings: Settings,
    workspace: Workspace,
) -> tuple[Psd, BrightSources | None]:
    """For a sky that is the same everywhere."""
    survey, origin = (
        SpectrumSurvey(observation, psf, settings, workspace),
        "realizations" if noise else "map",
    )

    def search(psd: Psd, known: BrightSources | None) -> SampleFit:
        fit = SampleFit(observation, Filter(model_of(psd, observation), psf), known)
        fit.search()
        return fit

    if noise:
        spectrum = survey.of_realizations(noise)
        if settings.sky == "none" or settings.confusion:
            return survey.with_directions_of_realizations(survey.psd(spectrum, origin), noise), None
        fit = search(trial_psd(spectrum), None)
    else:
        log.debug("no noise realizations: taking the PSD from the map, with its sources removed")
        spectrum, known = survey.of_clipped_map(), None
        # Each spectrum shows more of the sources, whose removal gives a better spectrum.
        for _ in range(_MOST_ROUNDS):
            fit, previous = search(trial_psd(spectrum), known), spectrum
            spectrum, known = survey.of_cleaned_map(fit.evened, fit.disturbed), fit.bright
            if spectrum.change_from(previous) < _SETTLED_SPECTRUM:
                break
    if settings.sky == "auto":
        # Realizations give V², so the deepest band is enough. Without, it takes two or more.
        bands = SkySurvey(observation, psf, 1 if noise else 4, workspace)
        if len(bands) >= (1 if noise else 2):
            spectrum, fit = _with_sky(bands, spectrum, bool(noise), fit, search, observation)
    psd = survey.psd(spectrum, origin)
    if noise:
        return survey.with_directions_of_realizations(psd, noise), fit.bright
    return survey.with_directions_of_map(psd, fit.evened, fit.disturbed), fit.bright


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


def refitted(
    observation: Observation, map_filter: Filter, known: BrightSources | None
) -> BrightSources:
    """The sources and the level under the final filter. It searches only if none were passed on."""
    fit = SampleFit(observation, map_filter, known, quietest_window(map_filter.noise))
    if known:
        fit.settle()
    else:
        fit.search()
    return fit.bright
