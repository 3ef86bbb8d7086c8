"""One flux for each group of a list, all fitted at once (Viero et al. 2013).

The zero level is fitted as one more group: a sheet of sources that covers the list's footprint
evenly. That is just what random positions are on average, so their stack is zero on any sky.
"""

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from aztecfilt.catalog.catalog import coverage_areas
from aztecfilt.detection.disturbance import disturbed_zone
from aztecfilt.detection.windows import Window, over_own_windows, scene_unit
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.linear import LinearModel
from aztecfilt.fitting.neighbours import marked, nearest, sums_by
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Box, Floats, Integers, Mask
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.reduction.sector_maps import Work, over_sectors
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.position_list import PositionList, SectorList

log = logging.getLogger(__name__)

_MATCH_RADIUS = 0.3  # FWHM. A bright source this near a position belongs to it.
_LIGHT_RADIUS = 1.5  # FWHM. Within this of a group's bright source, the residual is not its noise.
# If some position of a group lies on any given source with this probability, an outlier in the
# group may be a coincidence.
_NOTABLE_CHANCE = 0.01
_IMAGE_RADIUS = 4  # the half-width of a stack's image, in FWHM
_IMAGES_AT_ONCE = 512  # cut-outs that are held in memory together
_SHEETS = 2  # the zero levels inside the list's footprint and outside it
_MEMORY_LOAD = 1.5  # over that of a search
_SAMPLES = 50_000  # About this many pixels of the whole map give the residual's variance.


@dataclass(frozen=True, eq=False)
class Stack:
    """In the map's unit. `image` is the weighted mean of the filtered map around the positions."""

    flux: float
    error: float
    count: int
    image: Floats


