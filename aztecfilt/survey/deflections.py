"""The histograms of a filtered map's pixels, the P(D) that its number counts are fitted to."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aztecfilt.catalog.entries import search, searched_window
from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.disturbance import around, disturbed_zone
from aztecfilt.detection.windows import over_own_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import centred, offsets
from aztecfilt.model.images import Box, Floats, Integers, Mask, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.reduction.sector_maps import over_sectors
from aztecfilt.runtime.planes import strips
from aztecfilt.runtime.workspace import Workspace

# In usual errors: the highest flux that the histograms model. Brighter sources are counted one by
# one, since their beam's errors would pass for faint sources.
_TOP = 20
_CLASS_STEP = 0.1  # Pixels whose errors agree to this share make one class.
_NOISIEST = _TOP / 8  # usual errors. Noisier pixels are left out.
_QUIETEST = 0.25  # usual errors. The first class has at least this error.
_STEPS_AN_ERROR = 5  # bins of a histogram in the least error
_CLEARANCE = 1.5  # FWHM that are left out around a source that is counted apart
_PATCH = 6  # FWHM, the least side of the patches whose scatter gives the errors
_MOST_PATCHES = 900
_REACH = 4  # FWHM, the half-width of a source's response
# A pixel is used if this share of those around it has data, so that its response is the usual one.
_WHOLE = 0.99


@dataclass(frozen=True, eq=False)
class Scale:
    """The histograms' bins, in the map's unit, for a map whose errors are about `error`."""

    error: float
    least_error: float

    @property
    def top(self) -> float:
        return _TOP * self.error

    @property
    def step(self) -> float:
        return self.least_error / _STEPS_AN_ERROR

    @property
    def start(self) -> float:
        return -self.top

    @property
    def bins(self) -> int:
        """The number of bins, which leaves room for a blend of the brightest sources."""
        return 2 * math.ceil(1.6 * self.top / self.step)

    @property
    def errors(self) -> Floats:
        """The error of each class of pixels."""
        span = math.log(_NOISIEST * self.error / self.least_error)
        return self.least_error * np.exp(np.arange(0, span, _CLASS_STEP))


@dataclass(frozen=True, eq=False)
class Deflections:
    """A map's histograms, and the sources that go with them.

    `patches` counts pixels, as [patch of the map, class × bin]. `responses[class]` is the filtered
    map of a unit source. `apart` holds the fluxes of the sources that were taken out, and `entries`
    those of the whole catalog, which covers `area` pixels. `resolved` counts its resolved entries.
    """

    scale: Scale
    patches: sparse.csr_array
    responses: Floats
    apart: Floats
    entries: Floats
    area: int
    resolved: int

    @property
    def histograms(self) -> Floats:
        return np.asarray(self.patches.sum(axis=0), float).reshape(-1, self.scale.bins)


class _Tile(NamedTuple):
    """One tile's part of `Deflections`. `is_apart` marks the entries that were taken out."""

    patches: sparse.csr_array
    responses: Floats
    entries: Rows
    is_apart: Mask
    area: int


