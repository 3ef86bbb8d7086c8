"""What the map's own points would give by chance, if they were thrown down at random."""

import numpy as np
from scipy.special import pdtrc

from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.fitting.fit import Fit
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Floats, Mask

SPARSE = 100  # beams for each real entry, from which on blends leave a catalog as it is
_LARGEST_GROUP = 5
_LEFT_BY_CLOSEST = 0.26  # of a neighbour's χ², once a point has moved to take that one in
_RING = 1.5  # FWHM; neighbours within this look like a source's misfit


class Crowding:
    """`snr` is that of each of the fit's sources."""

    def __init__(self, fit: Fit, snr: Floats) -> None:
        self._sources, self._beam, self._snr = fit.sources, fit.scene.beam, snr
        self._points = np.sort(snr[~fit.sources.is_gaussian])
        self._area = max(int(np.count_nonzero(fit.scene.searched)), 1) / self._beam.fwhm**2

    def _density(self, low: Floats, high: Floats | float = np.inf) -> Floats:
        """Points per FWHM² between these S/N."""
        number = self._points.searchsorted(high) - self._points.searchsorted(low)
        return np.maximum(number, 0) / self._area

    def blend_chance(self, which: Mask, gain: Floats) -> Floats:
        """That fainter neighbours give these Gaussians' extents such a gain in χ².

        It takes one that is too close to be parted, or several under the source's outline.
        """
        own, extent = np.abs(self._snr[which]), self._beam.relative(self._sources.extent[which])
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
