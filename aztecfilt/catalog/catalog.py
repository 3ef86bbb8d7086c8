"""From a calibrated map to its list of sources."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.catalog import reliability
from aztecfilt.catalog.beam_check import bright_shapes
from aztecfilt.catalog.checks import (
    check_beam,
    check_residual,
    leftover_peaks,
    mention_outside,
    report_leftovers,
)
from aztecfilt.catalog.entries import fitted_threshold, search, searched_window
from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.windows import once_each, over_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.distortion import sky_pixels
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.records import Catalog
from aztecfilt.model.settings import DEEP_COVERAGE, TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.peak_counts import COVERAGE_BINS, coverage_bin
from aztecfilt.runtime.planes import strips
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# The area around a source, in FWHM², within which a noise peak would merge with it.
SHADOW = 2.5
_THINNING = 3  # Neighbouring pixels of a filtered map say nearly the same.


@dataclass(frozen=True, eq=False)
class _Tile:
    """`samples` are of the residual's S/N, where the map is deep."""

    entries: Rows
    shapes: Rows
    leftovers: Rows
    samples: Floats


def make_catalog(calibrated: Calibrated, settings: Settings, workspace: Workspace) -> Catalog:
    observation, kernels = calibrated.observation, calibrated.filter.kernels
    shape = observation.data.shape
    if settings.min_coverage < TRUSTED_COVERAGE:
        log.warning(
            "--min-coverage %g reaches below %g, where errors are not to be trusted",
            settings.min_coverage,
            TRUSTED_COVERAGE,
        )
    residual, model = (
        workspace.plane(shape, kind) for kind in (np.float32, observation.data.dtype)
    )
    unit = observation.scale * (-1 if settings.negative else 1)

    def search_tile(core: Box) -> _Tile:
        window = searched_window(calibrated, core, settings, workspace)
        fit, entries = search(window, window.known(), settings)
        left = fit.residual_everywhere[window.inner]
        residual[core.slices] = left = np.where(calibrated.coverage[core.slices] > 0, left, np.nan)
        drawn = fit.scene.filter.model(fit.scene.impulses(fit.sources))[window.inner]
        seen = observation.weight[core.slices] > 0
        model[core.slices] = np.where(seen, drawn.astype(model.dtype) * unit, np.nan)
        deep = (observation.fraction[core.slices] > DEEP_COVERAGE) & np.isfinite(left)
        thinned = (slice(None, None, _THINNING),) * 2
        return _Tile(
            entries[window.owns(fit.sources, seam=1)],
            bright_shapes(fit, window.owns(fit.sources) & (entries["flags"] & Flag.NEAR_EDGE == 0)),
            leftover_peaks(fit, window, settings),
            left[thinned][deep[thinned]][:: math.prod(shape) // math.prod(core.shape)].copy(),
        )

    tiles = over_windows(search_tile, calibrated.filter, workspace, label="sources")
    check_residual(np.concatenate([tile.samples for tile in tiles]), _THINNING**2, calibrated)
    measured_beam = check_beam(np.concatenate([tile.shapes for tile in tiles]), calibrated.filter)
    leftovers = np.concatenate([tile.leftovers for tile in tiles])
    report_leftovers(leftovers)
    fitted = once_each([tile.entries for tile in tiles], kernels.beam)
    found, lowest = fitted[fitted["total"] > 0], fitted_threshold(settings)
    inside = found["coverage"] >= settings.min_coverage
    mention_outside(found["snr"][~inside], found["snr"][inside], settings)
    found = found[inside & (found["significance"] >= lowest)]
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
    chance = reliability.false_probability(found["significance"], noise, lowest)
    listed = found["significance"] >= settings.threshold
    found = found[listed]
    return Catalog(
        found["x"],
        found["y"],
        found["position_error"],
        found["amplitude"],
        found["error"],
        found["size"],
        found["coverage"],
        found["flags"].astype(np.int16),
        chance[listed],
        reliability.number_above(noise, settings.threshold),
        searched_area(calibrated, settings.min_coverage),
        residual,
        len(leftovers),
        measured_beam,
        fitted,
        model,
    )


def coverage_areas(calibrated: Calibrated, cut: float) -> tuple[Floats, int]:
    """Pixels in each bin of coverage, and inside the cut."""
    areas, searched = np.zeros(COVERAGE_BINS), 0
    for box in strips(calibrated.coverage.shape):
        fraction = calibrated.observation.fraction[box.slices]
        fraction = fraction[calibrated.coverage[box.slices] > 0]
        areas += np.bincount(coverage_bin(fraction), minlength=len(areas))
        searched += int(np.count_nonzero(fraction >= cut))
    return areas, searched


def searched_area(calibrated: Calibrated, cut: float) -> float:
    """Inside the cut, in arcsec²."""
    observation, pixels = calibrated.observation, 0.0
    for box in strips(calibrated.coverage.shape):
        inside = (observation.fraction[box.slices] >= cut) & (calibrated.coverage[box.slices] > 0)
        pixels += sky_pixels(inside, box, observation.distortion)
    return pixels * observation.grid.sky_area
