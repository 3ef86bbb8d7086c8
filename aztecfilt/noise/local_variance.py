"""The one estimator of how a map's variance changes from place to place.

It takes squares that should have a mean of 1, and averages them under a window. Weights for a map
that has none, the strength of cirrus, and the width of the S/N map all come from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape, centred, offsets
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import spread
from aztecfilt.numerics.robust import CAP, capped_mean, capped_variance

# Sums an image under a window whose peak is 1, around each of its cells.
Window = Callable[[Floats], Floats]

COVERAGE_EDGES = np.array([TRUSTED_COVERAGE, 0.1, 0.2, 0.3, 0.5, 0.7, 0.85, 1.0])
_MOST_IN_BIN = 20_000  # pixels, which give a variance to a few per cent even under a wide beam
_TABLE_STEPS = 500  # of coverage
# Capping hides part of any excess, so a capped estimate has to be repeated.
_CAPPING_STEPS = 4
# In FWHM. A hole this wide in a window keeps a sample, or a source, out of its own variance.
_HOLE = 1.3
# Samples further off are left out too, if they share this much of its noise.
_CORRELATED = 0.05


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `variance` around each cell rests on `count` independent values."""

    variance: Floats
    count: Floats

    @property
    def chance(self) -> Floats:
        """The relative error that the variance has by chance."""
        return np.sqrt(2 / self.count)


def local_variance(
    squares: Floats, worth: Floats, window: Window, has_sources: bool = False, prior: float = 1.0
) -> Estimate:
    """`squares` is [sample, y, x], and each is `worth` so many independent Gaussian values.

    Among sources they are capped. Every window also holds `prior` values of 1, so the variance
    tends to 1 where nothing is known.
    """
    count = np.maximum(window(worth.sum(axis=0)), 0) + prior
    variance = np.ones_like(count)
    capped = squares
    for _ in range(_CAPPING_STEPS if has_sources else 1):
        if has_sources:
            capped = np.minimum(squares, CAP**2 * variance) / capped_variance()
        total = window(np.einsum("syx,syx->yx", capped, worth))
        variance = (np.maximum(total, 0) + prior) / count
    # A Gaussian window holds twice as many values as its sum.
    return Estimate(variance, 2 * count)


def gaussian_window(sigma: float) -> Window:
    """A Gaussian window of this σ, in cells."""

    def window(image: Floats) -> Floats:
        mean = ndimage.gaussian_filter(image, sigma, mode="constant", truncate=3)
        return mean * (2 * np.pi * sigma**2)

    return window


class FilteredSquares:
    """The squares of a filtered map over their expected values, where those are `known`.

    Each is `worth` so many independent values. They are gathered in cells up to a beam wide, since
    no window is that fine. `correlation` is a stamp of that between them.
    """

    def __init__(
        self,
        squares: Floats,
        known: Mask,
        beam: BeamShape,
        worth: float,
        has_sources: bool,
        correlation: Floats | None = None,
    ) -> None:
        self._correlation = correlation
        self._has_sources = has_sources
        self._shape = squares.shape
        self._side = max(1, int(beam.axes[0]))
        self._beam = BeamShape(beam.covariance / self._side**2)
        self._squares = self._in_cells(squares * known)
        self._worth = np.float32(worth) * self._in_cells(known)

    def _in_cells(self, image: Floats | Mask) -> Floats:
        """An image's pixels, arranged by cell as [pixel within the cell, y, x]."""
        side = self._side
        height, width = image.shape
        cells = np.zeros(
            (side, side, math.ceil(height / side), math.ceil(width / side)), np.float32
        )
        for y, x in np.ndindex(side, side):
            some = image[y::side, x::side]
            cells[y, x, : len(some), : some.shape[1]] = some
        return cells.reshape(side**2, *cells.shape[2:])

    def around(self, width: float) -> Estimate:
        """The variance in a Gaussian of this many FWHM around each cell, less its middle."""
        stamp = self._beam.gaussian(width, reach=1.2)
        stamp *= self._beam.distance(*offsets(len(stamp) // 2)) > _HOLE
        if self._correlation is not None:
            half = len(stamp) // 2
            side = self._side
            correlation = ndimage.maximum_filter(
                np.abs(centred(self._correlation, half * side)), side
            )
            stamp *= correlation[::side, ::side] < _CORRELATED
        window = partial(fft.correlate, stamp=stamp)
        return local_variance(self._squares, self._worth, window, self._has_sources)

    def at_samples(self, cells: Floats) -> Floats:
        return spread(cells, self._side, Box.whole(self._shape))


class CoverageBins:
    """The same average, over all the `usable` pixels that have about the same coverage."""

    def __init__(self, fraction: Floats, usable: Mask) -> None:
        self._fraction = fraction
        pixels = np.flatnonzero(usable)
        bins = np.digitize(fraction.ravel()[pixels], COVERAGE_EDGES[:-1])
        members = (pixels[bins == each] for each in np.unique(bins))
        self._members = [each[:: 1 + len(each) // _MOST_IN_BIN] for each in members]
        self.sizes = np.bincount(bins)[np.unique(bins)]
        self.coverage = np.array([fraction.ravel()[each].mean() for each in self._members])

    def variances(self, squares: Floats, has_sources: bool = True) -> Floats:
        mean = capped_mean if has_sources else np.mean
        return np.array([mean(squares.ravel()[each]) for each in self._members])

    def at_pixels(self, values: Floats) -> Floats:
        """One value for each bin, interpolated to every pixel's coverage."""
        table = np.interp(np.linspace(0, 1, _TABLE_STEPS + 1), self.coverage, values)
        steps = np.rint(self._fraction * _TABLE_STEPS).astype(np.int16)
        return table.astype(np.float32).take(steps)
