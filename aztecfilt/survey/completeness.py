"""Which injected sources the finder recovers, and how well."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.catalog.catalog import coverage_areas, searched_area
from aztecfilt.catalog.entries import search, searched_window
from aztecfilt.detection.windows import over_windows
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import marked, near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.planes import thinned
from aztecfilt.runtime.workspace import Workspace

# In FWHM: the lattice that keeps injections from blending, and how far each strays from it.
_SPACING, _JITTER = 4.5, 0.3
# An entry this close is the recovery. Nothing is injected as close as the second to a real entry.
MATCH_RADIUS, _KEEP_CLEAR = 0.75, 1.0
_FLUX_BINS = 20
_COVERAGE_EDGES = (0.1, 0.3, 0.5, 0.7)

INJECTION = np.dtype(
    [(name, float) for name in ("x", "y", "flux", "coverage", "found_flux", "found_snr", "offset")]
)
BIN = np.dtype(
    [
        *((name, float) for name in ("flux", "flux_lo", "flux_hi", "coverage_lo", "coverage_hi")),
        *((name, np.int32) for name in ("injected", "recovered")),
        *((f"completeness{end}", float) for end in ("", "_lo", "_hi")),
        *((name, float) for name in ("flux_bias", "pos_scatter", "effective_area")),
    ]
)


@dataclass(frozen=True, eq=False)
class Completeness:
    """`injections` are of type `INJECTION`, with NaN where none was found; `area` is in deg².

    Fluxes were drawn evenly in their logarithm between `faintest` and `brightest`.
    """

    injections: Rows
    area: float
    faintest: float
    brightest: float

    def by_flux(self, low: float = 0.0, high: float = 1.0) -> Rows:
        """Rows of type `BIN`, for the injections in one range of coverage."""
        edges = np.geomspace(self.faintest, self.brightest, _FLUX_BINS + 1)
        coverage = self.injections["coverage"]
        chosen = self.injections[(coverage >= low) & ((coverage < high) | (high >= 1))]
        area, rows = self.area * len(chosen) / len(self.injections), []
        for index in range(_FLUX_BINS):
            some = chosen[np.digitize(chosen["flux"], edges[1:-1]) == index]
            if not len(some):
                continue
            found = some[np.isfinite(some["found_flux"])]
            share, bias, scatter = len(found) / len(some), math.nan, math.nan
            if len(found):
                bias = float(np.mean(found["found_flux"] / found["flux"])) - 1
                scatter = math.sqrt(np.mean(found["offset"] ** 2) / 2)
            limits = (edges[index], edges[index + 1], max(low, coverage.min()), high)
            interval = wilson_interval(len(found), len(some))
            rows.append(
                (
                    some["flux"].mean(),
                    *limits,
                    len(some),
                    len(found),
                    share,
                    *interval,
                    bias,
                    scatter,
                    area * share,
                )
            )
        return np.array(rows, BIN)

    def by_coverage(self) -> Rows:
        edges = (0.0, *_COVERAGE_EDGES, 1.0)
        return np.concatenate([self.by_flux(*edges[n : n + 2]) for n in range(len(edges) - 1)])

    def flux_at(self, share: float) -> float:
        """Where the completeness last rises through `share`; NaN if it never does."""
        rows = self.by_flux()
        below = np.flatnonzero(np.maximum.accumulate(rows["completeness"]) < share)
        if not 0 < len(below) < len(rows):
            return math.nan
        pair = rows[below[-1] : below[-1] + 2]
        return float(np.interp(share, pair["completeness"], pair["flux"]))


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """The 68% interval of a binomial share, which stays sensible at 0 and 1."""
    from scipy.stats import binomtest  # Slow to import, and only this command needs it.

    return tuple(binomtest(successes, trials).proportion_ci(math.erf(0.5**0.5), "wilson"))


def measure_completeness(
    calibrated: Calibrated, to_flux: float, settings: Settings, workspace: Workspace
) -> Completeness:
    """`to_flux` turns an amplitude in the map's unit into a flux."""
    observation, kernels = calibrated.observation, calibrated.filter.kernels
    shape, searched = observation.data.shape, coverage_areas(calibrated, settings.min_coverage)[1]
    step = max(1, max(shape) // 500)
    weight = thinned(calibrated.coverage, step).astype(float)
    weight = weight[(weight > 0) & (thinned(observation.fraction, step) >= settings.min_coverage)]
    if len(weight) < 10:
        raise AztecfiltError(
            f"{observation.name} has next to no area above a coverage of "
            f"{settings.min_coverage:g}; lower --min-coverage"
        )
    shallow, deep = to_flux * np.percentile(weight, [2, 98]) ** -0.5
    faintest = settings.min_flux or deep * min(1, settings.threshold / 3.5)
    brightest = settings.max_flux or max(shallow * (2 * settings.threshold + 4), 2 * faintest)
    if brightest <= faintest:
        raise AztecfiltError(f"--max-flux must be above the faintest flux injected, {faintest:.3g}")

    # Enough lattices, each thinned by the same odds, to give the number asked for.
    wanted = settings.injections * (_SPACING * kernels.beam.axes[1]) ** 2 / searched

    def inject(core: Box) -> list[Rows]:
        tile = _Tile(calibrated, core, to_flux, settings, workspace)
        random = np.random.default_rng([settings.seed, core.y0 * shape[1] + core.x0])
        batches = list(tile.batches(random, wanted, faintest, brightest))
        return list(workspace.track(workspace.map(tile.recover, batches), "inject", len(batches)))

    # Every thread runs a finder of its own, which doubles the memory.
    parts = over_windows(inject, calibrated.filter, workspace, load=2)
    injections = np.concatenate([np.empty(0, INJECTION), *itertools.chain(*parts)])
    if not len(injections):
        raise AztecfiltError(f"no source could be placed in {observation.name}; raise --injections")
    return Completeness(
        injections, searched_area(calibrated, settings.min_coverage) / 3600**2, faintest, brightest
    )


class _Tile:
    def __init__(
        self,
        calibrated: Calibrated,
        core: Box,
        to_flux: float,
        settings: Settings,
        workspace: Workspace,
    ) -> None:
        self._core, self._settings, self._grid = core, settings, calibrated.filter.grid
        self._window = window = searched_window(calibrated, core, settings, workspace)
        self._to_flux = to_flux
        self._fit, entries = search(window, window.known(), settings)
        self._real = self._listed(entries)

    def _listed(self, entries: Rows) -> Rows:
        bright = (entries["snr"] >= self._settings.threshold) & (entries["total"] > 0)
        return entries[bright & (entries["coverage"] >= self._settings.min_coverage)]

    def _in_scene(self, x: Floats, y: Floats, flux: Floats) -> Sources:
        box = self._window.box
        return Sources.at(x - box.x0, y - box.y0, flux / (self._to_flux * self._window.unit))

    def batches(
        self, random: np.random.Generator, lattices: float, faintest: float, brightest: float
    ) -> Iterator[Rows]:
        core, window, beam = self._core, self._window, self._window.scene.beam
        spacing = _SPACING * beam.axes[1]
        # Those that land on real entries are made up for.
        crowding = len(self._real) * np.pi * (_KEEP_CLEAR * beam.fwhm) ** 2
        lattices *= math.exp(
            crowding / max(1, (window.fraction >= self._settings.min_coverage).sum())
        )
        for _ in range(math.ceil(lattices)):
            starts = np.array([core.x0, core.y0]) - random.random(2) * spacing
            grid = np.meshgrid(
                np.arange(starts[0], core.x1 + spacing, spacing),
                np.arange(starts[1], core.y1 + spacing, spacing),
            )
            x, y = (v.ravel() + random.uniform(-1, 1, v.size) * _JITTER * beam.fwhm for v in grid)
            keep = (
                (x > core.x0 - 0.5)
                & (x < core.x1 - 0.5)
                & (y > core.y0 - 0.5)
                & (y < core.y1 - 0.5)
            )
            keep &= random.random(len(x)) < lattices / math.ceil(lattices)
            keep[near(x, y, self._real["x"], self._real["y"], beam, _KEEP_CLEAR)[0]] = False
            batch = np.full(keep.sum(), np.nan, INJECTION)
            batch["x"], batch["y"] = x[keep], y[keep]
            batch["flux"] = faintest * (brightest / faintest) ** random.random(len(batch))
            placed = self._in_scene(batch["x"], batch["y"], batch["flux"])
            batch["coverage"] = window.fraction_at(placed)
            inside = batch["coverage"] >= self._settings.min_coverage
            if (inside := inside & window.scene.allows(placed.x, placed.y)).any():
                yield batch[inside]

    def recover(self, batch: Rows) -> Rows:
        """The filter is linear, so adding the sources' response is the same as filtering again."""
        scene, x, y = self._window.scene, batch["x"], batch["y"]
        added = scene.filter.response(scene.impulses(self._in_scene(x, y, batch["flux"])))
        injected_scene = replace(scene, numerator=scene.numerator + added)
        start = Fit(injected_scene, self._fit.sources, self._fit.residual + added)
        found = self._listed(search(self._window, start, self._settings)[1])
        # A real entry that has not moved is not a recovery.
        found = found[
            ~marked(
                len(found),
                near(found["x"], found["y"], self._real["x"], self._real["y"], scene.beam, 0.2)[0],
            )
        ]
        injected, entry, distance = near(x, y, found["x"], found["y"], scene.beam, MATCH_RADIUS)
        nearest_last = np.argsort(-distance)
        injected, match = injected[nearest_last], found[entry[nearest_last]]
        batch["found_flux"][injected] = match["amplitude"] * self._to_flux
        batch["found_snr"][injected] = match["snr"]
        batch["offset"][injected] = self._grid.distance(
            match["x"] - x[injected], match["y"] - y[injected]
        )
        return batch
