"""Fluxes at given positions, one by one and stacked."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.filtering.interpolation import bilinear, derivatives
from aztecfilt.filtering.levels import kernels_of
from aztecfilt.filtering.robust import robust_width
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Box, Floats, Integers, Mask, Rows
from aztecfilt.model.records import Calibrated
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources.components import Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.fitting import refine
from aztecfilt.sources.flags import Flag
from aztecfilt.sources.growth import grow
from aztecfilt.sources.neighbours import marked, near, pairs
from aztecfilt.sources.scene import Scene, scene_box, scene_margin, scene_unit
from aztecfilt.sources.search import Search

log = logging.getLogger(__name__)

_SAME_PLACE = 0.05  # FWHM
_MOST_NEIGHBOURS = 40
# Positions that no map could tell apart get errors 100 times the usual, not infinite ones.
_RIDGE = 1e-4
_FEWEST_TO_ALIGN = 8
_BRIGHT_SNR, _OWN_SOURCE = 6.0, 0.75  # the second in FWHM
_STACK_RADIUS = 4  # FWHM
_RANDOM_STACKS, _RANDOM_PIXELS = 500, 200_000

MEASUREMENT = np.dtype(
    [("flux", float), ("error", float), ("coverage", float), ("flags", np.int16)]
)


@dataclass(frozen=True, eq=False)
class Stack:
    """In the map's unit. `image` is the weighted mean of the filtered map around the positions."""

    flux: float
    error: float
    count: int
    image: Floats


class Photometry:
    """Positions are in the map's pixels, and may be NaN."""

    def __init__(
        self, calibrated: Calibrated, x: Floats, y: Floats, settings: Settings, workspace: Workspace
    ) -> None:
        self._calibrated, self._workspace = calibrated, workspace
        self._settings = replace(settings, negative=False)
        self._kernels, self._unit = kernels_of(calibrated.model), scene_unit(calibrated.model)
        self._x, self._y = x, y
        self._on_map = self._inside(Box.whole(calibrated.signal.shape))
        # Each position stands for itself, or for the first row that gave the same one.
        self._original = np.arange(len(x))
        rows = np.flatnonzero(self._on_map)
        later, earlier, _ = pairs(x[rows], y[rows], self._kernels.beam, _SAME_PLACE)
        np.minimum.at(self._original, rows[later], rows[earlier])
        while (self._original != self._original[self._original]).any():
            self._original = self._original[self._original]

    def _inside(self, box: Box) -> Mask:
        column, row = np.rint(self._x), np.rint(self._y)
        return (column >= box.x0) & (column < box.x1) & (row >= box.y0) & (row < box.y1)

    def _tiles(self, lowest: float) -> Iterator[tuple[Search, Box, Integers, Sources]]:
        """Each tile's search and core, with the rows that can be fitted in it as unit sources."""
        shape, settings = self._calibrated.signal.shape, replace(self._settings, min_coverage=1e-6)
        distinct = self._on_map & (self._original == np.arange(len(self._x)))
        for core in self._workspace.tiles(
            shape, scene_margin(self._kernels), self._kernels.memory_load
        ):
            box = scene_box(core, shape, self._kernels)
            search = Search(self._calibrated, box, settings, self._workspace)
            rows = np.flatnonzero(distinct & self._inside(box))
            at = Sources.points(self._x[rows] - box.x0, self._y[rows] - box.y0, np.ones(len(rows)))
            usable = search.scene.allows(at.x, at.y) & (search.coverage(at) >= lowest)
            yield search, core, rows[usable], at[usable]

    def fluxes(self) -> Rows:
        """A `MEASUREMENT` for every position, in the map's unit."""
        result = np.array([(np.nan, np.nan, 0, Flag.OFF_MAP)] * len(self._x), MEASUREMENT)
        for search, core, rows, at in self._tiles(0):
            if not len(rows):
                continue
            fitted, own = (
                replace(at, amplitude=_amplitudes(search.scene, at)),
                self._inside(core)[rows],
            )
            columns = (
                fitted.amplitude * self._unit,
                search.scene.error(at) * _blending(search.scene, at) * self._unit,
                search.coverage(at),
                search.flags(fitted),
            )
            for name, values in zip(MEASUREMENT.names or (), columns, strict=True):
                result[name][rows[own]] = values[own]
        result = result[self._original]
        result["flags"][self._original != np.arange(len(result))] |= Flag.DUPLICATE
        return result

    def common_offset(self, measured: Rows) -> Floats:
        """The (x, y) from the positions to their sources, if the bright ones clearly agree on one.

        A pointing error of a third of a beam would otherwise take a quarter off every flux.
        """
        bright, moves = (measured["flux"] > 4 * measured["error"]), [np.empty((0, 2))]
        if bright.sum() < _FEWEST_TO_ALIGN:
            return np.zeros(2)
        for search, core, rows, at in self._tiles(0):
            rows, at = rows[bright[rows]], at[bright[rows]]
            at = replace(at, amplitude=measured["flux"][rows] / self._unit)
            free = refine(Extraction.of(search.scene, at), 8, 0.1).sources
            moves.append(np.column_stack([free.x - at.x, free.y - at.y])[self._inside(core)[rows]])
        move, beam = np.concatenate(moves), self._kernels.beam
        offset = np.median(move, axis=0)
        spread = robust_width((move - offset).ravel())
        clear = np.hypot(*offset) > max(6 * spread / math.sqrt(len(move)), 0.05 * beam.fwhm)
        return offset * (clear and len(move) >= _FEWEST_TO_ALIGN and spread < 0.3 * beam.fwhm)

    def stack(self) -> Stack:
        """The one flux that best fits all positions inside the coverage cut at once.

        Each position also sees its neighbours' flux, and the fitted zero level has taken a share of
        everyone's. So both the map and the response to unit sources are counted from their means.
        """
        dx, dy = offsets(self._kernels.beam.pixels(_STACK_RADIUS))
        image, image_weight = np.zeros((2, dx.size, dx.size))
        listed, field, random = [], [], np.random.default_rng(self._settings.seed)
        keep = _RANDOM_PIXELS / math.prod(self._calibrated.signal.shape)
        for search, core, rows, at in self._tiles(self._settings.min_coverage):
            scene = search.scene
            # A bright source would swamp the stack if it is a stranger, and the nulls in any case.
            bright = grow(scene, _BRIGHT_SNR)
            ours = near(bright.sources.x, bright.sources.y, at.x, at.y, scene.beam, _OWN_SOURCE)[0]
            strangers = bright.sources[~marked(len(bright.sources), ours)]
            maps = (scene.residual(strangers), scene.filter.response(scene.impulses(at)))
            weight = scene.searched * scene.denominator / scene.noise**2
            at = at[self._inside(core)[rows]]
            values = [derivatives(m, at.x, at.y, 0)[:, 0, 0] / scene.depth(at) ** 2 for m in maps]
            listed.append(np.array([scene.error(at) ** -2, *values]))
            inner = core.within(search.box)
            pixels = (weight[inner] > 0) & (search.fraction[inner] >= self._settings.min_coverage)
            pixels &= random.random(core.shape) < keep
            field.append(
                [
                    v[inner][pixels]
                    for v in (weight, *(m / scene.denominator for m in (*maps, bright.residual)))
                ]
            )
            signal = scene.searched * maps[0] / scene.denominator
            for x, y, share in zip(at.x, at.y, listed[-1][0], strict=True):
                image += share * bilinear(signal, x + dx, y + dy)
                image_weight += share * bilinear(scene.searched, x + dx, y + dy)

        (weight, seen, response), anywhere = np.hstack(listed), np.hstack(field).astype(float)
        if not len(weight):
            raise AztecfiltError(
                f"none of the positions lies above a coverage of {self._settings.min_coverage:g} "
                f"in {self._calibrated.model.observation.name}; check them, or lower --min-coverage"
            )
        level, pedestal, quiet = np.average(anywhere[1:], axis=1, weights=anywhere[0])
        strength = max(float(weight @ (response - pedestal)), 1e-30)
        chance = (anywhere[3] - quiet) * np.sqrt(anywhere[0])
        nulls = [
            np.sqrt(weight) @ random.choice(chance, len(weight)) for _ in range(_RANDOM_STACKS)
        ]
        # Overlaps raise the variance of the sum just as they raise its strength.
        error = float(np.std(nulls)) / math.sqrt(weight.sum() * strength)
        mean_image = image / np.where(image_weight > 0, image_weight, np.nan) - level
        flux = float(weight @ (seen - level)) / strength
        return Stack(flux * self._unit, error * self._unit, len(weight), mean_image * self._unit)


