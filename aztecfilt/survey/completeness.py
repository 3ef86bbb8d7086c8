"""Which injected sources the finder recovers, and how well."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from aztecfilt.catalog.catalog import coverage_areas, searched_area
from aztecfilt.detection.seams import on_mosaic
from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Rows
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.reduction.sector_maps import over_sectors
from aztecfilt.runtime.planes import strips, thinned
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.injection import KEEP_CLEAR, MEMORY_LOAD, SPACING, Plan, inject

_FLUX_BINS = 20
_COVERAGE_EDGES = (0.1, 0.3, 0.5, 0.7)

BIN = np.dtype(
    [
        ("flux", float),
        ("flux_lo", float),
        ("flux_hi", float),
        ("coverage_lo", float),
        ("coverage_hi", float),
        ("injected", np.int32),
        ("recovered", np.int32),
        ("completeness", float),
        ("completeness_lo", float),
        ("completeness_hi", float),
        ("flux_bias", float),
        ("pos_scatter", float),
        ("effective_area", float),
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
        area = self.area * len(chosen) / len(self.injections)
        rows = []
        for index in range(_FLUX_BINS):
            some = chosen[np.digitize(chosen["flux"], edges[1:-1]) == index]
            if not len(some):
                continue
            found = some[np.isfinite(some["found_flux"])]
            share = len(found) / len(some)
            bias = math.nan
            scatter = math.nan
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
        return np.concatenate([self.by_flux(low, high) for low, high in itertools.pairwise(edges)])

    def flux_at(self, share: float) -> float:
        """The flux at which the completeness first rises through `share`, or NaN if it does not."""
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
    observation = calibrated.observation
    beam = calibrated.filter.psf.shape
    searched = coverage_areas(calibrated, settings.min_coverage)[1]
    step = max(1, max(observation.data.shape) // 500)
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

    # The number of lattices that gives the injections asked for, after those are lost that land
    # on real sources. `taken` is the share of the area that is kept clear around them.
    taken = _peaks(calibrated, settings) * math.pi * (KEEP_CLEAR * beam.fwhm) ** 2 / searched
    lattices = settings.injections * (SPACING * beam.axes[1]) ** 2 / searched * math.exp(taken)
    plan = Plan(lattices, faintest, brightest, to_flux, settings.for_results())
    work = partial(inject, plan)
    sectors = over_sectors(lambda sector: work, calibrated, workspace, "inject", MEMORY_LOAD)
    injections = np.concatenate([on_mosaic(rows, sector.box) for sector, rows in sectors])
    if not len(injections):
        raise AztecfiltError(f"no source could be placed in {observation.name}; raise --injections")
    return Completeness(
        injections, searched_area(calibrated, settings.min_coverage) / 3600**2, faintest, brightest
    )


def _peaks(calibrated: Calibrated, settings: Settings) -> int:
    """About how many entries the catalog has. Unlike a search, this ignores the tiling."""
    snr = snr_plane(calibrated)
    sign = -1 if settings.negative else 1
    count = 0
    for strip in strips(snr.shape):
        box = strip.grown(1).clipped(snr.shape)
        searched = calibrated.observation.fraction[box.slices] >= settings.min_coverage
        count += len(find_peaks(sign * searched * snr[box.slices], settings.threshold)[0])
    return count
