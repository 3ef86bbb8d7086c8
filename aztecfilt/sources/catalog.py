"""From a calibrated map to its list of sources."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aztecfilt.filtering.levels import kernels_of
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.records import Calibrated, Catalog
from aztecfilt.model.settings import DEEP_COVERAGE, TRUSTED_COVERAGE, Settings
from aztecfilt.noise.peak_counts import COVERAGE_BINS, coverage_bin
from aztecfilt.runtime.planes import strips
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources import reliability
from aztecfilt.sources.checks import (
    check_beam,
    check_residual,
    leftover_peaks,
    mention_outside,
    report_leftovers,
)
from aztecfilt.sources.neighbours import marked, pairs
from aztecfilt.sources.scene import scene_box, scene_margin, scene_unit
from aztecfilt.sources.search import Search, fitted_threshold

log = logging.getLogger(__name__)

# The area around a source, in FWHM², within which a noise peak would merge with it.
SHADOW = 2.5
_THINNING = 3  # Neighbouring pixels of a filtered map say nearly the same.
_SAME_SOURCE = 0.5  # FWHM; closer than any pair that one tile lists


def find_sources(calibrated: Calibrated, settings: Settings, workspace: Workspace) -> Catalog:
    observation, kernels = calibrated.model.observation, kernels_of(calibrated.model)
    shape = observation.data.shape
    if settings.min_coverage < TRUSTED_COVERAGE:
        log.warning(
            "--min-coverage %g reaches below %g, where errors are not to be trusted",
            settings.min_coverage,
            TRUSTED_COVERAGE,
        )
    residual = workspace.plane(shape, np.float32)
    margin = scene_margin(kernels)
    tiles = workspace.tiles(shape, margin, kernels.memory_load)

    def search_tile(core: Box) -> tuple[Rows, Rows, Rows, Rows, Floats]:
        search = Search(calibrated, scene_box(core, shape, kernels), settings, workspace)
        found = search.run(search.scene)
        left = found.extraction.residual_everywhere[core.within(search.box)]
        left = np.where(calibrated.coverage[core.slices] > 0, left, np.nan)
        residual[core.slices] = left
        deep = (observation.fraction[core.slices] > DEEP_COVERAGE) & np.isfinite(left)
        peaks = leftover_peaks(found, search, settings)
        thinned = (slice(None, None, _THINNING),) * 2
        return (
            # A source on a seam may fall either side of it in each tile, so both keep it for now.
            inside_box(found.entries, core.grown(1)),
            inside_box(found.fitted, core.grown(1)),
            inside_box(found.shapes, core),
            inside_box(peaks, core),
            left[thinned][deep[thinned]][:: len(tiles)].copy(),
        )

    parts, fitted, shapes, peaks, samples = zip(
        *workspace.over_tiles(search_tile, shape, margin, kernels.memory_load, "sources"),
        strict=True,
    )
    check_residual(np.concatenate(samples), _THINNING**2, calibrated)
    measured_beam = check_beam(np.concatenate(shapes), calibrated.model)
    leftovers = np.concatenate(peaks)
    report_leftovers(leftovers)
    found, lowest = once_each(parts, kernels.beam), fitted_threshold(settings)
    inside = found["coverage"] >= settings.min_coverage
    mention_outside(found["snr"][~inside], found["snr"][inside], settings)
    found = found[inside & (found["snr"] >= lowest)]
    found = found[np.argsort(-found["snr"], kind="stable")]

    areas, searched = coverage_areas(calibrated, settings.min_coverage)
    log.debug("searched %.0f%% of the observed area", 100 * searched / max(areas.sum(), 1))
    shadowed = SHADOW * len(found) * kernels.beam.fwhm**2 / max(searched, 1)
    counted = calibrated.noise_peaks
    if settings.negative and counted.negated is not None:
        counted = replace(counted, counts=counted.negated)
    noise = reliability.noise_density(
        reliability.sharpness_of(kernels), counted, areas, settings.min_coverage
    )
    noise *= searched * math.exp(-shadowed)
    chance = reliability.false_probability(found["snr"], noise, lowest)
    listed = found["snr"] >= settings.threshold
    found, unit = found[listed], scene_unit(calibrated.model)
    for name in ("total", "total_error"):
        found["size"][name] *= unit
    return Catalog(
        found["x"],
        found["y"],
        found["position_error"],
        found["amplitude"] * unit,
        found["amplitude"] / found["snr"] * unit,
        found["size"],
        found["coverage"],
        found["flags"].astype(np.int16),
        chance[listed],
        reliability.number_above(noise, settings.threshold),
        searched * observation.grid.sky_area,
        residual,
        len(leftovers),
        measured_beam,
        once_each(fitted, kernels.beam),
    )


def inside_box(rows: Rows, box: Box) -> Rows:
    column, row = np.rint(rows["x"]), np.rint(rows["y"])
    return rows[(column >= box.x0) & (column < box.x1) & (row >= box.y0) & (row < box.y1)]


def once_each(parts: Sequence[Rows], beam: BeamShape) -> Rows:
    found, tile = np.concatenate(parts), np.repeat(range(len(parts)), list(map(len, parts)))
    this, other, _ = pairs(found["x"], found["y"], beam, _SAME_SOURCE)
    return found[~marked(len(found), this[tile[other] < tile[this]])]


def coverage_areas(calibrated: Calibrated, cut: float) -> tuple[Floats, int]:
    """Pixels in each bin of coverage, and inside the cut."""
    areas, searched = np.zeros(COVERAGE_BINS), 0
    for box in strips(calibrated.coverage.shape):
        fraction = calibrated.model.observation.fraction[box.slices]
        fraction = fraction[calibrated.coverage[box.slices] > 0]
        areas += np.bincount(coverage_bin(fraction), minlength=len(areas))
        searched += int(np.count_nonzero(fraction >= cut))
    return areas, searched
