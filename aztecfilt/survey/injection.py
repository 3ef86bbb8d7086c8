"""Adding sources to one sector, and looking for them with the finder.

Where they go depends on the seed and the sector alone, and not on the tiles that it is worked in.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.catalog.entries import search, searched_window
from aztecfilt.detection.windows import inside, over_own_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import marked, near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace

SPACING = 4.5  # FWHM between the points of the lattice, which keeps injections from blending
_JITTER = 0.3  # FWHM by which an injection may stray from its point
MATCH_RADIUS = 0.75  # FWHM. An entry this close to an injection is its recovery.
KEEP_CLEAR = 1.0  # FWHM. Nothing is injected this close to a real entry.
_UNMOVED = 0.2  # FWHM. An entry this close to a real one is that one, and not a recovery.
MEMORY_LOAD = 2  # Every thread runs a finder of its own.

INJECTION = np.dtype(
    [(name, float) for name in ("x", "y", "flux", "coverage", "found_flux", "found_snr", "offset")]
)


@dataclass(frozen=True)
class Plan:
    """What to inject: this many `lattices`, which may be a fraction, with fluxes in this range.

    `to_flux` turns an amplitude in the map's unit into a flux.
    """

    lattices: float
    faintest: float
    brightest: float
    to_flux: float
    settings: Settings


def inject(plan: Plan, calibrated: Calibrated, workspace: Workspace) -> Rows:
    """Rows of type `INJECTION`, by rising y in the sector's own pixels."""
    lattices = list(_lattices(plan, calibrated.observation.sector, calibrated.filter.psf.shape))

    def in_tile(core: Box) -> list[Rows]:
        tile = _Tile(calibrated, core, plan, workspace)
        batches = [batch for batch in map(tile.placeable, lattices) if len(batch)]
        return list(workspace.track(workspace.map(tile.recover, batches), "inject", len(batches)))

    tiles = over_own_windows(in_tile, calibrated, workspace, MEMORY_LOAD)
    rows = np.concatenate([np.empty(0, INJECTION), *(batch for tile in tiles for batch in tile)])
    return rows[np.argsort(rows["y"])]


def _lattices(plan: Plan, sector: Sector, beam: BeamShape) -> Iterator[Rows]:
    """The lattices, each shifted at random, and thinned so that they add up to the plan's."""
    random = np.random.default_rng([plan.settings.seed, sector.number])
    core = sector.own_core
    spacing = SPACING * beam.axes[1]
    count = math.ceil(plan.lattices)
    for _ in range(count):
        starts = np.array([core.x0, core.y0]) - random.random(2) * spacing
        grid = np.meshgrid(
            np.arange(starts[0], core.x1 + spacing, spacing),
            np.arange(starts[1], core.y1 + spacing, spacing),
        )
        x, y = (v.ravel() + random.uniform(-1, 1, v.size) * _JITTER * beam.fwhm for v in grid)
        kept = random.random(len(x)) < plan.lattices / count
        rows = np.full(kept.sum(), np.nan, INJECTION)
        rows["x"], rows["y"] = x[kept], y[kept]
        rows["flux"] = plan.faintest * (plan.brightest / plan.faintest) ** random.random(len(rows))
        yield rows


class _Tile:
    """One window with its real sources fitted, which is the start of every recovery."""

    def __init__(self, calibrated: Calibrated, core: Box, plan: Plan, workspace: Workspace) -> None:
        self._settings = plan.settings
        self._to_flux = plan.to_flux
        self._grid = calibrated.filter.grid
        self._window = searched_window(calibrated, core, plan.settings, workspace)
        self._fit, entries = search(self._window, self._window.known(), plan.settings)
        self._real = self._listed(entries)

    def _listed(self, entries: Rows) -> Rows:
        bright = (entries["snr"] >= self._settings.threshold) & (entries["total"] > 0)
        return entries[bright & (entries["coverage"] >= self._settings.min_coverage)]

    def _in_scene(self, x: Floats, y: Floats, flux: Floats) -> Sources:
        box = self._window.box
        return Sources.at(x - box.x0, y - box.y0, flux / (self._to_flux * self._window.unit))

    def placeable(self, lattice: Rows) -> Rows:
        """The injections in the searched part of the core that are clear of its real entries."""
        window = self._window
        batch = lattice[inside(Sources.at(lattice["x"], lattice["y"]), window.core)]
        x, y = batch["x"], batch["y"]
        placed = self._in_scene(x, y, batch["flux"])
        batch["coverage"] = window.fraction_at(placed)
        kept = batch["coverage"] >= self._settings.min_coverage
        kept[near(x, y, self._real["x"], self._real["y"], window.scene.beam, KEEP_CLEAR)[0]] = False
        return batch[kept & window.scene.allows(placed.x, placed.y)]

    def recover(self, batch: Rows) -> Rows:
        """Inject the batch, search, and fill in what was found.

        The filter is linear, so adding the sources' response is the same as filtering again.
        """
        scene = self._window.scene
        x, y = batch["x"], batch["y"]
        added = scene.filter.response(scene.impulses(self._in_scene(x, y, batch["flux"])))
        injected_scene = replace(scene, numerator=scene.numerator + added)
        start = Fit(injected_scene, self._fit.sources, self._fit.residual + added)
        found = self._listed(search(self._window, start, self._settings)[1])
        real = self._real
        unmoved = near(found["x"], found["y"], real["x"], real["y"], scene.beam, _UNMOVED)[0]
        found = found[~marked(len(found), unmoved)]
        injected, entry, distance = near(x, y, found["x"], found["y"], scene.beam, MATCH_RADIUS)
        # Where an injection has several matches, the last assignment wins.
        nearest_last = np.argsort(-distance)
        injected = injected[nearest_last]
        match = found[entry[nearest_last]]
        batch["found_flux"][injected] = match["amplitude"] * self._to_flux
        batch["found_snr"][injected] = match["snr"]
        batch["offset"][injected] = self._grid.distance(
            match["x"] - x[injected], match["y"] - y[injected]
        )
        return batch
