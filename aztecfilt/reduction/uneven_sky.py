"""Measuring a sky that is brighter in some parts of a map than in others.

Bright sources make a map rough too. So they and the sky's level are found in turn.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aztecfilt.detection.sample_fit import SampleFit
from aztecfilt.detection.windows import inside, over_windows, window_margin
from aztecfilt.filtering.filter import Filter
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Mask, Plane
from aztecfilt.model.records import BrightSources, Observation, Psd, Psf
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.adapter import model_of
from aztecfilt.noise.cirrus_strength import with_cirrus
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.roughness import Roughness
from aztecfilt.noise.sky_term import SkySurvey, excess_over
from aztecfilt.numerics.interpolation import CellPlane
from aztecfilt.runtime.planes import DerivedPlane, best_window, read, scaled, thinned
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_MOST_ROUNDS = 4
_FALLEN, _NOTABLE_AREA = 4.0, 0.02
_ROWS = ("x", "y", "amplitude", "extent")


def part_of(observation: Observation, cells: Mask, side: int) -> Observation:
    """For measuring the noise in these cells alone. The rest is still there to be filtered."""
    shape = observation.data.shape
    kept = DerivedPlane(np.rint, np.float32, CellPlane(cells.astype(np.float32), side, shape))
    some = thinned(DerivedPlane(np.multiply, np.float32, observation.fraction, kept), side)
    top = np.percentile(some[some > 0], 99)
    fraction = DerivedPlane(
        lambda own, used: np.minimum(own * used / top, 1), np.float32, observation.fraction, kept
    )
    sample = best_window(some, side, shape, max(observation.sample.shape))
    return replace(observation, fraction=fraction, sample=sample)


def quietest_window(noise: NoiseModel) -> Box:
    """As large as the sample. A zero level that is fitted under cirrus is only the cirrus's."""
    exposure = noise.exposure
    if not noise.greatest_strength:
        return exposure.sample
    cirrus = next(iter(noise.uneven_terms)).strength
    assert cirrus and cirrus.cell
    worth = thinned(exposure.fraction, cirrus.cell) / (1 + cirrus.values)
    return best_window(worth, cirrus.cell, exposure.weight.shape, max(exposure.sample.shape))


@dataclass(frozen=True, eq=False)
class Quiet:
    observation: Observation
    psf: Psf
    psd: Psd


def add_cirrus(
    quiet: Quiet, roughness: Roughness, workspace: Workspace
) -> tuple[Psd, BrightSources] | None:
    """None if the map is rough only through its sources, or through noise that is no sky."""
    observation = quiet.observation
    psd, bright = _measured(quiet, observation.data, roughness, workspace), None
    for _ in range(_MOST_ROUNDS):
        if not (before := psd.cirrus):
            return None
        cleaned, bright = _without_sources(replace(quiet, psd=psd), bright, workspace)
        roughness = Roughness(cleaned, observation, quiet.psf.shape)
        if not roughness.is_uneven:
            return None
        psd = _measured(quiet, cleaned, roughness, workspace)
        # Where the level has fallen, it had hidden fainter sources.
        if (
            psd.cirrus
            and np.mean(1 + before.level > _FALLEN * (1 + psd.cirrus.level)) < _NOTABLE_AREA
        ):
            break
    if not (psd.cirrus and bright):
        return None
    level = psd.cirrus.level[roughness.known]
    log.info(
        "sky: uneven, so the filter follows its level; it exceeds the quiet noise over %.0f%% of "
        "the map",
        100 * np.mean(level > 1),
    )
    return psd, bright


def _measured(quiet: Quiet, data: Plane, roughness: Roughness, workspace: Workspace) -> Psd:
    observation, psf = quiet.observation, quiet.psf
    loud = part_of(observation, roughness.loud, roughness.side)
    values = scaled(data, loud.sample, 1 / observation.scale, np.dtype(np.float32))
    missing = np.isnan(read(data, loud.sample))
    bands = SkySurvey(loud, psf, 1, workspace).bands(values, missing)
    power = excess_over(quiet.psd, bands, psf, observation.grid)
    if power is None:
        return quiet.psd
    return with_cirrus(quiet.psd, power, roughness, psf.shape, observation.grid)


def _without_sources(
    model: Quiet, known: BrightSources | None, workspace: Workspace
) -> tuple[Plane, BrightSources]:
    """The whole map less its bright sources, and NaN where their misfit is above the noise."""
    map_filter = Filter(model_of(model.psd, model.observation), model.psf)
    observation, quietest = model.observation, quietest_window(map_filter.noise)
    shape, margin = observation.data.shape, window_margin(map_filter.kernels)
    cleaned = workspace.plane(shape, observation.data.dtype)

    def clean(core: Box) -> tuple[int, BrightSources] | None:
        box = core.grown(margin).clipped(shape)
        if not (observation.fraction[core.slices] >= TRUSTED_COVERAGE).any():
            return None
        fit = SampleFit(observation, map_filter, known, box)
        fit.search()
        values = np.where(fit.disturbed, np.nan, fit.cleaned + fit.level) * observation.scale
        cleaned[core.slices] = values[core.within(box)]
        found = fit.bright
        own = inside(Sources.at(found.x, found.y), core)
        rows = {name: getattr(found, name)[own] for name in _ROWS}
        return math.prod(core.overlap(quietest).shape), replace(found, **rows)

    tiles = list(filter(None, over_windows(clean, map_filter, workspace, 1.5, "sky")))
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(own, name) for _, own in tiles]) for name in _ROWS
    }
    # The zero level is that of the quietest tile.
    return cleaned, replace(max(tiles, key=lambda tile: tile[0])[1], **rows)