def _sector_tiles(
    scale: Scale,
    shape: tuple[int, ...],
    settings: Settings,
    calibrated: Calibrated,
    workspace: Workspace,
) -> list[_Tile]:
    """`shape` is the whole map's, which is divided into patches."""
    classes = len(scale.errors)
    beam = calibrated.filter.psf.shape
    origin = calibrated.observation.sector.box
    side = max(beam.pixels(_PATCH), math.ceil(math.sqrt(math.prod(shape) / _MOST_PATCHES)))
    across = shape[1] // side + 1
    down = shape[0] // side + 1

    def one_tile(core: Box) -> _Tile:
        window = searched_window(calibrated, core, settings, workspace)
        scene = window.scene
        fit, entries = search(window, window.known(), settings)
        # Only these are taken out. Any other choice by what the map holds would skew the histogram.
        is_resolved = (entries["flags"] & Flag.RESOLVED) > 0
        apart = (np.abs(entries["amplitude"]) > scale.top) | is_resolved
        inside = np.zeros(scene.searched.shape, bool)
        inside[window.inner] = True
        inside &= scene.searched & (window.fraction >= settings.min_coverage)
        used = inside & (window.surroundings > _WHOLE) & ~disturbed_zone(fit)
        used &= ~around(fit.sources[apart], used.shape, beam, _CLEARANCE)
        y, x = np.nonzero(used)
        depth = scene.denominator[used]
        value = Fit.of(scene, fit.sources[apart]).residual[used] / depth * window.unit
        error = scene.noise[used] / np.sqrt(depth) * window.unit
        pixel_class = np.rint(np.log(error / scale.least_error) / _CLASS_STEP).astype(int).clip(0)
        pixel_bin = np.floor((value - scale.start) / scale.step).astype(int)
        kept = (pixel_class < classes) & (pixel_bin >= 0) & (pixel_bin < scale.bins)
        corner = window.box.moved(origin.x0, origin.y0)
        patch = (y + corner.y0) // side * across + (x + corner.x0) // side
        counts = sparse.csr_array(
            (np.ones(kept.sum()), (patch[kept], (pixel_class * scale.bins + pixel_bin)[kept])),
            (across * down, classes * scale.bins),
        )
        class_map = np.full(used.shape, -1)
        class_map[y[kept], x[kept]] = pixel_class[kept]
        listed = window.owns(fit.sources) & inside[fit.sources.pixels] & (entries["total"] > 0)
        responses = _responses(scene, class_map, classes)
        return _Tile(counts, responses, entries[listed], apart[listed], int(inside.sum()))

    return over_own_windows(one_tile, calibrated, workspace, label="histograms")


def measure_deflections(
    calibrated: Calibrated, settings: Settings, workspace: Workspace
) -> Deflections:
    scale = _scale(calibrated, settings.min_coverage)
    kernels = calibrated.filter.kernels
    beam = kernels.beam
    work = partial(_sector_tiles, scale, calibrated.signal.shape, settings.for_results())
    sectors = over_sectors(lambda sector: work, calibrated, workspace, "histograms")
    tiles = [tile for _, own in sectors for tile in own]
    counts, stamps, listed, apart, areas = zip(*tiles, strict=True)
    # A class that has no source of the lattice gets the response under even weights.
    responses = np.sum(stamps, axis=0) + 1e-30 * centred(kernels.response, beam.pixels(_REACH))
    entries = np.concatenate(listed)
    return Deflections(
        scale=scale,
        patches=sum(counts[1:], counts[0]),
        responses=responses / responses.max(axis=(1, 2), keepdims=True),
        apart=entries["size"]["total"][np.concatenate(apart)],
        entries=entries["size"]["total"],
        area=sum(areas),
        resolved=int(np.count_nonzero(entries["flags"] & Flag.RESOLVED)),
    )


def _responses(scene: Scene, class_map: Integers, classes: int) -> Floats:
    """Each class's summed response to a lattice of unit sources, as [class, y, x].

    A source counts most in its own pixel's class, which `class_map` gives, and less in those near
    it. The response is measured since rough weights make it wider than even weights do.
    """
    half = scene.beam.pixels(_REACH)
    inner = np.s_[half : -half - 1 : 2 * half + 1]
    y, x = (half + (2 * half + 1) * each for each in np.nonzero(class_map[inner, inner] >= 0))
    if not len(x):
        return np.zeros((classes, 2 * half + 1, 2 * half + 1))
    unit = Sources.at(x.astype(float), y.astype(float), np.ones(len(x)))
    dx, dy = offsets(half)
    at = y[:, None, None] + dy, x[:, None, None] + dx
    depth = scene.denominator[at]
    stamps = scene.filter.response(scene.impulses(unit))[at] / np.where(depth > 0, depth, np.inf)
    weights = np.exp(-np.abs(np.arange(classes)[:, None] - class_map[y, x]))
    return np.tensordot(weights, stamps, 1)


def _scale(calibrated: Calibrated, cut: float) -> Scale:
    fraction = calibrated.observation.fraction
    weights = []
    step = 1 + math.prod(fraction.shape) // 10**6
    for box in strips(fraction.shape):
        coverage = calibrated.coverage[box.slices]
        weights.append(coverage[(coverage > 0) & (fraction[box.slices] >= cut)][::step].copy())
    usual, least = np.percentile(np.concatenate(weights).astype(float), [50, 95]) ** -0.5
    return Scale(float(usual), float(max(least, _QUIETEST * usual)))