class _WindowEquations:
    """One window's normal equations, for the groups and then the sheets in and off the footprint.

    Outliers, which are very bright or badly fitted sources, are fitted one by one and subtracted.
    All other positions are fitted together.

    Attributes:
        equations: The normal matrix, with the right-hand side as a last column.
        samples: The S/N map of each group and sheet, and then of the data, at some pixels.
        weights: The weight that a position would have at each of those pixels.
        lit_by: The group whose bright source covers each of those pixels, or -1.
        outliers: (group, flux, error, x, y) of each listed outlier. The flux and the error are
            times its weight. The error is 0 if its position is also fitted with the others.
        count: Each group's number of positions, with its outliers.
        weight: Each group's weight, with its outliers.
        fitted_weight: Each group's weight among the positions that are fitted together.
        area: The usable pixels in the footprint.
        images: Each group's weighted sum of the filtered map around its positions.
        image_weights: The sum of the weights in each of those pixels.
    """

    def __init__(
        self, window: Window, listed: SectorList, groups: Integers, lowest: float, beams: float
    ) -> None:
        scene = window.scene
        rows, at = listed.in_window(window)
        known = window.known()
        self._size = groups.max() + 1
        covered = scene.searched & (window.fraction >= lowest)
        # Nothing that is done to the map may depend on the list, or chance would select its peaks.
        disturbed = disturbed_zone(known)
        bright = known.sources
        # A source whose S/N² exceeds the number of beams would alone double the map's variance.
        # Such sources are too few to average out.
        is_outlier = (known.snr**2 > beams) | disturbed[bright.pixels]
        fit = Fit.of(scene, bright[is_outlier])
        usable = covered & ~disturbed
        rows = rows[covered[at.pixels]]
        at = at[covered[at.pixels]]
        group = groups[rows]
        own = window.owns(at)
        fitted = usable[at.pixels]
        found, place = nearest(bright.x, bright.y, at.x, at.y, scene.beam, _MATCH_RADIUS)

        # The outliers at listed positions, with the flux that a fit of a point would give them.
        is_listed_outlier = is_outlier[found] & own[place]
        outliers = bright[found[is_listed_outlier]]
        outlier_places = place[is_listed_outlier]
        corner = window.maps.observation.sector.box
        on_map = window.on_map(outliers).shifted(corner.x0, corner.y0)
        point_share = scene.correlation.centre(scene.mix(outliers), outliers.extent)[:, 0]
        error = np.where(fitted[outlier_places], 0, scene.error(at[outlier_places]))
        # A position counts by its inverse variance, so one in a hole counts for little.
        weight = scene.error(at) ** -2.0
        scaled = weight[outlier_places] * np.array([outliers.amplitude * point_share, error])
        self.outliers = np.c_[group[outlier_places], scaled.T, on_map.x, on_map.y]
        counted = own & (fitted | marked(len(at), outlier_places))
        self.count = np.bincount(group[counted], minlength=self._size)
        self.weight = sums_by(group[counted], weight[counted], self._size)
        self.fitted_weight = sums_by(group[own & fitted], weight[own & fitted], self._size)

        # The pixels at which the residual's variance is sampled.
        footprint = listed.footprint.mask(at, scene.filter.shape)
        core = np.zeros_like(usable)
        core[window.inner] = True
        self.area = int((usable & footprint & core).sum())
        pixels = np.flatnonzero(usable & footprint & core)
        pixels = pixels[:: 1 + int(beams * scene.beam.area) // _SAMPLES]
        y, x = np.unravel_index(pixels, core.shape)
        lights = place[~is_outlier[found]]
        lit, light = nearest(
            x.astype(float), y.astype(float), at.x[lights], at.y[lights], scene.beam, _LIGHT_RADIUS
        )
        self.weights = (scene.denominator / scene.noise**2).ravel()[pixels].astype(float)
        self.lit_by = np.full(len(pixels), -1)
        self.lit_by[lit] = group[lights[light]]

        # Together the two sheets make a constant, whose edges are the map's own.
        sheets = (usable & footprint, ~(usable & footprint) & ~disturbed)
        self._equations(fit, at[fitted], group[fitted], core, sheets, pixels)
        self._images(fit, at[own & fitted], group[own & fitted], usable, sheets[0])

    def _equations(
        self,
        fit: Fit,
        at: Sources,
        group: Integers,
        core: Mask,
        sheets: tuple[Mask, Mask],
        pixels: Integers,
    ) -> None:
        scene = fit.scene
        model = LinearModel(scene, at, sheets)
        # Each of the model's values belongs to a group, and each sheet is a group of its own.
        groups = np.append(group, self._size + np.arange(_SHEETS))
        own = np.append(core[at.pixels], np.ones(_SHEETS, bool))
        columns = []
        samples = []

        def add(numerator: Floats) -> None:
            columns.append(sums_by(groups[own], model.overlaps(numerator, core)[own]))
            samples.append(numerator.ravel()[pixels] * scene.gain.ravel()[pixels])

        for each in range(self._size + _SHEETS):
            add(model.response((groups == each).astype(float)))
        add(fit.residual)
        self.equations = np.array(columns).T
        self.samples = np.array(samples, np.float32)

    def _images(self, fit: Fit, at: Sources, group: Integers, usable: Mask, sheet: Mask) -> None:
        scene = fit.scene
        dx, dy = offsets(scene.beam.pixels(_IMAGE_RADIUS))
        signal = fit.residual / scene.denominator
        weight = scene.error(at) ** -2
        self.images, self.image_weights = np.zeros((2, self._size, dx.size, dx.size))
        if not len(at):
            return
        mean = np.average(signal[sheet], weights=(scene.denominator / scene.noise**2)[sheet])
        signal = (signal - mean) * usable
        for some in np.array_split(np.arange(len(at)), 1 + len(at) // _IMAGES_AT_ONCE):
            x, y = at.x[some, None, None] + dx, at.y[some, None, None] + dy
            shares = (group[some] == np.arange(self._size)[:, None]) * weight[some]
            self.images += np.tensordot(shares, bilinear(signal, x, y), 1)
            self.image_weights += np.tensordot(shares, bilinear(usable, x, y), 1)


def _sector_equations(
    listed: SectorList,
    groups: Integers,
    lowest: float,
    beams: float,
    calibrated: Calibrated,
    workspace: Workspace,
) -> list[_WindowEquations]:
    def stack_tile(core: Box) -> _WindowEquations:
        window = Window(calibrated, core, 1e-6, workspace)
        return _WindowEquations(window, listed, groups, lowest, beams)

    return over_own_windows(stack_tile, calibrated, workspace, _MEMORY_LOAD, "stack")


def stacks(
    calibrated: Calibrated,
    listed: PositionList,
    groups: Integers,
    settings: Settings,
    workspace: Workspace,
) -> list[Stack]:
    """Each group's stack. `groups` count from 0. Positions under the coverage cut are left out."""
    lowest = settings.min_coverage
    beams = coverage_areas(calibrated, lowest)[1] / listed.beam.area

    def work_for(sector: Sector) -> Work[list[_WindowEquations]]:
        return partial(_sector_equations, listed.in_sector(sector), groups, lowest, beams)

    sectors = over_sectors(work_for, calibrated, workspace, "stack", _MEMORY_LOAD)
    parts = [part for _, own in sectors for part in own]
    count = np.sum([part.count for part in parts], axis=0)
    if not np.any(count):
        raise AztecfiltError(
            f"none of the positions lies above a coverage of {lowest:g} "
            f"in {calibrated.observation.name}; check them, or lower --min-coverage"
        )
    flux, variance = _solved(parts)
    weight = np.where(count, np.sum([part.weight for part in parts], axis=0), np.nan)
    fitted_share = np.sum([part.fitted_weight for part in parts], axis=0) / weight
    flux = flux * fitted_share
    variance = variance * fitted_share**2
    outliers = np.concatenate([part.outliers for part in parts])
    # The chance that some position of each group lies on any given source.
    chance = count * math.pi * (_MATCH_RADIUS * listed.beam.fwhm) ** 2
    chance /= max(sum(part.area for part in parts), 1)
    for group in np.unique(outliers[:, 0]).astype(int):
        own = outliers[outliers[:, 0] == group, 1:] / [weight[group], weight[group], 1, 1]
        flux[group] += own[:, 0].sum()
        variance[group] += own[:, 1] @ own[:, 1]
        if chance[group] > _NOTABLE_CHANCE:
            variance[group] += _dominant_source_variance(own, variance[group])
    images, weights = np.sum([(part.images, part.image_weights) for part in parts], axis=0)
    images /= np.where(weights, weights, np.nan)
    unit = scene_unit(calibrated.observation, calibrated.filter.kernels)
    results = zip(flux * unit, np.sqrt(variance) * unit, count.tolist(), images * unit, strict=True)
    return [Stack(*each) for each in results]


def _solved(parts: list[_WindowEquations]) -> tuple[Floats, Floats]:
    """Each group's flux and its variance, which is scaled to the residual to include confusion."""
    equations = np.sum([part.equations for part in parts], axis=0)
    sharpness = np.sqrt(equations.diagonal().clip(0))
    error = 1 / np.where(sharpness > 0, sharpness, np.inf)
    scale = np.outer(error, error)
    inverse = np.linalg.pinv(equations[:, :-1] * scale) * scale
    flux = inverse @ equations[:, -1]
    squares = np.concatenate([np.append(-flux, 1) @ part.samples for part in parts]) ** 2
    lit_by = np.concatenate([part.lit_by for part in parts])
    size = len(flux) - _SHEETS
    weights = np.concatenate([part.weights for part in parts])
    # A group's own sources are not its noise, however much their fluxes differ. The others' are.
    weighted = weights * squares
    total = weighted.sum() - np.bincount(lit_by + 1, weighted, size + 1)[1:]
    count = weights.sum() - np.bincount(lit_by + 1, weights, size + 1)[1:]
    square = np.divide(total, count, out=np.ones(size), where=count > 1e-6 * weights.sum())
    return flux[:-_SHEETS], square * np.abs(inverse.diagonal()[:-_SHEETS])


def _dominant_source_variance(outliers: Floats, variance: float) -> float:
    """The variance to add if one of a group's `outliers`, each (flux, error, x, y), dominates it.

    That is its squared flux, less the others' and less the group's `variance`. A position may lie
    on that source by chance, so the mean is uncertain by at least this much.
    """
    squares = outliers[:, 0] ** 2
    excess = max(0.0, float(2 * squares.max() - squares.sum() - variance))
    if excess > variance:
        log.warning(
            "one bright source, at pixel %.0f, %.0f, outweighs the rest of its stack, and widens "
            "the error; remove it from the list to measure the others",
            *outliers[squares.argmax(), 2:],
        )
    return excess
