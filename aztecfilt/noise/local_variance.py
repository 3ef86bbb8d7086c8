"""The variance of a map around each place, over the one that was expected there."""

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape, centred, offsets
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import spread
from aztecfilt.numerics.robust import capped_variance

# In a map that is its own noise, values beyond this many σ count as this many.
CAP = 3.0
_HOLE = 1.3  # FWHM. It keeps a sample, or a source, from judging itself.
_CORRELATED = 0.05  # So do the samples further off that share this much of its noise.


class LocalVariance:
    """`ratio` is each sample's square over its expected one. Each is `worth` independent values.

    The samples are summed in cells up to a beam wide, since no window is that fine. `correlation`
    is a stamp of that between samples.
    """

    def __init__(
        self,
        ratio: Floats,
        known: Mask,
        beam: BeamShape,
        worth: float,
        has_sources: bool,
        correlation: Floats | None = None,
    ) -> None:
        self._correlation = correlation
        self._side, self._shape = max(1, int(beam.axes[0])), ratio.shape
        self._beam, self._worth = BeamShape(beam.covariance / self._side**2), worth
        self._ratio, self._has_sources = self._in_cells(ratio * known), has_sources
        self._known = self._in_cells(known).sum(axis=0)

    def _in_cells(self, image: Floats | Mask) -> Floats:
        """[sample, y, x]."""
        side, (height, width) = self._side, image.shape
        cells = np.zeros((side, side, -(-height // side), -(-width // side)), np.float32)
        for y, x in np.ndindex(side, side):
            some = image[y::side, x::side]
            cells[y, x, : len(some), : some.shape[1]] = some
        return cells.reshape(side**2, *cells.shape[2:])

    def over(self, width: float) -> tuple[Floats, Floats]:
        """Each cell's mean in a Gaussian of so many FWHM, and the independent values in that."""
        stamp = self._beam.gaussian(width, reach=1.2)
        stamp *= (self._beam.distance(*offsets(len(stamp) // 2)) > _HOLE) * self._worth
        if self._correlation is not None:
            half, side = len(stamp) // 2, self._side
            echo = ndimage.maximum_filter(np.abs(centred(self._correlation, half * side)), side)
            stamp *= echo[::side, ::side] < _CORRELATED
        number = np.maximum(fft.correlate(self._known, stamp), 0) + 1
        factor, ratio = np.ones_like(number), self._ratio
        # Capping hides part of any excess, so that estimate has to be repeated.
        for _ in range(4 if self._has_sources else 1):
            if self._has_sources:
                ratio = np.minimum(self._ratio, CAP**2 * factor) / capped_variance(CAP)
            factor = (np.maximum(fft.correlate(ratio.sum(axis=0), stamp), 0) + 1) / number
        # A Gaussian window holds twice as many values as its sum.
        return factor, 2 * number

    def at_samples(self, cells: Floats) -> Floats:
        return spread(cells, self._side, Box.whole(self._shape))
