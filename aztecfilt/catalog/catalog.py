"""From a calibrated map to its list of sources."""

import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np

from aztecfilt.catalog import reliability
from aztecfilt.catalog.checks import (
    check_beam,
    check_residual,
    mention_envelopes,
    mention_outside,
    report_leftovers,
)
from aztecfilt.catalog.entries import fitted_threshold
from aztecfilt.catalog.findings import THINNING, search_sector
from aztecfilt.catalog.position_errors import blend_shift, with_shift
from aztecfilt.detection.seams import on_mosaic, once_each
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.distortion import sky_pixels
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Catalog
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.peak_counts import COVERAGE_BINS, coverage_bin
from aztecfilt.reduction.sector_maps import over_sectors
from aztecfilt.runtime.planes import PastedPlane, strips
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# The area around a source, in FWHM², within which a noise peak would merge with it.
SHADOW = 2.5


def make_catalog(calibrated: Calibrated, settings: Settings, workspace: Workspace) -> Catalog:
    beam = calibrated.filter.psf.shape
    shape = calibrated.observation.data.shape
    if settings.min_coverage < TRUSTED_COVERAGE:
        log.warning(
            "--min-coverage %g reaches below %g, where errors are not to be trusted",
            settings.min_coverage,
            TRUSTED_COVERAGE,
        )
    work = partial(search_sector, settings.for_results(), math.prod(shape))
    sectors = over_sectors(lambda sector: work, calibrated, workspace, "sources")
    tiles = [(sector.box, tile) for sector, found in sectors for tile in found.tiles]
    check_residual(np.concatenate([tile.samples for _, tile in tiles]), THINNING**2, calibrated)
    shapes = np.concatenate([tile.shapes for _, tile in tiles])
    measured_beam = check_beam(shapes, calibrated.filter)
    leftovers = np.concatenate([on_mosaic(tile.leftovers, box) for box, tile in tiles])
    report_leftovers(leftovers)
    fitted = once_each([tile.entries.on_mosaic(box) for box, tile in tiles], beam)
    found = fitted[fitted["total"] > 0]
    lowest = fitted_threshold(settings)
    inside = found["coverage"] >= settings.min_coverage
    mention_outside(found["snr"][~inside], found["snr"][inside], settings)
    found = found[inside & (found["significance"] >= lowest)]
    found = found[np.argsort(-found["snr"], kind="stable")]

    areas, searched = coverage_areas(calibrated, settings.min_coverage)
    log.debug("searched %.0f%% of the observed area", 100 * searched / max(areas.sum(), 1))
    # The share of the searched area in which a noise peak would have merged with an entry.
    shadowed = SHADOW * len(found) * beam.fwhm**2 / max(searched, 1)
    counted = calibrated.noise_peaks
    if settings.negative and counted.negated is not None:
        counted = replace(counted, counts=counted.negated)
    sharpness = np.average(
        [each.sharpness for _, each in sectors], weights=[each.searched + 1 for _, each in sectors]
    )
    noise = reliability.noise_density(float(sharpness), counted, areas, settings.min_coverage)
    noise *= searched * math.exp(-shadowed)
    chance = reliability.false_probability(found["significance"], noise, lowest)
    listed = found["significance"] >= settings.threshold
    found = found[listed]
    mention_envelopes(found["flags"], calibrated)
    added = blend_shift(calibrated, fitted).at(found["amplitude"])
    position_error, match_radius = with_shift(found["position_error"], added)
    residuals = [(sector.core, each.residual) for sector, each in sectors]
    models = [(sector.core, each.model) for sector, each in sectors]
    return Catalog(
        x=found["x"],
        y=found["y"],
        position_error=position_error,
        match_radius=match_radius,
        amplitude=found["amplitude"],
        amplitude_error=found["error"],
        size=found["size"],
        coverage=found["coverage"],
        flags=found["flags"].astype(np.int16),
        false_probability=chance[listed],
        expected_false=reliability.number_above(noise, settings.threshold),
        area=searched_area(calibrated, settings.min_coverage),
        residual=PastedPlane(residuals, shape, np.nan),
        leftover_peaks=len(leftovers),
        measured_beam=measured_beam,
        fitted=fitted,
        model=PastedPlane(models, shape, np.nan),
    )


def coverage_areas(calibrated: Calibrated, cut: float) -> tuple[Floats, int]:
    """The number of pixels in each bin of coverage, and the number at or above the cut."""
    areas = np.zeros(COVERAGE_BINS)
    searched = 0
    for box in strips(calibrated.coverage.shape):
        fraction = calibrated.observation.fraction[box.slices]
        fraction = fraction[calibrated.coverage[box.slices] > 0]
        areas += np.bincount(coverage_bin(fraction), minlength=len(areas))
        searched += int(np.count_nonzero(fraction >= cut))
    return areas, searched


def searched_area(calibrated: Calibrated, cut: float) -> float:
    """The area at or above the coverage cut, in arcsec²."""
    observation = calibrated.observation
    pixels = 0.0
    for box in strips(calibrated.coverage.shape):
        inside = (observation.fraction[box.slices] >= cut) & (calibrated.coverage[box.slices] > 0)
        pixels += sky_pixels(inside, box, observation.distortion)
    return pixels * observation.grid.sky_area
