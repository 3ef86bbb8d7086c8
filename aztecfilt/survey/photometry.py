"""Fluxes at given positions, fitted along with the zero level and any unlisted sources."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.sample_fit import CLEANING_SNR
from aztecfilt.detection.search import find_sources
from aztecfilt.detection.windows import Window, as_bright, inside, over_windows
from aztecfilt.filtering.levels import kernels_of
from aztecfilt.filtering.robust import robust_width
from aztecfilt.fitting.level import fit_level
from aztecfilt.fitting.neighbours import nearest, pairs
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Integers, Rows
from aztecfilt.model.records import Calibrated
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.forced_fit import ForcedFit
from aztecfilt.survey.stacking import Stack, StackPart, combined

log = logging.getLogger(__name__)

_SAME_PLACE = 0.05  # FWHM
_FEWEST_TO_ALIGN = 8

MEASUREMENT = np.dtype(
    [("flux", float), ("error", float), ("coverage", float), ("flags", np.int16)]
)


@dataclass(frozen=True, eq=False)
class _Part:
    """One window's `measured` for these `rows` of the list, under the map's own zero level.

    A unit rise of that takes `per_level` from each flux, and `imprint` from the residual's `snr`.
    """

    rows: Integers
    measured: Rows
    per_level: Floats
    imprint: Floats
    snr: Floats
    converged: bool


class Photometry:
    """Positions are in the map's pixels, and may be NaN."""

    def __init__(
        self, calibrated: Calibrated, x: Floats, y: Floats, settings: Settings, workspace: Workspace
    ) -> None:
        self._settings, self._workspace = settings, workspace
        self._beam, self._listed = kernels_of(calibrated.model).beam, Sources.at(x, y)
        self._calibrated = _with_bright_sources(calibrated, workspace)

    def move(self, offset: Floats) -> None:
        self._listed = self._listed.shifted(*offset)

    def common_offset(self) -> Floats:
        """The (x, y) from the positions to their sources, if the bright ones clearly agree on one.

        A pointing error of a third of a beam would otherwise take a quarter off every flux.
        """
        bright, listed = (
            self._calibrated.bright,
            self._listed[np.isfinite(self._listed.x + self._listed.y)],
        )
        assert bright
        found, place = nearest(bright.x, bright.y, listed.x, listed.y, self._beam, 1.0)
        move = np.c_[bright.x[found] - listed.x[place], bright.y[found] - listed.y[place]]
        if len(move := move[bright.amplitude[found] > 0]) < _FEWEST_TO_ALIGN:
            return np.zeros(2)
        offset, fwhm = np.median(move, axis=0), self._beam.fwhm
        spread = robust_width((move - offset).ravel())
        clear = np.hypot(*offset) > max(6 * spread / math.sqrt(len(move)), _SAME_PLACE * fwhm)
        return offset * (clear and spread < 0.3 * fwhm)

    def _originals(self) -> Integers:
        """Each position stands for itself, or for the first row that gave the same one."""
        listed, original = self._listed, np.arange(len(self._listed))
        rows = np.flatnonzero(inside(listed, Box.whole(self._calibrated.signal.shape)))
        later, earlier, _ = pairs(listed.x[rows], listed.y[rows], self._beam, _SAME_PLACE)
        np.minimum.at(original, rows[later], rows[earlier])
        while (original != original[original]).any():
            original = original[original]
        return original

    def _in_window(
        self, core: Box, original: Integers, lowest: float = 0
    ) -> tuple[Window, Integers, Sources]:
        """With the rows that can be fitted in it, and those as unit sources."""
        window, whole = (
            Window(self._calibrated, core, 1e-6, self._workspace),
            Box.whole(self._calibrated.signal.shape),
        )
        distinct = original == np.arange(len(original))
        rows = np.flatnonzero(distinct & inside(self._listed, window.box.overlap(whole)))
        at = self._listed[rows].shifted(-window.box.x0, -window.box.y0)
        usable = window.scene.allows(at.x, at.y) & (window.fraction[at.pixels] >= lowest)
        return window, rows[usable], at[usable]

    def fluxes(self) -> Rows:
        """A `MEASUREMENT` for every position, in the map's unit."""
        original, model = self._originals(), self._calibrated.model

        def measure_tile(core: Box) -> _Part:
            window, rows, at = self._in_window(core, original)
            forced, own = ForcedFit(window, at), window.owns(at)
            measured = np.empty(len(rows), MEASUREMENT)
            measured["flux"], measured["error"], measured["flags"] = forced.measured()
            measured["coverage"] = window.fraction[at.pixels]
            per_level, imprint = forced.response_to_level()
            pixels = (window.scene.searched & (window.fraction > TRUSTED_COVERAGE))[window.inner]
            thinning = math.prod(model.observation.data.shape) // math.prod(core.shape)
            imprint, snr = (
                each[window.inner][pixels][::thinning].copy()
                for each in (imprint, forced.fit.residual_snr)
            )
            return _Part(rows[own], measured[own], per_level[own], imprint, snr, forced.converged)

        parts = over_windows(measure_tile, model, self._workspace, label="photometry")
        if not all(part.converged for part in parts):
            log.warning(
                "the positions are too dense for the map to tell them apart, and the joint fit did "
                "not settle; thin the list, or use --stack"
            )
        level, level_error = self._level(parts)
        result = np.array([(np.nan, np.nan, 0, Flag.OFF_MAP)] * len(original), MEASUREMENT)
        for part in parts:
            result[part.rows] = part.measured
            result["flux"][part.rows] -= level * part.per_level
            result["error"][part.rows] = np.hypot(
                part.measured["error"], level_error * part.per_level
            )
        result = result[original]
        result["flags"][original != np.arange(len(result))] |= Flag.DUPLICATE
        return result

    def _level(self, parts: list[_Part]) -> tuple[float, float]:
        """The change of the zero level that the list asks for, and its error."""
        if self._settings.zero_level != "fit":
            return 0.0, 0.0
        level = fit_level(
            *(
                np.concatenate([getattr(part, name) for part in parts])
                for name in ("imprint", "snr")
            )
        )
        # The S/N map is correlated over twice the beam's area.
        error = level.error * math.sqrt(2 * self._beam.area / len(parts))
        # James and Stein's estimate, since a list that fills the map says little of the level.
        share = max(0.0, 1 - (error / level.value) ** 2) if level.value else 0.0
        return share * level.value, math.sqrt(share) * error

    def stack(self) -> Stack:
        """Of the positions inside the coverage cut."""
        original, model, settings = self._originals(), self._calibrated.model, self._settings

        def stack_tile(core: Box) -> StackPart:
            window, _, at = self._in_window(core, original, settings.min_coverage)
            return StackPart(window, at, settings)

        return combined(over_windows(stack_tile, model, self._workspace), model, settings)


def _with_bright_sources(calibrated: Calibrated, workspace: Workspace) -> Calibrated:
    """Earlier stages may have searched only a part of the map, and only as far as they needed."""

    def search_tile(core: Box) -> Rows:
        window = Window(calibrated, core, TRUSTED_COVERAGE, workspace)
        return window.own_rows(find_sources(window.known(), CLEANING_SNR).sources)

    parts = over_windows(search_tile, calibrated.model, workspace)
    return replace(calibrated, bright=as_bright(parts, calibrated))
