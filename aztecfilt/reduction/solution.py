"""A map's bright sources under one noise model, and the residual that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aztecfilt.detection.windows import inside, over_windows, window_margin
from aztecfilt.filtering.filter import Filter
from aztecfilt.fitting.misfit import BEAM_ERROR, CHANCE_SQUARE, mean_square
from aztecfilt.fitting.neighbours import nearest
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.model.records import BrightSources, Observation
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.model import NoiseModel
from aztecfilt.reduction.bright_fit import BrightFit
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import DerivedPlane, PatchedPlane
from aztecfilt.runtime.workspace import Workspace

_MOST_JUDGES = 5  # the brightest sources, whose median decides whether they fit worse
_MOST_PULL = 3.0  # σ by which their fluxes may move
_PER_SOURCE = ("x", "y", "amplitude", "extent")
# The masks and the residual need half as much memory again as the search does.
_MEMORY_LOAD = 1.5


@dataclass(frozen=True, eq=False)
class Solution:
    """`residual` is the map less the `sources` and the zero level, in units of its scale.

    `disturbed` is 1 where a source that no model fits has left more than noise in it. `fit` is
    that of the part in which the sky is quietest, and gives the covariance and χ².
    """

    sources: BrightSources
    residual: Plane
    disturbed: Plane
    fit: BrightFit

    @cached_property
    def covariance(self) -> Floats:
        """[source, 6, 6] of the amplitude, x, y and extent of the `fit`'s sources."""
        fit = self.fit.fit
        free = Free.all_of(fit.sources)
        unit = np.array([self.fit.unit, 1, 1, 1, 1, 1])
        return Problem([fit], [free]).covariance().of_each(free.numbers) * np.outer(unit, unit)

    @property
    def chi2(self) -> float:
        """For each independent value of the filtered residual: 1 if it is the model's noise."""
        return self.fit.reduced_chi2

    @kept_with_first_argument(1)
    def under(self, noise: NoiseModel) -> BrightFit:
        """The same sources, fitted again under another model."""
        return BrightFit(self.fit.observation, Filter(noise, self.fit.filter.psf), self.sources)

    def fits_no_worse_under(self, noise: NoiseModel) -> bool:
        """Whether the brightest sources keep their fluxes, and leave no more of themselves.

        A deeper filter shows more of a misfit that was always there, and that is allowed for.
        """
        before, refit = self.fit.fit, self.under(noise)
        after = refit.solved()
        ours, theirs = self.fit.bright, refit.bright
        old, new = nearest(ours.x, ours.y, theirs.x, theirs.y, before.scene.beam, 1.0)
        if not len(old):
            return True
        brightest = np.argsort(-before.snr[old])[:_MOST_JUDGES]
        old, new = old[brightest], new[brightest]
        share_left = np.maximum(mean_square(before, old) - 1, 0) / before.snr[old] ** 2
        allowed = 1 + (share_left + BEAM_ERROR**2) * after.snr[new] ** 2
        misfit = np.median(mean_square(after, new) / allowed)
        change = theirs.amplitude[new] / ours.amplitude[old] - 1
        pulls = change / np.hypot(1 / before.snr[old], BEAM_ERROR)
        return bool(misfit < CHANCE_SQUARE and abs(np.median(pulls)) < _MOST_PULL)


def in_own_scale(observation: Observation, level: float = 0.0) -> Plane:
    """The map in units of its typical noise, less a level in those units."""
    scale = observation.data.dtype.type(observation.scale)
    return DerivedPlane(lambda data: data / scale - level, observation.data.dtype, observation.data)


def find_sources(start: BrightFit, workspace: Workspace) -> Solution:
    """Add the sources that the start's filter shows.

    Only the start's area is searched, unless the noise model needs all of the map to be measured.
    """
    observation, map_filter = start.observation, start.filter
    if map_filter.noise.greatest_strength and start.area != Box.whole(map_filter.shape):
        return _in_tiles(observation, map_filter, start, workspace)
    start.search()
    nowhere = np.broadcast_to(np.float32(0), map_filter.shape)
    return Solution(
        start.bright,
        PatchedPlane(in_own_scale(observation, start.level), start.area, start.cleaned),
        PatchedPlane(nowhere, start.area, start.disturbed),
        start,
    )


def _in_tiles(
    observation: Observation, map_filter: Filter, quietest: BrightFit, workspace: Workspace
) -> Solution:
    """Each tile fits a zero level of its own, but that of the `quietest` part is the map's."""
    shape, margin = map_filter.shape, window_margin(map_filter.kernels)
    residual = workspace.plane(shape, observation.data.dtype)
    disturbed = workspace.plane(shape, np.float32)
    quietest.settle()

    def search_tile(core: Box) -> dict[str, Floats]:
        if not (observation.fraction[core.slices] >= TRUSTED_COVERAGE).any():
            return {name: getattr(quietest.bright, name)[:0] for name in _PER_SOURCE}
        area = core.grown(margin).clipped(shape)
        fit = BrightFit(observation, map_filter, quietest.known, area)
        fit.search()
        residual[core.slices] = fit.cleaned[core.within(area)] + (fit.level - quietest.level)
        disturbed[core.slices] = fit.disturbed[core.within(area)].astype(np.float32)
        found = fit.bright
        own = inside(Sources.at(found.x, found.y), core)
        return {name: getattr(found, name)[own] for name in _PER_SOURCE}

    tiles = over_windows(search_tile, map_filter, workspace, _MEMORY_LOAD, "sky")
    rows: dict[str, Any] = {
        name: np.concatenate([tile[name] for tile in tiles]) for name in _PER_SOURCE
    }
    sources = replace(quietest.bright, **rows)
    return Solution(sources, residual, disturbed, quietest)
