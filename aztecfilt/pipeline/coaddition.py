"""Repeat observations made into one map. Each is read twice: to measure it, and to add it."""

import functools
import logging
import math
from collections.abc import Sequence

import numpy as np

from aztecfilt.coadding.coadd import Coadd
from aztecfilt.coadding.jackknives import Jackknives
from aztecfilt.coadding.regridding import Regridding
from aztecfilt.coadding.screening import uneven_beam
from aztecfilt.coadding.weighted_mean import WeightedMean, seam
from aztecfilt.coadding.weights import instrument_errors
from aztecfilt.io.maps.common_grid import apart, common_grid, pixel_map
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.coadd_inputs import Inputs
from aztecfilt.pipeline.measured_maps import Measured, common_unit
from aztecfilt.pipeline.members import Member, check_one_band
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.template import fit_core
from aztecfilt.runtime.planes import split
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_USUAL_JACKKNIVES = 16  # which give the noise's level to about 1% on a small map
_TILE = 1024


class Coaddition:
    """If it is `tolerant`, a map that cannot be used is left out, and tiles need not overlap."""

    def __init__(
        self, members: Sequence[Member], settings: Settings, workspace: Workspace, tolerant: bool
    ) -> None:
        check_one_band(members)
        self._members, self._settings, self._workspace = members, settings, workspace
        places = [each.sky.coordinates for each in members]
        self._grid = common_grid(places, settings.pixel_size, must_overlap=not tolerant)
        self.sky = Sky(self._grid, common_unit(members), members[0].sky.target)
        self._tolerant = tolerant

    def run(self) -> tuple[Coadd, list[Measured]]:
        """With the maps that are in it."""
        inputs = Inputs(self._members, self.sky, self._settings, self._workspace, self._tolerant)
        maps, rows = inputs.maps, inputs.rows
        # Sums are kept in units of a typical error, so that single precision holds any unit.
        scale = float(np.median(rows["depth"][list(maps)]))
        count = self._jackknife_count(len(maps))
        stack = WeightedMean(self._shape, len(maps), count, self._workspace)
        half = max(math.ceil(len(each.psf.image) / 2 * self._zoom(each)) for each in maps.values())
        kernels, order = {}, _joined_order({row: each.covered for row, each in maps.items()})
        white = np.array([each.white_depth for each in maps.values()])
        errors = dict(zip(maps, instrument_errors(rows["depth"][list(maps)], white), strict=True))
        for number, row in enumerate(self._workspace.track(order, "coadd", len(maps))):
            kernels[row] = self._add(stack, number, maps[row], rows[row], errors[row], scale, half)
        rows["weight"] /= rows["weight"].sum()
        each_kernel = np.array([kernels.pop(row) for row in maps])
        kernel = np.tensordot(rows["weight"][list(maps)], each_kernel, 1)
        _check_kernel(inputs, np.array(list(errors.values())), each_kernel, kernel)

        beam, sightings = fit_core(kernel, half, half, "the coadd's kernel")[3], inputs.sightings
        places = np.vstack([sightings[row].place for row in maps]).T
        snr = np.concatenate([sightings[row].snr for row in maps])
        bright = np.column_stack([*np.linalg.solve(self._grid.grid.matrix, places), snr])
        jackknives = Jackknives(stack, bright, self._grid.grid, beam, self._workspace)
        overlap = any(stack.shared[box.slices].any() for box in jackknives.tiles)
        if len(maps) > 1 and not (overlap or self._tolerant):
            raise apart(maps[order[-1]].member.source, maps[order[0]].member.source)
        return Coadd(stack, scale, kernel, beam, jackknives, rows), list(maps.values())

    @property
    def _shape(self) -> tuple[int, int]:
        return self._grid.shape[0], self._grid.shape[1]

    def _zoom(self, each: Measured) -> float:
        return each.member.sky.coordinates.grid.size / self._grid.grid.size

    def _jackknife_count(self, maps: int) -> int:
        asked, most = self._settings.realizations, maps - 1
        if asked and asked > most:
            log.warning(
                "--realizations is lowered to %d, since %d maps give no more independent ones",
                most,
                most + 1,
            )
        return min(_USUAL_JACKKNIVES if asked is None else asked, most)

    def _add(
        self,
        stack: WeightedMean,
        number: int,
        each: Measured,
        row: Rows,
        error: float,
        scale: float,
        half: int,
    ) -> Floats:
        """Completes the map's `row`, and returns its kernel on the grid."""
        member, psf = each.member, each.psf
        with quietly():
            observation = prepare(
                member.open().field, psf.shape, member.settings.tolerance, self._workspace
            )
        shift = [row["east"], row["north"]] if row["aligned"] else [0, 0]
        dx, dy = np.linalg.solve(self._grid.grid.matrix, shift)
        to_map = pixel_map(self._grid, member.sky.coordinates)
        # The weight of white noise that would give a point the instrument's error.
        energy = float((psf.image**2).sum()) * self._zoom(each) ** 2
        per_weight = (scale / error) ** 2 / energy
        covered = each.covered.grown(math.ceil(max(abs(dx), abs(dy))))
        boxes = [covered.overlap(tile) for tile in split(self._shape, _TILE)]
        boxes = [box for box in boxes if all(box.shape)]

        @functools.lru_cache(1)
        def piece(box: Box) -> tuple[Regridding, Floats, Floats]:
            regrid = Regridding(lambda x, y: to_map(x + dx, y + dy), box, observation.data.shape)
            if not regrid.overlaps:
                return regrid, np.zeros(box.shape), np.zeros(box.shape)
            values, weight = regrid.weighted(observation.data, observation.weight)
            values = (values + observation.offset - each.appraisal.level) * (each.factor / scale)
            return regrid, values, weight * per_weight

        step = seam(stack.differences(box, *piece(box)[1:]) for box in boxes * (number > 0))
        row["level"] += step * scale
        heaviest, kernel = 0.0, np.zeros((2 * half + 1,) * 2, np.float32)
        for box in reversed(boxes):
            regrid, values, weight = piece(box)
            stack.add(number, box, values - step, weight)
            row["weight"] += (added := float(weight.sum()))
            if added > heaviest:
                heaviest, row["resampled"] = added, regrid.resamples
                kernel[:] = regrid.kernel(psf.image.astype(float), half)
        return kernel


def _joined_order(boxes: dict[int, Box]) -> list[int]:
    """Each map lies on an earlier one, so that its level can follow that one's."""
    order, waiting = [], dict.fromkeys(boxes, 0.0)
    while waiting:
        # Maps that mostly overlap keep their order.
        order.append(last := max(waiting, key=lambda row: min(waiting[row], 0.5)))
        del waiting[last]
        for row in waiting:
            shared = math.prod(boxes[row].overlap(boxes[last]).shape)
            waiting[row] = max(waiting[row], shared / max(math.prod(boxes[row].shape), 1))
    return order


def _check_kernel(inputs: Inputs, errors: Floats, kernels: Floats, mean: Floats) -> None:
    maps = list(inputs.maps.values())
    sketches = [each.sketch for each in maps]
    if found := uneven_beam(sketches, errors, kernels, mean, len(inputs.lattice)):
        log.warning(
            "the beam of %s differs from the coadd's mean one, so where that map dominates, fluxes "
            "are off by up to %.0f%% and points may look resolved; run such tiles one by one, or "
            "smooth them to one beam",
            maps[found[0]].member.source,
            max(100 * found[1], 1),
        )
