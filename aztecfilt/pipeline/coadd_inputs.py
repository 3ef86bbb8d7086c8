"""The first reading of a coadd's maps: each is measured, and then judged by the others."""

import logging
from collections.abc import Sequence

import numpy as np

from aztecfilt.coadding.alignment import Comparison, compare
from aztecfilt.coadding.appraisal import fluxes_at
from aztecfilt.coadding.coadd import INPUT
from aztecfilt.coadding.screening import Consensus, Expected, Status, diagnosis
from aztecfilt.io.maps.common_grid import pixel_map
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Floats, Rows
from aztecfilt.model.settings import SAME_BEAM, Settings
from aztecfilt.pipeline.measured_maps import Measured, bright_fit, examine, lattice_for, repeated
from aztecfilt.pipeline.members import Member, leaving_out_unreadable
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_WRONG_SCALE, _SURE_SIGMAS = 0.2, 4  # Calibration is seldom off by more.
_FEWEST_PIXELS_A_BEAM = 2
_FAULTS = {
    Status.MISPOINTED: "its sources lie elsewhere, too far off or too few to be aligned; check its "
    "pointing",
    Status.NO_SOURCES: "they are nearly absent; check its focus, its calibration and its unit",
    Status.NEGATED: "they have the wrong sign; check its reduction",
}


