"""The order of the stages, for files and for arrays alike. Nothing here opens a file."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

from aztecfilt.detection.windows import widest_margin
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Filtered, GivenPsd, SectorModel
from aztecfilt.model.errors import UsageError
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import BrightSources, Field, Observation, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.model import NoiseModel, StoredNoise
from aztecfilt.pipeline.beam_fit import fitted_beam
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.realizations import CheckedRealizations
from aztecfilt.preparation.sectors import sectors_of
from aztecfilt.preparation.template import make_psf
from aztecfilt.reduction.mosaic import MosaicStages
from aztecfilt.reduction.stages import Stages
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Reduction:
    """Each product is made when it is first asked for, along with those that it needs."""

    field: Field
    settings: Settings
    workspace: Workspace
    given_psf: Psf | None = None
    given_psd: GivenPsd | None = None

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
    def _realizations(self) -> Realizations | None:
        return CheckedRealizations(self.field.noise, self.observation) if self.field.noise else None

    @cached_property
    def _stages(self) -> Stages | MosaicStages:
        given = self.given_psd
        noise = given.noise if given else None
        if noise:
            self._check_given(noise)
        arguments = (self.observation, self.psf, self._realizations, self.settings, self.workspace)
        sectors = sectors_of(self.observation, self.psf)
        models = given.sectors if given else ()
        if models and [model.sector for model in models] != sectors:
            log.warning(
                "%s is for the sectors of another map, so only its typical spectrum is used; make "
                "one for this map with `aztecfilt psd`",
                self.settings.psd,
            )
            models = ()
        if len(sectors) == 1 or (noise and noise.is_tied_to_pixels):
            return Stages(*arguments, noise, given.bright if given else None)
        log.info("sectors: %d, each with its own noise model", len(sectors))
        return MosaicStages(*arguments, sectors, noise, models)

    def _check_given(self, noise: StoredNoise) -> None:
        settings = self.settings
        if settings.plateau or (settings.confusion or 0) not in (0, noise.confusion):
            log.warning("a supplied PSD is used as it is, so --plateau and --confusion do nothing")
        if settings.sky == "none" and not noise.on(self.observation).follows_weights:
            raise UsageError(f"{settings.psd} has a sky term; make it with --sky none too")

    @property
    def separated(self) -> tuple[NoiseModel, BrightSources | None]:
        """The noise model, and the bright sources that were found along with it."""
        return self._stages.separated

    @property
    def sector_models(self) -> tuple[SectorModel, ...]:
        return self._stages.models if isinstance(self._stages, MosaicStages) else ()

    @property
    def filter(self) -> Filter:
        return self._stages.filter

    @property
    def filtered(self) -> Filtered:
        return self._stages.filtered
