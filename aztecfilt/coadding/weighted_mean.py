"""The running mean of maps, and its jackknives, in memory that does not grow with their number.

Each new map d, of weight w, is compared with the mean m of those before it, of weight W. The sky
cancels in d − m at every pixel, whatever the weights, and the n − 1 differences are independent
(Helmert's contrasts). With h = wW/(w + W), which is 1/Var(d − m), a jackknife is

    Σ c·h·(d − m) / √(Σ c²·h) / √(the total weight)

Its coefficients c, one for each difference, are orthogonal to those of every other jackknife.
"""

import math
from collections.abc import Iterable

import numpy as np

from aztecfilt.model.images import Box, Floats, WritablePlane
from aztecfilt.numerics.robust import robust_width
from aztecfilt.runtime.scratch import ScratchPlane
from aztecfilt.runtime.workspace import Workspace

_MEMORY_SHARE = 1 / 4  # Sums that would take more of the memory than this go to scratch files.
_COMPARED_PIXELS = 50_000  # About this many pixels of a box are used to compare zero levels.
_SEAM_SIGMAS = 3.5  # A step between two maps' zero levels counts if it is this significant.


class WeightedMean:
    """The planes `mean` and `weight`, and the sums for each jackknife.

    `mean` is 0 where `weight` is. `shared` is the sum of h, which is 0 where only one map has data.
    """

    def __init__(
        self, shape: tuple[int, int], maps: int, jackknives: int, workspace: Workspace
    ) -> None:
        planes = 2 * jackknives + 3
        fits_in_memory = 4 * math.prod(shape) * planes < _MEMORY_SHARE * workspace.memory

        def plane() -> WritablePlane:
            if fits_in_memory:
                return np.zeros(shape, np.float32)
            return ScratchPlane(shape, np.float32, workspace.scratch)

        self.mean = plane()
        self.weight = plane()
        self.shared = plane()
        self._sums = [(plane(), plane()) for _ in range(jackknives)]
        orthogonal = np.linalg.qr(np.random.default_rng(0).normal(size=(maps - 1, jackknives)))[0]
        self._coefficients = np.vstack([np.zeros(jackknives), orthogonal])

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, number: int, box: Box, values: Floats, weight: Floats) -> None:
        """Add a part of map `number`. The maps must come in order."""
        at = box.slices
        before = self.weight[at]
        difference = values - self.mean[at]
        share = weight / np.maximum(before + weight, np.finfo(np.float32).tiny)
        contrast = before * share
        self.mean[at] = self.mean[at] + share * difference
        self.weight[at] = before + weight
        self.shared[at] = self.shared[at] + contrast
        for (total, variance), c in zip(self._sums, self._coefficients[number], strict=True):
            total[at] = total[at] + c * contrast * difference
            variance[at] = variance[at] + c**2 * contrast

    def differences(self, box: Box, values: Floats, weight: Floats) -> Floats:
        """d − m and its weight h, as [(d − m, h), pixel], for a map that is yet to be added."""
        before = self.weight[box.slices]
        both = np.flatnonzero((before > 0) & (weight > 0))
        both = both[:: 1 + len(both) // _COMPARED_PIXELS]
        difference = values.ravel()[both] - self.mean[box.slices].ravel()[both]
        return np.array([difference, 1 / (1 / before.ravel()[both] + 1 / weight.ravel()[both])])

    def whitened(self, index: int, box: Box) -> Floats:
        """A jackknife times √weight. It is NaN where fewer than two maps have data."""
        total, variance = (plane[box.slices] for plane in self._sums[index])
        return total / np.sqrt(np.where(variance > 0, variance, np.nan))


def seam(differences: Iterable[Floats]) -> float:
    """How far a map lies above the mean where they overlap, or 0 if that could be chance.

    Each map's zero level is its own mean, so those of two tiles differ wherever the sky slopes.
    """
    difference, weight = np.hstack([np.empty((2, 0)), *differences])
    if not len(weight):
        return 0.0
    step = float(np.quantile(difference, 0.5, weights=weight, method="inverted_cdf"))
    width = robust_width((difference - step) * np.sqrt(weight))
    error = width * math.sqrt(np.pi / 2 / weight.sum())  # that of a median
    return step if abs(step) > _SEAM_SIGMAS * error else 0.0
