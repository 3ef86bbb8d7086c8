"""Fluxes at given positions, fitted along with the zero level and any unlisted sources."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.seams import WindowRows
from aztecfilt.detection.search import find_sources
from aztecfilt.detection.significance import CLOSEST_PAIR, POSITION_ERROR
from aztecfilt.detection.windows import NEIGHBOURHOOD, Window, as_bright, over_own_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.filtering.zero_level import fit_level
from aztecfilt.fitting.neighbours import near, nearest
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Integers, Rows
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.numerics.robust import robust_width
from aztecfilt.reduction.bright_fit import CLEANING_SNR
from aztecfilt.reduction.sector_maps import Work, over_sectors, with_bright
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.flux_prior import classes_of, learnt_marginals
from aztecfilt.survey.forced_fit import ForcedFit
from aztecfilt.survey.position_list import SAME_PLACE, PositionList, SectorList
from aztecfilt.survey.posterior import cavities
from aztecfilt.survey.repeats import repeated_rows
from aztecfilt.survey.stacking import Stack, stacks
from aztecfilt.survey.unlisted_sky import listed_share, without_listed_sky

log = logging.getLogger(__name__)

_FEWEST_TO_ALIGN = 8  # bright sources with a listed position, to measure a common offset
_COSTLY_OFFSET = 0.15  # FWHM. An offset this large takes 3% from a flux.
# In FWHM: the distance within which a stack takes two rows as one. Distinct galaxies do lie closer
# than `SAME_PLACE`, and a stack needs them all.
_SAME_ROW = 0.005
_MOST_IN_TILE = 8000  # A tile holds about this many positions, so a dense list gets small tiles.
_PIXELS_PER_POSITION = 250  # A position needs as much memory as this many pixels.

# `flux` and `error` are the linear fit's. `median`, `low` and `high` are the posterior's quantiles.
MEASUREMENT = np.dtype(
    [
        ("flux", float),
        ("error", float),
        ("median", float),
        ("low", float),
        ("high", float),
        ("coverage", float),
        ("flags", np.int16),
    ]
)


@dataclass(frozen=True, eq=False)
class _WindowFluxes:
    """What one window has `measured` for these `rows` of the list, under the map's own zero level.

    Raising the zero level by 1 takes `per_level` from each flux, and `level_response` from `snr`,
    which is the residual's S/N at some pixels. `cavities` has three columns: the flux and its error
    given the neighbours' priors (see `posterior`), and the error that a lone flux would have.
    """

    rows: Integers
    measured: Rows
    per_level: Floats
    level_response: Floats
    snr: Floats
    cavities: Floats
    converged: bool


class Photometry:
    """Fluxes and stacks at a list of positions, which are in the map's pixels and may be NaN."""

    def __init__(
        self, calibrated: Calibrated, x: Floats, y: Floats, settings: Settings, workspace: Workspace
    ) -> None:
        self._settings = settings
        self._workspace = workspace
        self._beam = calibrated.filter.kernels.beam
        whole = Box.whole(calibrated.signal.shape)
        self._listed = PositionList(Sources.at(x, y), whole, self._beam)
        self._calibrated = with_bright_sources(calibrated, workspace)

    def move(self, offset: Floats) -> None:
        self._listed = replace(self._listed, sources=self._listed.sources.shifted(*offset))

    def common_offset(self) -> Floats:
        """The (x, y) from the positions to their sources, if the bright ones clearly agree on one.

        A pointing error of a third of a beam would otherwise take a quarter off every flux.
        """
        bright = self._calibrated.bright
        listed = self._listed.sources
        listed = listed[np.isfinite(listed.x + listed.y)]
        assert bright
        found, place = nearest(bright.x, bright.y, listed.x, listed.y, self._beam, 1.0)
        move = np.c_[bright.x[found] - listed.x[place], bright.y[found] - listed.y[place]]
        move = move[bright.amplitude[found] > 0]
        if len(move) < _FEWEST_TO_ALIGN:
            return np.zeros(2)
        offset = np.median(move, axis=0)
        fwhm = self._beam.fwhm
        spread = robust_width((move - offset).ravel())
        clear = np.hypot(*offset) > max(6 * spread / math.sqrt(len(move)), SAME_PLACE * fwhm)
        return offset if clear and spread < 0.3 * fwhm else np.zeros(2)

    def misplacement(self) -> float:
        """The median distance in FWHM from the lone bright sources to their listed positions.

        It is 0 unless most of them are off by enough to lower their fluxes.
        """
        bright = self._calibrated.bright
        listed = self._listed.sources
        beam = self._beam
        listed = listed[np.isfinite(listed.x + listed.y)]
        assert bright
        found, _, apart = near(bright.x, bright.y, listed.x, listed.y, beam, 1.0)
        lone = (np.bincount(found)[found] == 1) & (apart < CLOSEST_PAIR)
        found = found[lone]
        apart = apart[lone]
        rows = np.rint(bright.y[found]).astype(int)
        columns = np.rint(bright.x[found]).astype(int)
        boxes = (Box(y, y + 1, x, x + 1) for y, x in zip(rows, columns, strict=True))
        weight = np.array([read(self._calibrated.coverage, box).item() for box in boxes])
        # Only those that are bright enough to show a costly offset at 4σ are counted.
        snr = bright.amplitude[found] * np.sqrt(weight)
        apart = apart[snr > 4 * POSITION_ERROR / _COSTLY_OFFSET]
        return float(np.median(apart)) if np.sum(apart > _COSTLY_OFFSET) > len(apart) / 2 else 0.0

    def fluxes(self, hint: Floats | None = None) -> Rows:
        """A `MEASUREMENT` for every position, in the map's unit.

        `hint` is any quantity that rises with flux. Sources of like hints share a prior.
        """
        listed = self._listed
        workspace = self._workspace
        classes = classes_of(np.full(len(listed), np.nan) if hint is None else hint)
        share = listed_share(self._calibrated, listed, workspace)
        log.debug("the list's faint sources give %.0f%% of a flux's variance", 100 * share)
        settings = self._settings.for_results()

        def work_for(sector: Sector) -> Work[list[_WindowFluxes]]:
            return partial(_sector_fluxes, listed.in_sector(sector), classes, share, settings)

        sectors = over_sectors(work_for, self._calibrated, workspace, "photometry")
        parts = [part for _, own in sectors for part in own]
        if not all(part.converged for part in parts):
            log.info(
                "the positions are too dense for the map to tell them apart, so flux did not "
                "settle within its large errors; use flux_post, or a stack"
            )
        level, level_error = self._zero_level_change(parts)
        result = np.full(len(listed), 0, MEASUREMENT)
        cavity = np.full((len(listed), 3), np.nan)
        for name in ("flux", "error", "median", "low", "high"):
            result[name] = np.nan
        result["flags"] = Flag.OFF_MAP
        for part in parts:
            result[part.rows] = part.measured
            cavity[part.rows] = part.cavities
            result["flux"][part.rows] -= level * part.per_level
            result["error"][part.rows] = np.hypot(
                part.measured["error"], level_error * part.per_level
            )
        if (known := np.isfinite(cavity[:, 0])).any():
            flux, error, alone = cavity[known].T
            marginals = learnt_marginals(flux, error, classes[known], float(np.median(alone)))
            result["median"][known] = marginals.quantile(0.5)
            result["low"][known] = marginals.quantile(0.16)
            result["high"][known] = marginals.quantile(0.84)
        result = result[listed.original]
        result["flags"][listed.original != np.arange(len(result))] |= Flag.DUPLICATE
        return result

    def _zero_level_change(self, parts: list[_WindowFluxes]) -> tuple[float, float]:
        """The change of the zero level once the listed sources are fitted, and its error."""
        if self._settings.zero_level != "fit":
            return 0.0, 0.0
        level_response = np.concatenate([part.level_response for part in parts])
        snr = np.concatenate([part.snr for part in parts])
        level = fit_level(level_response, snr, np.ones(len(snr), bool))
        # The S/N map is correlated over twice the beam's area.
        error = level.error * math.sqrt(2 * self._beam.area / len(parts))
        # The change is shrunk by its significance (the James–Stein estimator), since a list that
        # fills the map leaves the zero level poorly known.
        share = max(0.0, 1 - (error / level.value) ** 2) if level.value else 0.0
        return share * level.value, math.sqrt(share) * error

    def stack(self) -> Stack:
        return self.stacks(np.zeros(len(self._listed), int))[0]

    def stacks(self, groups: Integers) -> list[Stack]:
        sources = self._listed.sources
        repeats = repeated_rows(sources, groups, self._beam)
        if repeats.any():
            log.info(
                "%d rows lie almost on an earlier one, so the stack counts them once", repeats.sum()
            )
        distinct = Sources.at(np.where(repeats, np.nan, sources.x), sources.y)
        listed = replace(self._listed, sources=distinct, same=_SAME_ROW)
        return stacks(self._calibrated, listed, groups, self._settings, self._workspace)


