"""Number counts from the map itself: the fit of its histograms, and its bright sources."""

import logging
import math

import numpy as np
from scipy.special import gammaincinv

from aztecfilt.catalog.catalog import coverage_areas, searched_area
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Rows
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.counts import NONE_SEEN, ROW, bin_centres, edges_from, sums_above
from aztecfilt.survey.deflection_fit import (
    FittedCounts,
    faintest_modelled,
    fit_counts,
    independent_pixels,
)
from aztecfilt.survey.deflections import Deflections, measure_deflections

log = logging.getLogger(__name__)

# A smaller map makes too few patches to measure the errors.
FEWEST_BEAMS = 400
_FIRST_BIN = 1.0  # usual errors, where the default bins start
_POOR_FIT = 0.02  # The user is warned above this `FittedCounts.misfit`.
# A deep field has a few resolved galaxies. The user is warned if there are more than this many,
_FEW_RESOLVED = 5
# and they are also more than this share of the sources above 5σ.
_RESOLVED_SHARE = 0.1
_EUCLIDEAN = -1.5  # the slope of ln dN/dlnS that is assumed beyond the brightest node


def map_counts(
    calibrated: Calibrated, to_flux: float, settings: Settings, workspace: Workspace
) -> Rows:
    """Rows of type `ROW`. `to_flux` takes the map's unit to that of the rows and of the bins."""
    observation = calibrated.observation
    beam = calibrated.filter.kernels.beam
    deflections = measure_deflections(calibrated, settings, workspace)
    used = deflections.histograms[independent_pixels(deflections) > 0].sum()
    if used < FEWEST_BEAMS * beam.area:
        raise AztecfiltError(
            f"{observation.name} has {used / beam.area:.0f} beams of even noise that are clear of "
            f"edges and bright sources, and a fit of its histogram needs {FEWEST_BEAMS}; use a "
            "wider map, or count the catalog with `aztecfilt counts catalog.fits --completeness`"
        )
    edges = _edges(deflections, to_flux, settings)
    fitted = fit_counts(deflections, beam)
    log.debug("fitted %.0f beams, with a misfit of %.3f", used / beam.area, fitted.misfit)
    _check_points(deflections, fitted, observation.name)
    cut = settings.min_coverage
    pixel = searched_area(calibrated, cut) / coverage_areas(calibrated, cut)[1]
    return _rows(deflections, fitted, edges, to_flux, pixel / 3600**2)


def _check_points(deflections: Deflections, fitted: FittedCounts, name: str) -> None:
    clear = np.count_nonzero(deflections.entries > 5 * deflections.scale.error)
    if deflections.resolved > max(_FEW_RESOLVED, _RESOLVED_SHARE * clear):
        cause = f"{deflections.resolved} of its sources are resolved"
    elif fitted.misfit > _POOR_FIT:
        cause = "its histogram is not one that they could give"
    else:
        return
    log.warning(
        "%s holds more than points and noise, since %s, so do not trust these counts; look for "
        "diffuse emission or artifacts in the map, and cut them out",
        name,
        cause,
    )


def _edges(deflections: Deflections, to_flux: float, settings: Settings) -> Floats:
    if not settings.bins:
        lowest = _FIRST_BIN * deflections.scale.error
        return edges_from(lowest * to_flux, deflections.entries * to_flux)
    if settings.bins[0] < (faintest := faintest_modelled(deflections) * to_flux):
        raise AztecfiltError(
            f"--bins starts below {faintest:.3g}, where this map's sources cannot be told from its "
            "noise; start them higher"
        )
    return np.array(settings.bins)


def _rows(
    deflections: Deflections, fitted: FittedCounts, edges: Floats, to_flux: float, pixel: float
) -> Rows:
    """The counts in each bin: the fitted curve's, plus the sources that were counted apart.

    `pixel` is a pixel's mean area in deg².
    """
    map_edges = np.append(edges / to_flux, np.inf)
    area = deflections.area
    per_pixel, slopes_per_pixel = fitted.between(map_edges)
    faint = area * per_pixel
    slopes = area * slopes_per_pixel
    bright = np.histogram(deflections.apart, map_edges)[0].astype(float)

    def log_counts(flux: Floats) -> Floats:
        at = np.log(flux / to_flux)
        beyond = np.maximum(at - fitted.nodes[-1], 0)
        return np.interp(at, fitted.nodes, fitted.values) + _EUCLIDEAN * beyond

    rows = np.zeros(len(edges) - 1, ROW)
    rows["flux"] = bin_centres(edges, log_counts)
    rows["flux_lo"] = edges[:-1]
    rows["flux_hi"] = edges[1:]
    rows["entries"] = np.histogram(deflections.entries, map_edges[:-1])[0]
    rows["completeness"] = math.nan
    for name, summed, width in (
        ("dnds", np.asarray, np.diff(edges)),
        ("cumulative", sums_above, 1),
    ):
        modelled = summed(faint)
        counted = summed(bright)
        change = summed(slopes.T)
        # A bin's own sources scatter about the curve, which is too smooth to follow them.
        variance = (change * (fitted.covariance @ change)).sum(axis=0) + modelled
        values = _with_interval(modelled + counted, variance + counted)[:, :-1]
        rows[name], rows[f"{name}_lo"], rows[f"{name}_hi"] = values / (area * pixel * width)
    return rows


def _with_interval(number: Floats, variance: Floats) -> Floats:
    """The numbers, and the 68% limits of Poisson numbers that have the same relative errors."""
    scale = np.divide(variance, number, out=np.ones_like(number), where=number > 0)
    equivalent = number / scale
    low = np.where(equivalent > 1e-6, gammaincinv(np.maximum(equivalent, 1e-6), 0.16), 0)
    high = np.maximum(scale * gammaincinv(equivalent + 1, 0.84), NONE_SEEN)
    return np.array([number, scale * low, high])
