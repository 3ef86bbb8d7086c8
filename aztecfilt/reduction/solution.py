"""A map's bright sources under one noise model, and the residual that they leave."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aztecfilt.detection.windows import inside, over_windows, window_margin
from aztecfilt.filtering.filter import Filter
from aztecfilt.fitting.misfit import BEAM_ERROR, CHANCE_SQUARE, WORST_MISFIT, mean_square
from aztecfilt.fitting.neighbours import marked, nearest, source_pairs
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import BrightSources, Observation, Psf
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.model import NoiseModel
from aztecfilt.reduction.bright_fit import CLEANING_SNR, BrightFit
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import DerivedPlane, PatchedPlane
from aztecfilt.runtime.workspace import Workspace

_MOST_COMPARED = 5  # of the brightest sources. Their median says whether a model fits them worse.
_MOST_PULL = 3.0  # σ by which their fluxes may move
_PER_SOURCE = ("x", "y", "amplitude", "extent")
# The masks and the residual need half as much memory again as the search does.
_MEMORY_LOAD = 1.5


@dataclass(frozen=True, eq=False)
class _Quality:
    """How well some sources fit, against the noise that is measured around them.

    `square` is the mean square S/N that each leaves. The noise model predicts `chi2` times less
    variance than is measured. One that `is_cancelled` by a neighbour of the other sign is a part of
    a fit to something that is no source, such as a step in the weights, and has no flux of its own.
    """

    sources: BrightSources
    snr: Floats
    square: Floats
    chi2: float
    is_cancelled: Mask

    @classmethod
    def of(cls, fit: BrightFit) -> "_Quality":
        sources = fit.fit.sources
        snr = fit.fit.snr
        this, other, _ = source_pairs(sources, fit.fit.scene.beam, 1.0)
        opposed = sources.sign[this] != sources.sign[other]
        # What a true source's wrong shape leaves beside it is weaker than this.
        opposed &= snr[other] > WORST_MISFIT * snr[this]
        is_cancelled = marked(len(sources), this[opposed])
        return cls(fit.bright, snr, mean_square(fit.fit), fit.reduced_chi2, is_cancelled)

    @property
    def stated_error(self) -> Floats:
        return np.abs(self.sources.amplitude / self.snr) / math.sqrt(self.chi2)


@dataclass(frozen=True, eq=False)
class Solution:
    """`residual` is the map less the `sources` and the zero level, in units of its scale.

    They were found under the model `noise`. `disturbed` is 1 where a source that no model fits has
    left more than noise in the residual.
    """

    observation: Observation
    psf: Psf
    noise: NoiseModel
    sources: BrightSources
    residual: Plane
    disturbed: Plane
    quality: _Quality
    is_of_whole_map: bool

    @kept_with_first_argument(1)
    def under(self, noise: NoiseModel) -> BrightFit:
        """The same sources, ready to be fitted again under another model."""
        return BrightFit(self.observation, Filter(noise, self.psf), self.sources)

    def with_level_under(self, noise: NoiseModel) -> "Solution":
        refit = self.under(noise)
        refit.settle()
        return replace(self, sources=replace(self.sources, level=refit.bright.level))

    @property
    def chi2(self) -> float:
        """For each independent value of the filtered residual. It is 1 for the model's noise."""
        return self.quality.chi2

    def fits_no_worse_under(self, noise: NoiseModel) -> bool:
        """Whether the brightest sources keep their fluxes, and leave no more of themselves."""
        refit = self.under(noise)
        refit.solve()
        before = self.quality
        after = _Quality.of(refit)
        places = (before.sources.x, before.sources.y, after.sources.x, after.sources.y)
        old, new = nearest(*places, self.psf.shape, 1.0)
        # A peak that the new model explains as noise has no say. Nor has a source whose error it
        # raises: it was the old model that claimed too much for that one.
        has_say = after.snr[new] >= CLEANING_SNR
        has_say &= after.stated_error[new] < before.stated_error[old]
        has_say &= ~before.is_cancelled[old]
        old, new = old[has_say], new[has_say]
        if not len(old):
            return True
        brightest = np.argsort(-before.snr[old])[:_MOST_COMPARED]
        old, new = old[brightest], new[brightest]
        # A deeper filter shows more of a misfit that was always there, and that is allowed for.
        share_left = np.maximum(before.square[old] - 1, 0) / before.snr[old] ** 2
        allowed = 1 + (share_left + BEAM_ERROR**2) * after.snr[new] ** 2
        change = after.sources.amplitude[new] / before.sources.amplitude[old] - 1
        # A misfit that the new model explains was noise, by which the old flux was uncertain too.
        explained = np.maximum(before.square[old] / np.maximum(after.square[new], 1), 1)
        error = np.hypot(np.sqrt(explained) / before.snr[old], BEAM_ERROR)
        pull = np.median(change / error)
        return bool(
            np.median(after.square[new] / allowed) < CHANCE_SQUARE and abs(pull) < _MOST_PULL
        )


def in_own_scale(observation: Observation, level: float = 0.0) -> Plane:
    """The map in units of its typical noise, less a level in those units."""
    scale = observation.data.dtype.type(observation.scale)
    return DerivedPlane(lambda data: data / scale - level, observation.data.dtype, observation.data)


def find_sources(start: BrightFit, workspace: Workspace) -> Solution:
    """Add the sources that the start's filter shows.

    Only the start's area is searched, unless the noise model needs all of the map to be measured.
    """
    observation = start.observation
    shape = start.filter.shape
    start.search()
    is_whole = start.area == Box.whole(shape)
    if start.filter.noise.greatest_strength and not is_whole:
        is_whole = True
        sources, residual, disturbed = _in_tiles(start, workspace)
    else:
        sources = start.whole_sources
        residual = PatchedPlane(in_own_scale(observation, start.level), start.area, start.cleaned)
        disturbed = PatchedPlane(np.broadcast_to(np.float32(0), shape), start.area, start.disturbed)
    psf = start.filter.psf
    noise = start.filter.noise
    return Solution(
        observation, psf, noise, sources, residual, disturbed, _Quality.of(start), is_whole
    )


def _in_tiles(quietest: BrightFit, workspace: Workspace) -> tuple[BrightSources, Plane, Plane]:
    """The sources, the residual and the disturbed pixels of the whole map.

    Each tile fits a zero level of its own, but that of the `quietest` part is the map's.
    """
    observation = quietest.observation
    map_filter = quietest.filter
    shape = map_filter.shape
    margin = window_margin(map_filter.kernels)
    residual = workspace.plane(shape, observation.data.dtype)
    disturbed = workspace.plane(shape, np.float32)
    of_quietest = quietest.bright

    def search_tile(core: Box) -> dict[str, Floats]:
        if not (observation.fraction[core.slices] >= TRUSTED_COVERAGE).any():
            return {name: getattr(of_quietest, name)[:0] for name in _PER_SOURCE}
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
    return replace(of_quietest, **rows), residual, disturbed
