"""Each source's true flux, given that faint sources outnumber bright ones.

The posterior is the prior of Coppin et al. 2005 and Austermann et al. 2009 times the likelihood of
a peak's height. Fluxes are in mJy.
"""

from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.counts_models import LogCounts
from aztecfilt.model.images import Floats, Mask
from aztecfilt.survey.quiet_sky import QUANTILES, quiet_sky

_STEPS = 360  # cells in the grid of a peak's height


@dataclass(frozen=True, eq=False)
class Deboosted:
    """`piles_up` marks sources with over 16% of their posterior within one σ of zero."""

    median: Floats
    low: Floats
    high: Floats
    piles_up: Mask


def deboost(flux: Floats, error: Floats, counts: LogCounts, map_filter: Filter) -> Deboosted:
    quantiles = np.empty((len(flux), 3))
    if not len(flux):
        return Deboosted(flux, flux, flux, flux > 0)
    sky = quiet_sky(counts, map_filter, float(np.median(error)))
    # Faint neighbours are in the quiet sky's peaks, so they must not count as noise as well.
    shared = sky.variance if map_filter.noise.holds_faint_sources else 0.0
    white = map_filter.noise.white_share(map_filter.psf) * error**2
    noise = np.sqrt(np.maximum(error**2 - shared, white))
    for row, (measured, sigma) in enumerate(zip(flux, noise, strict=True)):
        snr = measured / sigma
        edges = np.linspace(max(0, snr - 12), snr + 6, _STEPS + 1)
        peak = (edges[1:] + edges[:-1]) / 2
        # The finder climbs to the peak in x and y, which adds the noise of two more dimensions: the
        # height is a noncentral χ of three degrees of freedom.
        log_likelihood = -0.5 * (snr - peak) ** 2 + np.log(-np.expm1(-2 * snr * peak) / peak)
        posterior = log_likelihood + sky.prior(peak * sigma)
        # Each cell of height gives several true fluxes: one for each quantile of the surplus.
        true = sigma * np.linspace(edges[:-1], edges[1:], 2 * QUANTILES + 1, axis=1)[:, 1::2]
        true -= sky.surplus[np.searchsorted(sky.upper_edges[:-1], sigma * peak)]
        order = np.argsort(true, axis=None)
        weight = np.exp(posterior - posterior.max())[order // true.shape[1]]
        total = (np.cumsum(weight) - weight / 2) / weight.sum()
        quantiles[row] = np.maximum(np.interp([0.5, 0.16, 0.84], total, true.ravel()[order]), 0)
    median, low, high = quantiles.T
    return Deboosted(median, low, high, low < error)