def _amplitudes(scene: Scene, at: Sources) -> Floats:
    """The exact joint fit, by conjugate gradients through the filter itself."""
    from scipy.sparse.linalg import LinearOperator, cg

    depth = scene.depth(at)

    def sampled(image: Floats) -> Floats:
        return derivatives(image, at.x, at.y, 0)[:, 0, 0] / depth

    def normal(scaled: Floats) -> Floats:
        impulses = scene.impulses(replace(at, amplitude=scaled / depth))
        return sampled(scene.filter.response(impulses)) + _RIDGE * scaled

    operator = LinearOperator((len(at),) * 2, normal, dtype=float)
    enough = 1e-3 * float(np.median(scene.error(at) * depth))
    solution, unfinished = cg(
        operator, sampled(scene.numerator), rtol=1e-6, atol=enough, maxiter=600
    )
    if unfinished:
        log.warning(
            "the positions are too dense for the map to tell them apart, and the joint fit did not "
            "settle; thin the list, or use --stack"
        )
    return solution / depth


def _blending(scene: Scene, at: Sources) -> Floats:
    """How many times each error grows when its neighbours' fluxes are free too."""
    first, second, distance = pairs(at.x, at.y, scene.beam, max(scene.response.range_of(0.03), 3))
    order = np.lexsort((distance, first))
    starts, second = np.searchsorted(first[order], np.arange(len(at) + 1)), second[order]
    factor = np.ones(len(at))
    for index in np.flatnonzero(np.diff(starts)):
        members = np.append(index, second[starts[index] : starts[index + 1]][:_MOST_NEIGHBOURS])
        upper, matrix = np.triu_indices(len(members), 1), np.zeros((len(members),) * 2)
        dx, dy = (v[members[upper[0]]] - v[members[upper[1]]] for v in (at.x, at.y))
        matrix[upper] = scene.response_at(at[members[:1]]).correlation(dx, dy)
        matrix += matrix.T + (1 + _RIDGE) * np.eye(len(members))
        factor[index] = math.sqrt(abs(np.linalg.inv(matrix)[0, 0]))
    return factor
