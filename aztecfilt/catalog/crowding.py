"""The blends and groups that the map's own points would form by chance, if placed at random."""

import numpy as np
from scipy.special import pdtrc

from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.fitting.fit import Fit
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Floats, Mask

SPARSE = 100  # With this many beams for each real entry, blends no longer affect a catalog.
_LARGEST_GROUP = 5  # Chance blends of up to this many neighbours are counted.
# The share of a neighbour's χ² that remains at `CLOSEST_PAIR`, if one point is fitted to both.
_LEFT_BY_CLOSEST = 0.26
_RING = 1.5  # FWHM. Neighbours within this look like a source's misfit.


class Crowding:
    """The density of a fit's points. `snr` is that of each of the fit's sources."""

    def __init__(self, fit: Fit, snr: Floats) -> None:
        self._sources = fit.sources
        self._beam = fit.scene.beam
        self._snr = snr
        self._points = np.sort(snr[~fit.sources.is_gaussian])
        self._area = max(int(np.count_nonzero(fit.scene.searched)), 1) / self._beam.fwhm**2

    def _density(self, low: Floats, high: Floats | float = np.inf) -> Floats:
        """Points per FWHM² between these S/N."""
        number = self._points.searchsorted(high) - self._points.searchsorted(low)
        return np.maximum(number, 0) / self._area

    def blend_chance(self, which: Mask, gain: Floats) -> Floats:
        """The chance that fainter neighbours give these Gaussians' extents such a `gain` in χ².

        That takes one neighbour that is too close to be split off, or several under the source.
        """
        own = np.abs(self._snr[which])
        extent = self._beam.relative(self._sources.extent[which])
        outline = np.pi * np.sqrt(1 + principal_variances(extent)).prod(axis=1)
        several = [
            pdtrc(number - 1, outline * self._density(np.sqrt(gain / number), own))
            for number in range(2, _LARGEST_GROUP + 1)
        ]
        close = np.pi * CLOSEST_PAIR**2 * self._density(np.sqrt(gain / _LEFT_BY_CLOSEST), own)
        return close + np.max(several, axis=0)

    def groups_above(self, snr: Floats) -> Floats:
        """How many points above each S/N are expected to have two or more such around them."""
        density = self._density(snr)
        return density * self._area * pdtrc(1, np.pi * _RING**2 * density)
