"""The histograms of a filtered map's pixels, the P(D) that its number counts are fitted to."""

import math
from dataclasses import dataclass
from functools import partial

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

# In the map's usual error. Brighter sources are counted one by one, since their beam's errors would
# pass for faint sources.
_TOP = 20
# Pixels whose errors agree to this share make one class. None has an error over the top's eighth.
_CLASS_STEP, _NOISIEST = 0.1, _TOP / 8
_STEPS_AN_ERROR, _QUIETEST = 5, 0.25
# In FWHM: what is left out around a source that is counted apart, and the least side of a patch.
_CLEARANCE, _PATCH = 1.5, 6
_REACH = 4  # FWHM, of a source's response
_MOST_PATCHES = 900
_WHOLE = 0.99  # of the pixels around one that sees a source as the others do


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
        """There is room for a blend of the brightest sources."""
        return 2 * math.ceil(1.6 * self.top / self.step)

    @property
    def errors(self) -> Floats:
        """Of each class."""
        span = math.log(_NOISIEST * self.error / self.least_error)
        return self.least_error * np.exp(np.arange(0, span, _CLASS_STEP))


@dataclass(frozen=True, eq=False)
class Deflections:
    """`patches` is [patch of the map, class × bin], in pixels.

    `responses[class]` is the filtered map of a unit source. `apart` are the fluxes of the sources
    that were taken out, and `entries` those of the whole catalog, which covers `area` pixels.
    `resolved` is how many of the entries are.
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


# The histograms, the responses, the entries, which of those are counted apart, and the area.
_Tile = tuple[sparse.csr_array, Floats, Rows, Mask, int]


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
        scene, (fit, entries) = window.scene, search(window, window.known(), settings)
        # Nothing else may be chosen by what the map holds, or the histogram would be skewed.
        apart = (np.abs(entries["amplitude"]) > scale.top) | (entries["flags"] & Flag.RESOLVED > 0)
        inside = np.zeros(scene.searched.shape, bool)
        inside[window.inner] = True
        inside &= scene.searched & (window.fraction >= settings.min_coverage)
        used = inside & (window.surroundings > _WHOLE) & ~disturbed_zone(fit)
        used &= ~around(fit.sources[apart], used.shape, beam, _CLEARANCE)
        (y, x), depth = np.nonzero(used), scene.denominator[used]
        value = Fit.of(scene, fit.sources[apart]).residual[used] / depth * window.unit
        error = scene.noise[used] / np.sqrt(depth) * window.unit
        kind = np.rint(np.log(error / scale.least_error) / _CLASS_STEP).astype(int).clip(0)
        place = np.floor((value - scale.start) / scale.step).astype(int)
        kept = (kind < classes) & (place >= 0) & (place < scale.bins)
        corner = window.box.moved(origin.x0, origin.y0)
        patch = (y + corner.y0) // side * across + (x + corner.x0) // side
        counts = sparse.csr_array(
            (np.ones(kept.sum()), (patch[kept], (kind * scale.bins + place)[kept])),
            (across * down, classes * scale.bins),
        )
        kinds = np.full(used.shape, -1)
        kinds[y[kept], x[kept]] = kind[kept]
        listed = window.owns(fit.sources) & inside[fit.sources.pixels] & (entries["total"] > 0)
        responses = _responses(scene, kinds, classes)
        return counts, responses, entries[listed], apart[listed], int(inside.sum())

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
    responses = np.sum(stamps, axis=0) + 1e-30 * centred(kernels.response, beam.pixels(_REACH))
    entries = np.concatenate(listed)
    return Deflections(
        scale,
        sum(counts[1:], counts[0]),
        responses / responses.max(axis=(1, 2), keepdims=True),
        entries["size"]["total"][np.concatenate(apart)],
        entries["size"]["total"],
        sum(areas),
        int(np.count_nonzero(entries["flags"] & Flag.RESOLVED)),
    )


def _responses(scene: Scene, kinds: Integers, classes: int) -> Floats:
    """[class, y, x]: sums over sources on a lattice, each counted most in its own pixel's class.

    Rough weights widen the response, so that of even weights will not do.
    """
    half = scene.beam.pixels(_REACH)
    inner = np.s_[half : -half - 1 : 2 * half + 1]
    y, x = (half + (2 * half + 1) * each for each in np.nonzero(kinds[inner, inner] >= 0))
    if not len(x):
        return np.zeros((classes, 2 * half + 1, 2 * half + 1))
    unit = Sources.at(x.astype(float), y.astype(float), np.ones(len(x)))
    dx, dy = offsets(half)
    at = y[:, None, None] + dy, x[:, None, None] + dx
    depth = scene.denominator[at]
    stamps = scene.filter.response(scene.impulses(unit))[at] / np.where(depth > 0, depth, np.inf)
    return np.tensordot(np.exp(-np.abs(np.arange(classes)[:, None] - kinds[y, x])), stamps, 1)


def _scale(calibrated: Calibrated, cut: float) -> Scale:
    fraction, weights = calibrated.observation.fraction, []
    step = 1 + math.prod(fraction.shape) // 10**6
    for box in strips(fraction.shape):
        coverage = calibrated.coverage[box.slices]
        weights.append(coverage[(coverage > 0) & (fraction[box.slices] >= cut)][::step].copy())
    usual, least = np.percentile(np.concatenate(weights).astype(float), [50, 95]) ** -0.5
    return Scale(float(usual), float(max(least, _QUIETEST * usual)))
