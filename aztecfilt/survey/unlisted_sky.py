"""The noise that is left once a list's own sources are fitted.

A confused map's noise is largely its faint galaxies. Those on the list would count twice: once as
fluxes to be fitted, and once as noise.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aztecfilt.detection.windows import Window, over_own_windows
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.sources import FLUX
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.settings import DEEP_COVERAGE, TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.sector_maps import over_sectors
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.position_list import PositionList, SectorList

# A smaller share of a flux's variance would change its error by under a tenth, and is ignored.
_NOTABLE_SHARE = 0.2


def without_listed_sky(
    calibrated: Calibrated, share: float, settings: Settings, workspace: Workspace
) -> Calibrated:
    """One sector, with the filter and the errors of a noise model that lacks the listed sources.

    `share` is their `listed_share` of the variance. The `signal` is still that of the old filter.
    """
    noise = calibrated.filter.noise
    psf = calibrated.filter.psf
    if share < _NOTABLE_SHARE or not noise.holds_faint_sources:
        return calibrated
    quieter = Filter(noise.without_points(share, psf), psf, calibrated.filter.method)
    quieter.normalise(max(settings.tolerance, 0.01), workspace)
    # Each filter is scaled to the mean of its own spectrum, so their D's differ by this factor.
    gain = noise.mean_power() / quieter.noise.mean_power()

    def values(box: Box) -> Floats:
        old = calibrated.filter.denominator[box.slices]
        new = quieter.denominator[box.slices]
        return calibrated.coverage[box.slices] * (gain * new / np.where(old > 0, old, np.inf))

    coverage = workspace.fill(workspace.plane(quieter.shape, calibrated.coverage.dtype), values)
    return replace(calibrated, filter=quieter, coverage=coverage)


def _sums(listed: SectorList, calibrated: Calibrated, workspace: Workspace) -> Floats:
    """The count, the sum and the sum of squares of the residual's S/N.

    The first row is at the listed positions, and the second is over all the deep pixels.
    """
    if not calibrated.filter.noise.holds_faint_sources:
        return np.zeros((2, 3))

    def of_tile(core: Box) -> Floats:
        window = Window(calibrated, core, TRUSTED_COVERAGE, workspace)
        at = listed.in_window(window)[1]
        fit = window.known()
        deep = fit.scene.searched & (window.fraction > DEEP_COVERAGE)
        deep &= listed.footprint.mask(at, fit.scene.filter.shape)
        at = at[window.owns(at) & deep[at.pixels]]
        own = at.gradients(fit.residual, FLUX)[:, 0] / fit.scene.depth(at) / fit.scene.noise_at(at)
        anywhere = fit.residual_snr[window.inner][deep[window.inner]].astype(float)
        return np.array([[len(each), each.sum(), each @ each] for each in (own, anywhere)])

    return np.sum(over_own_windows(of_tile, calibrated, workspace), axis=0)


def listed_share(calibrated: Calibrated, listed: PositionList, workspace: Workspace) -> float:
    """The share of a flux's variance that comes from the list's faint sources.

    The mean square S/N at the positions exceeds that of all pixels by the sources' own mean square.
    """
    sectors = over_sectors(
        lambda sector: partial(_sums, listed.in_sector(sector)), calibrated, workspace, "list"
    )
    at_positions, anywhere = np.sum([sums for _, sums in sectors], axis=0)
    count, listed_sum, listed_squares = at_positions
    pixels, pixel_sum, pixel_squares = anywhere
    if not count or not pixel_squares:
        return 0.0
    mean = pixel_sum / pixels
    variance = pixel_squares / pixels - mean**2
    excess = ((listed_squares - 2 * mean * listed_sum) / count + mean**2) / variance - 1
    kernels = calibrated.filter.kernels
    # A source adds to the variance of this many pixels, which is the sum of ρ².
    spread = float(((kernels.response / kernels.uniform_denominator) ** 2).sum())
    # Only the excess beyond twice its own error counts.
    return max(0.0, float(excess - 2 * math.sqrt(2 / count)) * count * spread / pixels)
