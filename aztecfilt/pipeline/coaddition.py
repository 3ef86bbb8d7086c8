"""Repeat observations made into one map. Each is read twice: to measure it, and to add it."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy import units as u

from aztecfilt.coadd.alignment import Comparison, compare
from aztecfilt.coadd.appraisal import Appraisal, appraise
from aztecfilt.coadd.coadd import INPUT, Coadd
from aztecfilt.coadd.jackknives import Jackknives
from aztecfilt.coadd.matching import Sightings
from aztecfilt.coadd.regridding import Regridding
from aztecfilt.coadd.weighted_mean import WeightedMean
from aztecfilt.filtering.preparation import prepare
from aztecfilt.filtering.template import fit_core
from aztecfilt.io.maps.common_grid import apart, common_grid, footprint, pixel_map
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.units import MapUnit, parse_unit
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.members import Member, check_one_band
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.runtime.planes import split
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_USUAL_JACKKNIVES = 16  # which give the noise's level to about 1% on a small map
_SAME_BEAM = 0.12  # Beams change by less from night to night, and by more from band to band.
_WRONG_SCALE, _SURE_SIGMAS = 0.2, 4  # Calibration is seldom off by more.
_FEWEST_PIXELS_A_BEAM = 2
_TILE = 1024


@dataclass(frozen=True, eq=False)
class _Measured:
    """`factor` turns the map's unit into the coadd's. `beam` is its two FWHM in arcsec."""

    member: Member
    psf: Psf
    appraisal: Appraisal
    factor: float
    beam: Floats

    @property
    def depth(self) -> float:
        return self.appraisal.error * self.factor


class Coaddition:
    def __init__(self, members: Sequence[Member], settings: Settings, workspace: Workspace) -> None:
        check_one_band(members)
        self._members, self._settings, self._workspace = members, settings, workspace
        self._grid = common_grid([each.sky.coordinates for each in members], settings.pixel_size)
        self.sky = Sky(self._grid, _common_unit(members), members[0].sky.target)

    def run(self) -> Coadd:
        maps: list[_Measured] = []
        with quietly(logging.WARNING, once=True):
            for member in self._workspace.track(self._members, "measure", len(self._members)):
                maps.append(self._measure(member))
                self._check_beam(maps[-1], maps[0])
        fwhm = float(np.median([each.beam.prod() ** 0.5 for each in maps]))
        sightings = [self._sightings(each, fwhm) for each in maps]
        comparison = compare(sightings, one_band=True)
        moved = comparison.is_significant & self._settings.align
        shifts = np.where(moved[:, None], comparison.offset, 0)
        inputs = _inputs(maps, comparison)
        inputs["aligned"] = moved
        _report(inputs, comparison, self._members, self._settings.align)

        # Sums are kept in units of a typical error, so that single precision holds any unit.
        scale = float(np.median(inputs["depth"]))
        stack = WeightedMean(self._shape, len(maps), self._jackknife_count(), self._workspace)
        half = max(math.ceil(len(each.psf.image) / 2 * self._zoom(each)) for each in maps)
        kernel = np.zeros((2 * half + 1,) * 2)
        for number in self._workspace.track(range(len(maps)), "coadd", len(maps)):
            own, inputs["weight"][number], inputs["resampled"][number] = self._add(
                stack, number, maps[number], shifts[number], scale, half
            )
            kernel += inputs["weight"][number] * own
        kernel /= inputs["weight"].sum()
        inputs["weight"] /= inputs["weight"].sum()

        beam = fit_core(kernel, half, half, "the coadd's kernel")[3]
        places = np.linalg.solve(
            self._grid.grid.matrix, np.vstack([each.place for each in sightings]).T
        )
        bright = np.column_stack([*places, np.concatenate([each.snr for each in sightings])])
        jackknives = Jackknives(stack, bright, self._grid.grid, beam, self._workspace)
        if not any(stack.shared[box.slices].any() for box in jackknives.tiles):
            raise apart(self._members[-1].source, self._members[0].source)
        return Coadd(stack, scale, kernel, beam, jackknives, inputs)

    @property
    def _shape(self) -> tuple[int, int]:
        return self._grid.shape[0], self._grid.shape[1]

    def _zoom(self, each: _Measured) -> float:
        return each.member.sky.coordinates.grid.size / self._grid.grid.size

    def _jackknife_count(self) -> int:
        asked, most = self._settings.realizations, len(self._members) - 1
        if asked and asked > most:
            log.warning(
                "--realizations is lowered to %d, since %d maps give no more independent ones",
                most,
                most + 1,
            )
        return min(_USUAL_JACKKNIVES if asked is None else asked, most)

    def _measure(self, member: Member) -> _Measured:
        reduction = Reduction(member.open().field, member.settings, self._workspace)
        psf, grid, unit = reduction.psf, reduction.field.grid, member.sky.unit
        if unit.millijansky and self.sky.unit.millijansky:
            factor = unit.to_flux(psf.solid_angle, grid.area) / self.sky.unit.millijansky
        else:
            factor = u.Unit(unit.fits).to(self.sky.unit.fits)
        widths = np.sqrt(np.linalg.eigvalsh(grid.matrix @ psf.shape.covariance @ grid.matrix.T))
        beam = widths / np.sqrt(widths.prod()) * psf.shape.fwhm * grid.size
        appraisal = appraise(reduction.observation, psf, member.settings, self._workspace)
        # Single precision halves what each map leaves in memory.
        return _Measured(
            member, replace(psf, image=psf.image.astype(np.float32)), appraisal, factor, beam
        )

    def _check_beam(self, one: _Measured, first: _Measured) -> None:
        if np.abs(np.log(one.beam / first.beam)).max() > _SAME_BEAM:
            ours, theirs = (f"{each.beam[1]:.3g}×{each.beam[0]:.3g}" for each in (one, first))
            raise AztecfiltError(
                f"{one.member.source} has a beam of {ours} arcsec, but {first.member.source} has "
                f"{theirs}; coadd maps of one beam, and join different ones with "
                "`aztecfilt multiband`"
            )
        largest = one.beam[0] / _FEWEST_PIXELS_A_BEAM
        if self._settings.pixel_size and self._settings.pixel_size > largest:
            raise UsageError(
                f"--pixel-size {self._settings.pixel_size:g} is too coarse for the beam of "
                f"{one.member.source}; give {largest:.3g} or less"
            )

    def _sightings(self, each: _Measured, fwhm: float) -> Sightings:
        """Their places are in arcsec east and north of the grid's first pixel."""
        (x, y, amplitude, snr), own = each.appraisal.sources.T, each.member.sky.coordinates
        pixels = pixel_map(own, self._grid)(x, y) if len(x) else (x, y)
        place, area = (self._grid.grid.matrix @ pixels).T, each.appraisal.pixels * own.grid.area
        return Sightings(place, amplitude * each.factor, snr, fwhm, area)

    def _add(
        self,
        stack: WeightedMean,
        number: int,
        each: _Measured,
        shift: Floats,
        scale: float,
        half: int,
    ) -> tuple[Floats, float, bool]:
        """Returns the map's kernel on the grid, its total weight, and whether it was resampled."""
        member, psf = each.member, each.psf
        with quietly():
            observation = prepare(
                member.open().field, psf.shape, member.settings.tolerance, self._workspace
            )
        dx, dy = np.linalg.solve(self._grid.grid.matrix, shift)
        to_map = pixel_map(self._grid, member.sky.coordinates)
        # The weight of white noise that would give a point the error that it was measured to have.
        energy = float((psf.image**2).sum()) * self._zoom(each) ** 2
        per_weight = (scale / each.depth) ** 2 / energy
        covered = footprint(member.sky.coordinates, self._grid) or Box(0, 0, 0, 0)
        covered = covered.grown(math.ceil(max(abs(dx), abs(dy))))
        total, heaviest, resampled = 0.0, 0.0, False
        kernel: Floats = np.zeros((2 * half + 1,) * 2)
        for tile in split(self._shape, _TILE):
            if not all((box := covered.overlap(tile)).shape):
                continue
            regrid = Regridding(lambda x, y: to_map(x + dx, y + dy), box, observation.data.shape)
            if not regrid.overlaps:
                continue
            values, weight = regrid.weighted(observation.data, observation.weight)
            values = (values + observation.offset - each.appraisal.level) * (each.factor / scale)
            stack.add(number, box, values, weight * per_weight)
            total += (added := float(weight.sum()) * per_weight)
            if added > heaviest:
                heaviest, resampled = added, regrid.resamples
                kernel = regrid.kernel(psf.image.astype(float), half)
        return kernel, total, resampled


