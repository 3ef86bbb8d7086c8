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

_CLEAR_SNR = 5.0


@dataclass(frozen=True, eq=False)
class JointCatalog:
    """`entries` are by falling S/N, in the joint grid's pixels. Each is of `entry_type`.

    `residual`, `depth` and `spectrum` are those of the first trial. `depth` is the 1σ of the factor
    on that spectrum, and `covariance` is that of the bands' S/N, both where the maps are deep.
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
    """`pits` and `areas` are by coverage, and `neighbours` are `_neighbour_sums` of the residual.

    The bands' `covariance` is from the pixels that all of them have, which are so many as `shared`.
    """

    entries: WindowRows
    pits: Integers
    areas: Integers
    neighbours: Floats
    covariance: Floats
    shared: int
    searched: float


def _neighbour_sums(maps: Floats) -> Floats:
    """Of the squares and of the products of neighbouring pixels."""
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
    depths, widths = np.array([(band.depth, band.beam.fwhm) for band in bands]).T
    spectra = np.array([settings.colours]) if settings.colours else trial_spectra(depths, widths)
    # Any scale will do, and this one keeps single precision in range.
    relative = spectra / np.abs(spectra / depths).max(axis=1, keepdims=True)
    sharpest, lowest = bands[widths.argmin()].beam, fitted_threshold(settings)
    load = sum(band.calibrated.filter.kernels.memory_load for band in bands)
    residual, margin = workspace.plane(shape, np.float32), math.ceil(NEIGHBOURHOOD * widths.max())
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
        entries, maps, inner = (
            joint_entries(search, joint, used, shifts),
            search.maps(joint),
            core.within(box),
        )
        entries["x"], entries["y"] = joint.x + box.x0, joint.y + box.y0
        residual[core.slices] = np.where(maps[0] != 0, maps[0], np.nan)[inner]
        for view, fit in zip(views, joint.fits, strict=True):
            maps *= view.on_window(disturbed_zone(fit)) == 0
        fraction = np.max([view.fraction for view in views], axis=0)
        searched = (fraction[inner] > 0) & (fraction[inner] >= settings.min_coverage)
        return _Tile(
            WindowRows.near(core, entries, sharpest),
            count_peaks(-maps.min(axis=0), fraction, inner),
            np.bincount(
                coverage_bin(fraction[inner][fraction[inner] > 0]), minlength=COVERAGE_BINS
            ),
            _neighbour_sums(maps),
            search.covariances.deepest,
            int(used.all() * np.all([view.searched for view in views], axis=0).sum()),
            sky_pixels(searched, core, distortion),
        )

    # Each tile of a mosaic gets one noise model, so it may be no larger than a sector.
    longest = USUAL_SIDE if any(band.calibrated.sectors for band in bands) else None
    tiles = [
        each
        for each in workspace.over_tiles(search_tile, shape, margin, load, "joint sources", longest)
        if each
    ]
    entries, best = (
        once_each([tile.entries for tile in tiles], sharpest),
        max(tiles, key=lambda tile: tile.shared),
    )
    covariance = best.covariance if best.shared else np.eye(len(bands))
    pits, areas, (square, product) = (
        np.sum([getattr(tile, name) for tile in tiles], axis=0)
        for name in ("pits", "areas", "neighbours")
    )
    # As `reliability.sharpness_of`, from the correlation between neighbouring pixels.
    sharpness = -2 * math.log(product / square) if product > 0 else 1.0
    _mention_other_colours(entries[entries["snr"] < settings.threshold], settings)
    entries = entries[(entries["snr"] >= lowest) & (entries["coverage"] >= settings.min_coverage)]
    entries = entries[np.argsort(-entries["snr"], kind="stable")]
    trials = independent_trials(relative / depths, covariance)
    pixels = int(areas[coverage_bin(np.array(settings.min_coverage)) :].sum())
    counted = NoisePeaks(pits, 1)
    density = reliability.noise_density(trials * sharpness, counted, areas, settings.min_coverage)
    density *= pixels * math.exp(-SHADOW * len(entries) * sharpest.fwhm**2 / max(pixels, 1))
    entries["false_probability"] = reliability.false_probability(entries["snr"], density, lowest)
    signal = spectra[0] / depths
    return JointCatalog(
        entries[entries["snr"] >= settings.threshold],
        residual,
        spectra[0],
        float(signal @ np.linalg.solve(covariance, signal)) ** -0.5,
        covariance,
        trials,
        reliability.number_above(density, settings.threshold),
        sum(tile.searched for tile in tiles),
    )


def _mention_other_colours(unlisted: Rows, settings: Settings) -> None:
    clear = unlisted["flux"] > max(settings.threshold, _CLEAR_SNR) * unlisted["flux_error"]
    if settings.colours and (count := np.count_nonzero(clear.any(axis=1))):
        log.info("left out for their colours, though clear in one band: %d", count)
