"""The noise model and the filtered maps of one sector, which may be a whole small map."""

import logging
from dataclasses import dataclass
from functools import cached_property

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Filtered, FilteredNoise
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import BrightSources, Observation, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.model import NoiseModel, StoredNoise
from aztecfilt.preparation.observation import with_offset
from aztecfilt.reduction.bright_fit import BrightFit, fingerprint
from aztecfilt.reduction.loop import separate
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Stages:
    """Each product is made when it is first asked for, along with those that it needs."""

    observation: Observation
    psf: Psf
    realizations: Realizations | None
    settings: Settings
    workspace: Workspace
    given_noise: StoredNoise | None = None
    given_bright: BrightSources | None = None

    @cached_property
    def separated(self) -> tuple[NoiseModel, BrightSources | None]:
        """The noise model, and the bright sources that were found along with it."""
        if self.given_noise:
            return self.given_noise.on(self.observation), self.given_bright
        observation = self.observation.on_its_own()
        found = separate(observation, self.psf, self.realizations, self.settings, self.workspace)
        return found.noise, found.solution.sources

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.separated[0], self.psf, self.settings.method)

    @cached_property
    def bright(self) -> BrightSources | None:
        """Those of this very map. They are sought only if the zero level needs them."""
        bright = self.separated[1]
        if bright and bright.fingerprint == fingerprint(self.observation, self.psf):
            return bright
        if self.settings.zero_level != "fit":
            return None
        fit = BrightFit(self.observation.on_its_own(), self.filter, None)
        fit.search()
        return fit.whole_sources

    @cached_property
    def filtered(self) -> Filtered:
        """Its realizations are filtered later, each time that they are read."""
        map_filter = self.filter
        workspace = self.workspace
        error = map_filter.normalise(self.settings.tolerance, workspace)
        level = self.settings.zero_level
        if isinstance(level, str):
            assert self.bright
            level = self.bright.level
        observation = with_offset(self.observation, level, workspace)
        log.debug("zero level: %.4g", observation.offset)
        signal = map_filter.apply(observation.data, observation.scale, workspace)
        coverage = map_filter.inverse_variance(observation.weight_scale, signal.dtype, workspace)
        noise = None
        if self.realizations:
            fit_level = self.settings.zero_level == "fit"
            noise = FilteredNoise(self.realizations, observation, map_filter, fit_level, workspace)
        return Filtered(observation, map_filter, signal, coverage, error, noise, self.bright)
