"""From several calibrated bands to one list of sources."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.catalog import reliability
from aztecfilt.catalog.catalog import SHADOW
from aztecfilt.catalog.entries import fitted_threshold
from aztecfilt.detection.disturbance import disturbed_zone
from aztecfilt.detection.seams import WindowRows, once_each
from aztecfilt.detection.windows import NEIGHBOURHOOD
from aztecfilt.model.distortion import Distortion, sky_pixels
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Integers, Plane, Rows
from aztecfilt.model.records import NoisePeaks
from aztecfilt.model.settings import Settings
from aztecfilt.multiband.bands import Band, BandView
from aztecfilt.multiband.joint_entries import joint_entries
from aztecfilt.multiband.joint_search import JointSearch
from aztecfilt.multiband.joint_snr import independent_trials, trial_spectra
from aztecfilt.preparation.sectors import USUAL_SIDE
from aztecfilt.reduction.peak_counts import COVERAGE_BINS, count_peaks, coverage_bin
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_CLEAR_SNR = 5.0  # A source above this in one band is mentioned if --colours leaves it out.


@dataclass(frozen=True, eq=False)
class JointCatalog:
    """`entries` are rows of `entry_type`, by falling S/N and in the joint grid's pixels.

    `spectrum` is the first trial's fluxes, and `residual` is the joint S/N under that spectrum.
    `depth` is the 1σ error of the factor on that spectrum, and `covariance` is that of the bands'
    S/N, both where the maps are deep. `trials` is the effective number of independent spectra.
    `pixels` is the searched area, as `sky_pixels` gives it.
    """

    entries: Rows
    residual: Plane
    spectrum: Floats
    depth: float
    covariance: Floats
    trials: float
    expected_false: float
    pixels: float


@dataclass(frozen=True, eq=False)
class _Tile:
    """What one tile adds to the catalog and to its statistics.

    `negative_peaks` and `areas` are counted in bins of coverage. `neighbours` is the residual's
    `_neighbour_sums`. `common_pixels` counts the pixels that all the bands cover, and so says how
    well their `covariance` is measured.
    """

    entries: WindowRows
    negative_peaks: Integers
    areas: Integers
    neighbours: Floats
    covariance: Floats
    common_pixels: int
    searched: float


def _neighbour_sums(maps: Floats) -> Floats:
    """The sum of the squares and the sum of the products of neighbouring pixels."""
    square = product = 0.0
    for one, other in ((maps[:, 1:], maps[:, :-1]), (maps[:, :, 1:], maps[:, :, :-1])):
        both = (one != 0) & (other != 0)
        square += float(np.sum(one**2 + other**2, dtype=float, where=both)) / 2
        product += float(np.sum(one * other, dtype=float, where=both))
    return np.array([square, product])


def find_jointly(
    bands: Sequence[Band],
    shape: tuple[int, ...],
    distortion: Distortion | None,
    settings: Settings,
    workspace: Workspace,
) -> JointCatalog:
    """Search the joint grid tile by tile, and give each entry its chance of being noise."""
    depths, widths = np.array([(band.depth, band.beam.fwhm) for band in bands]).T
    spectra = np.array([settings.colours]) if settings.colours else trial_spectra(depths, widths)
    # The spectra's scale is arbitrary, and this one keeps single precision in range.
    relative = spectra / np.abs(spectra / depths).max(axis=1, keepdims=True)
    sharpest = bands[widths.argmin()].beam
    lowest = fitted_threshold(settings)
    load = sum(band.calibrated.filter.kernels.memory_load for band in bands)
    residual = workspace.plane(shape, np.float32)
    margin = math.ceil(NEIGHBOURHOOD * widths.max())
    shifts = [band.shift() for band in bands]

    def search_tile(core: Box) -> _Tile | None:
        box = core.grown(margin).clipped(shape)
        regrids = [band.regridding(box) for band in bands]
        used = np.array([each.overlaps for each in regrids])
        residual[core.slices] = np.full(core.shape, np.nan)
        if not used.any():
            return None
        views = shared(
            lambda n: BandView(bands[n], regrids[n], workspace), np.flatnonzero(used).tolist()
        )
        search = JointSearch(views, relative[:, used], lowest)
        joint = search.run()
        entries = joint_entries(search, joint, used, shifts)
        maps = search.maps(joint)
        inner = core.within(box)
        entries["x"], entries["y"] = joint.x + box.x0, joint.y + box.y0
        residual[core.slices] = np.where(maps[0] != 0, maps[0], np.nan)[inner]
        for view, fit in zip(views, joint.fits, strict=True):
            maps *= view.on_window(disturbed_zone(fit)) == 0
        fraction = np.max([view.fraction for view in views], axis=0)
        searched = (fraction[inner] > 0) & (fraction[inner] >= settings.min_coverage)
        covered = fraction[inner][fraction[inner] > 0]
        common = np.all([view.searched for view in views], axis=0)
        return _Tile(
            entries=WindowRows.near(core, entries, sharpest),
            negative_peaks=count_peaks(-maps.min(axis=0), fraction, inner),
            areas=np.bincount(coverage_bin(covered), minlength=COVERAGE_BINS),
            neighbours=_neighbour_sums(maps),
            covariance=search.covariances.deepest,
            common_pixels=int(common.sum()) if used.all() else 0,
            searched=sky_pixels(searched, core, distortion),
        )

    # Each tile of a mosaic gets one noise model, so it may be no larger than a sector.
    longest = USUAL_SIDE if any(band.calibrated.sectors for band in bands) else None
    results = workspace.over_tiles(search_tile, shape, margin, load, "joint sources", longest)
    tiles = [tile for tile in results if tile]
    entries = once_each([tile.entries for tile in tiles], sharpest)
    best = max(tiles, key=lambda tile: tile.common_pixels)
    covariance = best.covariance if best.common_pixels else np.eye(len(bands))
    _mention_other_colours(entries[entries["snr"] < settings.threshold], settings)
    entries = entries[(entries["snr"] >= lowest) & (entries["coverage"] >= settings.min_coverage)]
    entries = entries[np.argsort(-entries["snr"], kind="stable")]
    trials = independent_trials(relative / depths, covariance)
    density = _noise_peaks(tiles, trials, len(entries), sharpest, settings)
    entries["false_probability"] = reliability.false_probability(entries["snr"], density, lowest)
    signal = spectra[0] / depths
    return JointCatalog(
        entries=entries[entries["snr"] >= settings.threshold],
        residual=residual,
        spectrum=spectra[0],
        depth=float(signal @ np.linalg.solve(covariance, signal)) ** -0.5,
        covariance=covariance,
        trials=trials,
        expected_false=reliability.number_above(density, settings.threshold),
        pixels=sum(tile.searched for tile in tiles),
    )


def _noise_peaks(
    tiles: Sequence[_Tile], trials: float, entries: int, beam: BeamShape, settings: Settings
) -> Floats:
    """How many peaks of each S/N the noise puts in the searched area that `entries` leave free."""
    negative_peaks = np.sum([tile.negative_peaks for tile in tiles], axis=0)
    areas = np.sum([tile.areas for tile in tiles], axis=0)
    square, product = np.sum([tile.neighbours for tile in tiles], axis=0)
    # This is `reliability.sharpness_of`, from the correlation between neighbouring pixels.
    sharpness = -2 * math.log(product / square) if product > 0 else 1.0
    pixels = int(areas[coverage_bin(np.array(settings.min_coverage)) :].sum())
    counted = NoisePeaks(negative_peaks, 1)
    density = reliability.noise_density(trials * sharpness, counted, areas, settings.min_coverage)
    density *= pixels * math.exp(-SHADOW * entries * beam.fwhm**2 / max(pixels, 1))
    return density


def _mention_other_colours(unlisted: Rows, settings: Settings) -> None:
    clear = unlisted["flux"] > max(settings.threshold, _CLEAR_SNR) * unlisted["flux_error"]
    if settings.colours and (count := np.count_nonzero(clear.any(axis=1))):
        log.info("left out for their colours, though clear in one band: %d", count)