def _sector_fluxes(
    listed: SectorList,
    classes: Integers,
    share: float,
    settings: Settings,
    calibrated: Calibrated,
    workspace: Workspace,
) -> list[_WindowFluxes]:
    calibrated = without_listed_sky(calibrated, share, settings, workspace)
    count = len(listed.rows)
    density = listed.footprint.density
    # A list may fill only a part of the map, so its mean density here also limits the memory.
    highest_density = min(density, 2 * count / math.prod(calibrated.signal.shape))
    return over_own_windows(
        lambda core: _measured(
            Window(calibrated, core, 1e-6, workspace), listed, classes, settings
        ),
        calibrated,
        workspace,
        1 + highest_density * _PIXELS_PER_POSITION,
        "photometry",
        int(math.sqrt(_MOST_IN_TILE / density)) if count > _MOST_IN_TILE else None,
    )


def _measured(
    window: Window, listed: SectorList, classes: Integers, settings: Settings
) -> _WindowFluxes:
    """Fit the list in one window, and keep the results for the rows in its core."""
    near = window.core.grown(window.scene.beam.pixels(NEIGHBOURHOOD))
    rows, at = listed.in_window(window, near)
    forced = ForcedFit(window, at)
    own = window.owns(at)
    measured = np.zeros(len(rows), MEASUREMENT)
    measured["flux"], measured["error"], measured["flags"] = forced.measured()
    measured["coverage"] = window.fraction_at(at)
    footprint = listed.footprint.mask(at, window.box.shape)
    per_level, level_response = forced.response_to_level(footprint)
    usable = window.scene.searched & footprint & (window.fraction > TRUSTED_COVERAGE)
    pixels = usable[window.inner]
    thinning = listed.map_pixels // math.prod(window.core.shape)
    level_response = level_response[window.inner][pixels][::thinning].copy()
    snr = forced.fit.residual_snr[window.inner][pixels][::thinning].copy()
    linear = np.c_[measured["flux"], measured["error"]] / window.unit
    level_area = footprint if settings.zero_level == "fit" else None
    given_priors = cavities(forced.fit, linear, classes[rows], level_area)
    cavity = np.c_[given_priors, window.scene.error(at)]
    return _WindowFluxes(
        rows=rows[own],
        measured=measured[own],
        per_level=per_level[own],
        level_response=level_response,
        snr=snr,
        cavities=cavity[own] * window.unit,
        converged=forced.converged,
    )


def _bright_rows(calibrated: Calibrated, workspace: Workspace) -> list[WindowRows]:
    def search_tile(core: Box) -> WindowRows:
        window = Window(calibrated, core, TRUSTED_COVERAGE, workspace)
        return window.own_rows(find_sources(window.known(), CLEANING_SNR).sources)

    return over_own_windows(search_tile, calibrated, workspace)


def with_bright_sources(calibrated: Calibrated, workspace: Workspace) -> Calibrated:
    """The maps with all their bright sources.

    Earlier stages may have searched only a part of the map, and only as far as they needed.
    """
    sectors = over_sectors(lambda sector: _bright_rows, calibrated, workspace, "bright sources")
    windows = [rows.on_mosaic(sector.box) for sector, own in sectors for rows in own]
    return with_bright(calibrated, as_bright(windows, calibrated))
