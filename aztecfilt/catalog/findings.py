"""The search of one sector. What needs the whole catalog comes after it."""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.catalog.beam_check import LEAST_SNR, bright_shapes
from aztecfilt.catalog.checks import leftover_peaks
from aztecfilt.catalog.entries import search, searched_window
from aztecfilt.catalog.flags import Flag
from aztecfilt.catalog.reliability import sharpness_of
from aztecfilt.detection.seams import WindowRows
from aztecfilt.detection.windows import over_own_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.images import Box, Floats, Plane, Rows
from aztecfilt.model.settings import DEEP_COVERAGE, Settings
from aztecfilt.runtime.planes import Pixels
from aztecfilt.runtime.workspace import Workspace

# The residual is sampled at every third pixel, since neighbours in a filtered map are nearly equal.
THINNING = 3


@dataclass(frozen=True, eq=False)
class Tile:
    """One tile's entries, its bright sources' shapes, and the peaks that its residual still has.

    `samples` are of the residual's S/N, where the map is deep.
    """

    entries: WindowRows
    shapes: Rows
    leftovers: Rows
    samples: Floats


@dataclass(frozen=True, eq=False)
class Findings:
    """`residual` and `model` cover the sector's core, in which `searched` pixels pass the cut."""

    tiles: list[Tile]
    residual: Plane
    model: Plane
    sharpness: float
    searched: int


def search_sector(
    settings: Settings, map_pixels: int, calibrated: Calibrated, workspace: Workspace
) -> Findings:
    """`map_pixels` is the size of the whole map, which sets how many samples are kept."""
    observation = calibrated.observation
    residual = workspace.plane(observation.data.shape, np.float32)
    model = workspace.plane(observation.data.shape, observation.data.dtype)
    unit = observation.scale * (-1 if settings.negative else 1)
    searched = []

    def search_tile(core: Box) -> Tile:
        window = searched_window(calibrated, core, settings, workspace)
        fit, entries = search(window, window.known(), settings, envelopes=True)
        is_known = calibrated.coverage[core.slices] > 0
        residual_snr = np.where(is_known, fit.residual_everywhere[window.inner], np.nan)
        residual[core.slices] = residual_snr
        drawn = fit.scene.filter.model(fit.scene.impulses(fit.sources))[window.inner]
        seen = observation.weight[core.slices] > 0
        model[core.slices] = np.where(seen, drawn.astype(model.dtype) * unit, np.nan)
        fraction = observation.fraction[core.slices]
        searched.append(int((is_known & (fraction >= settings.min_coverage)).sum()))
        deep = (fraction > DEEP_COVERAGE) & np.isfinite(residual_snr)
        thinned = np.s_[::THINNING, ::THINNING]
        # A fragment of a stripe may be fitted as a bright source, but is not a significant one.
        is_near_edge = (entries["flags"] & Flag.NEAR_EDGE) > 0
        shows_beam = (entries["significance"] > LEAST_SNR) & ~is_near_edge
        return Tile(
            WindowRows.near(core, entries, fit.scene.beam),
            bright_shapes(fit, window.owns(fit.sources) & shows_beam),
            leftover_peaks(fit, window, settings),
            residual_snr[thinned][deep[thinned]][:: map_pixels // math.prod(core.shape)].copy(),
        )

    tiles = over_own_windows(search_tile, calibrated, workspace, label="sources")
    core = observation.sector.own_core
    sharpness = sharpness_of(calibrated.filter.kernels)
    return Findings(tiles, Pixels(residual, core), Pixels(model, core), sharpness, sum(searched))