class Inputs:
    """`rows` has an `INPUT` for each member. `maps` holds those that are used, by their row.

    If it is `tolerant`, a map that cannot be read is left out. Otherwise it is an error.
    """

    def __init__(
        self,
        members: Sequence[Member],
        sky: Sky,
        settings: Settings,
        workspace: Workspace,
        tolerant: bool,
    ) -> None:
        self._grid = sky.coordinates
        self._settings = settings
        self._workspace = workspace
        self.maps: dict[int, Measured] = {}
        self.lattice = lattice_for(members, self._grid)
        self.rows = unread_rows(len(members))
        with quietly(logging.WARNING, once=True):
            for row, member in enumerate(workspace.track(members, "measure", len(members))):
                with leaving_out_unreadable(member.source, tolerant):
                    examined = examine(member, workspace)
                    self.maps[row] = Measured.on(sky, self.lattice, member, examined)
                if not tolerant:
                    self._check_beam(self.maps[row], next(iter(self.maps.values())))
        if not self.maps:
            raise AztecfiltError(f"none of the {len(members)} maps can be read; see the warnings")
        if tolerant:
            self._leave_out_other_beams()
        for row, each in self.maps.items():
            level = each.appraisal.level * each.factor
            self.rows[["status", "depth", "level"]][row] = Status.USED, each.depth, level
        fwhm = float(np.median([each.fwhm for each in self.maps.values()]))
        self.sightings = {row: each.sightings(self._grid, fwhm) for row, each in self.maps.items()}
        self._screen_repeats()
        comparison = self._compared()
        if self._screen_sources(comparison):
            comparison = self._compared()
        self._record(comparison)

    def _leave_out_other_beams(self) -> None:
        middle = np.median([each.beam for each in self.maps.values()], axis=0)
        usual = min(self.maps.values(), key=lambda each: np.abs(np.log(each.beam / middle)).max())
        every, self.maps = self.maps, {}
        for row, each in every.items():
            with leaving_out_unreadable(each.member.source, tolerant=True):
                self._check_beam(each, usual)
                self.maps[row] = each

    def _check_beam(self, one: Measured, first: Measured) -> None:
        if np.abs(np.log(one.beam / first.beam)).max() > SAME_BEAM:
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

    def _compared(self) -> Comparison:
        return compare([self.sightings[row] for row in self.maps], one_band=True)

    def _reject(self, row: int, status: Status, reason: str, is_sure: bool) -> None:
        source = self.maps[row].member.source
        if is_sure and self._settings.screen:
            log.warning("%s is left out (--no-screen keeps it): %s", source, reason)
            self.rows["status"][row] = status
            del self.maps[row]
        else:
            log.warning("%s may spoil the coadd, so consider leaving it out: %s", source, reason)

    def _screen_repeats(self) -> None:
        rows = list(self.maps)
        told = set()
        for found, reason in repeated(list(self.maps.values()), self.lattice):
            worse = rows[found.worse]
            better = rows[found.better]
            if not {worse, better} <= self.maps.keys() or (worse, found.is_whole) in told:
                continue
            told.add((worse, found.is_whole))
            self._reject(worse, Status.REPEATED, reason, found.is_whole)

    def _screen_sources(self, comparison: Comparison) -> bool:
        """Returns whether a map was left out."""
        rows = list(self.maps)
        consensus = Consensus([self.sightings[row] for row in rows], comparison)
        nodes = self.lattice.nearest(*np.linalg.solve(self._grid.grid.matrix, consensus.place.T))
        weights = np.array([each.sketch.weight_at(nodes) for each in self.maps.values()])
        with np.errstate(divide="ignore"):
            errors = self.rows["depth"][rows, None] / np.sqrt(weights)
        for index, expected in consensus.missed(errors):
            row = rows[index]
            flux = self._fluxes(self.maps[row], expected)
            status, scale, error = diagnosis(self.sightings[row], expected, *flux)
            self.rows[["scale", "scale_error"]][row] = scale, error
            if status != Status.USED:
                reason = f"it has {scale:z.2f} times the flux of the other maps' sources, so "
                # Against one other map, there is no telling which of the two is wrong.
                self._reject(row, status, reason + _FAULTS[status], expected.witnesses > 1)
        return len(self.maps) < len(rows)

    def _fluxes(self, each: Measured, expected: Expected) -> Floats:
        """[(flux, error), source]. Few maps need this, so they are read once more."""
        pixels = np.linalg.solve(self._grid.grid.matrix, expected.place.T)
        with quietly():
            fit = bright_fit(each.member, self._workspace)[1]
        x, y = pixel_map(self._grid, each.member.sky.coordinates)(*pixels)
        return fluxes_at(fit, x, y) * each.factor

    def _record(self, comparison: Comparison) -> None:
        rows, used, align = self.rows, list(self.maps), self._settings.align
        off, matched = comparison.is_significant, comparison.shared > 0
        rows["east"][used], rows["north"][used] = comparison.offset.T
        rows["offset_error"][used], rows["shared"][used] = (
            comparison.offset_error,
            comparison.shared,
        )
        rows["aligned"][used] = off & align
        for name, values in (("scale", comparison.scale), ("scale_error", comparison.scale_error)):
            rows[name][used] = np.where(matched, values, rows[name][used])
        if off.any():
            log.log(
                logging.INFO if align else logging.WARNING,
                "the pointing is off in %d of the %d maps, by up to %.2g arcsec; %s",
                off.sum(),
                len(off),
                np.hypot(*comparison.offset.T)[off].max(),
                "that is corrected" if align else "with --no-align, that widens the sources",
            )
        if align and not matched.all():
            log.info(
                "the pointing is not checked in %d of the %d maps, for lack of a shared bright "
                "source",
                np.count_nonzero(~matched),
                len(off),
            )
        allowed = np.maximum(_WRONG_SCALE, _SURE_SIGMAS * rows["scale_error"])
        for row in used:
            if abs(rows["scale"][row] - 1) > allowed[row]:
                log.warning(
                    "the sources in %s have %.2f times their usual flux, which biases the coadd; "
                    "check its focus, its calibration and its unit, or leave it out",
                    self.maps[row].member.source,
                    rows["scale"][row],
                )


def unread_rows(count: int) -> Rows:
    rows = np.zeros(count, INPUT)
    for name in ("depth", "level", "east", "north", "offset_error", "scale", "scale_error"):
        rows[name] = np.nan
    rows["status"] = Status.UNREADABLE
    return rows