def _common_unit(members: Sequence[Member]) -> MapUnit:
    """A unit per beam stays if all share it. Other fluxes become mJy/beam."""
    units = [each.sky.unit for each in members]
    if all(unit.millijansky for unit in units):
        alike = all(unit.fits == units[0].fits and unit.per == u.beam for unit in units)
        return units[0] if alike else parse_unit("mJy/beam")
    for member, unit in zip(members, units, strict=True):
        if not u.Unit(unit.fits).is_equivalent(units[0].fits) or (
            not unit.fits and unit.text != units[0].text
        ):
            ours, theirs = (each.text or "no unit" for each in (unit, units[0]))
            raise AztecfiltError(
                f"{member.source} is in {ours}, which cannot be turned into the {theirs} of "
                f"{members[0].source}; convert it, or give each map's with --unit"
            )
    return units[0]


def _inputs(maps: list[_Measured], comparison: Comparison) -> Rows:
    rows = np.zeros(len(maps), INPUT)
    rows["depth"] = [each.depth for each in maps]
    rows["level"] = [each.appraisal.level * each.factor for each in maps]
    rows["east"], rows["north"] = comparison.offset.T
    rows["offset_error"], rows["shared"] = comparison.offset_error, comparison.shared
    rows["scale"], rows["scale_error"] = comparison.scale, comparison.scale_error
    return rows


def _report(inputs: Rows, comparison: Comparison, members: Sequence[Member], align: bool) -> None:
    if (off := comparison.is_significant).any():
        log.log(
            logging.INFO if align else logging.WARNING,
            "the pointing is off in %d of the %d maps, by up to %.2g arcsec; %s",
            off.sum(),
            len(off),
            np.hypot(inputs["east"], inputs["north"])[off].max(),
            "that is corrected" if align else "with --no-align, that widens the sources",
        )
    if align and (alone := np.count_nonzero(inputs["shared"] == 0)):
        log.info(
            "the pointing is not checked in %d of the %d maps, for lack of a shared bright source",
            alone,
            len(off),
        )
    wrong = np.abs(inputs["scale"] - 1) > np.maximum(
        _WRONG_SCALE, _SURE_SIGMAS * inputs["scale_error"]
    )
    for index in np.flatnonzero(wrong).tolist():
        log.warning(
            "the sources in %s have %.2f times their usual flux, which biases the coadd; check its "
            "calibration and its unit, or leave it out",
            members[index].source,
            inputs["scale"][index],
        )
