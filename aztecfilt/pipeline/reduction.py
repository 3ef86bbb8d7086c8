"""The order of the stages, for files and for arrays alike. Nothing here opens a file."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.detection.windows import widest_margin
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, FilteredNoise
from aztecfilt.io.maps.seams import once_on_the_sky
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.errors import UsageError
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import BrightSources, Catalog, Field, Observation, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.model import NoiseModel, StoredNoise
from aztecfilt.pipeline.beam_fit import fitted_beam
from aztecfilt.preparation.observation import prepare, with_offset
from aztecfilt.preparation.realizations import CheckedRealizations
from aztecfilt.preparation.template import make_psf
from aztecfilt.reduction.bright_fit import BrightFit, fingerprint
from aztecfilt.reduction.calibration import calibrate
from aztecfilt.reduction.loop import separate
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Reduction:
    """Each product is made when it is first asked for, along with those that it needs."""

    field: Field
    settings: Settings
    workspace: Workspace
    given_psf: Psf | None = None
    given_psd: StoredNoise | None = None
    given_bright: BrightSources | None = None

    @cached_property
    def psf(self) -> Psf:
        field = self.field
        if self.settings.fwhm == "fit" and not (self.given_psf or field.beam_image):
            field = replace(field, beam=fitted_beam(field, self.settings, self.workspace))
        psf = self.given_psf or make_psf(field, self.settings.symmetrize)
        log.info("beam: FWHM %.3g arcsec (%s)", psf.shape.fwhm * field.grid.size, psf.origin)
        log.debug("the template has a peak of %.3g", psf.image.max())
        if field.unit_area is None:
            if self.settings.beam_area:
                log.warning(
                    "%s is not per pixel or solid angle, so --beam-area does nothing", field.name
                )
            return psf
        gaussian = None if self.given_psf or field.beam_image else field.beam
        origin = (gaussian and gaussian.area_origin) or psf.origin
        if area := self.settings.beam_area:
            psf, origin = replace(psf, solid_angle=area), "--beam-area"
        log.info("beam area: %.4g arcsec² (%s), which sets the flux scale", psf.solid_angle, origin)
        return psf

    @cached_property
    def observation(self) -> Observation:
        self.workspace.expect_margin(self.field.signal.shape, widest_margin(self.psf))
        return prepare(self.field, self.psf.shape, self.settings.tolerance, self.workspace)

    @cached_property
    def _noise(self) -> Realizations | None:
        return CheckedRealizations(self.field.noise, self.observation) if self.field.noise else None

    @cached_property
    def separated(self) -> tuple[NoiseModel, BrightSources | None]:
        """The noise model, and the bright sources that were found along with it."""
        settings = self.settings
        if self.given_psd:
            psd = self.given_psd.on(self.observation)
            if settings.plateau or (settings.confusion or 0) not in (0, psd.confusion):
                log.warning(
                    "a supplied PSD is used as it is, so --plateau and --confusion do nothing"
                )
            if settings.sky == "none" and not psd.follows_weights:
                raise UsageError(f"{settings.psd} has a sky term; make it with --sky none too")
            return psd, self.given_bright
        found = separate(self.observation, self.psf, self._noise, settings, self.workspace)
        return found.noise, found.solution.sources

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.separated[0], self.psf, self.settings.method)

    @cached_property
    def filtered(self) -> Filtered:
        """Its realizations are filtered later, each time that they are read."""
        map_filter = self.filter
        workspace = self.workspace
        level = self.settings.zero_level
        bright = self.separated[1]
        if bright and bright.fingerprint != fingerprint(self.observation, self.psf):
            bright = None
        error = map_filter.normalise(self.settings.tolerance, workspace)
        if isinstance(level, str):
            bright = bright or self._sources_under_given_noise()
            level = bright.level
        observation = with_offset(self.observation, level, workspace)
        log.debug("zero level: %.4g", observation.offset)
        signal = map_filter.apply(observation.data, observation.scale, workspace)
        coverage = map_filter.inverse_variance(observation.weight_scale, signal.dtype, workspace)
        noise = None
        if self._noise:
            fit_level = self.settings.zero_level == "fit"
            noise = FilteredNoise(self._noise, observation, map_filter, fit_level, workspace)
        return Filtered(observation, map_filter, signal, coverage, error, noise, bright)

    def _sources_under_given_noise(self) -> BrightSources:
        fit = BrightFit(self.observation, self.filter, None)
        fit.search()
        return fit.bright

    def complete(self, sky: Sky) -> tuple[Calibrated, Catalog]:
        calibrated = calibrate(self.filtered, self.settings, self.workspace)
        return calibrated, list_sources(calibrated, sky, self.settings, self.workspace)


def list_sources(
    calibrated: Calibrated, sky: Sky, settings: Settings, workspace: Workspace
) -> Catalog:
    catalog = make_catalog(calibrated, settings, workspace)
    return once_on_the_sky(catalog, sky.coordinates, calibrated.filter.psf.shape)
