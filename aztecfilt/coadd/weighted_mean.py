"""The running mean of maps, and its jackknives, in memory that does not grow with their number.

Each new map d, of weight w, is compared with the mean m of those before it, of weight W. The sky
cancels in d − m at every pixel, whatever the weights, and the n − 1 differences are independent
(Helmert's contrasts). With h = wW/(w + W), which is 1/Var(d − m), a jackknife is

    Σ c·h·(d − m) / √(Σ c²·h) / √(the total weight)

Its coefficients c, one for each difference, are orthogonal to those of every other jackknife.
"""

import math

import numpy as np

from aztecfilt.model.images import Box, Floats, WritablePlane
from aztecfilt.runtime.scratch import ScratchPlane
from aztecfilt.runtime.workspace import Workspace

_MEMORY_SHARE = 1 / 4  # that the sums may take, before they go to scratch files


class WeightedMean:
    """`mean` is 0 where `weight` is. `shared` is the sum of h: 0 where only one map has data."""

    def __init__(
        self, shape: tuple[int, int], maps: int, jackknives: int, workspace: Workspace
    ) -> None:
        fits = 4 * math.prod(shape) * (2 * jackknives + 3) < _MEMORY_SHARE * workspace.memory

        def plane() -> WritablePlane:
            if fits:
                return np.zeros(shape, np.float32)
            return ScratchPlane(shape, np.float32, workspace.scratch)

        self.mean, self.weight, self.shared = plane(), plane(), plane()
        self._sums = [(plane(), plane()) for _ in range(jackknives)]
        orthogonal = np.linalg.qr(np.random.default_rng(0).normal(size=(maps - 1, jackknives)))[0]
        self._coefficients = np.vstack([np.zeros(jackknives), orthogonal])

    def __len__(self) -> int:
        return len(self._sums)

    def add(self, number: int, box: Box, values: Floats, weight: Floats) -> None:
        """A part of map `number`. The maps come in order."""
        at = box.slices
        before, difference = self.weight[at], values - self.mean[at]
        share = weight / np.maximum(before + weight, np.finfo(np.float32).tiny)
        contrast = before * share
        self.mean[at] = self.mean[at] + share * difference
        self.weight[at] = before + weight
        self.shared[at] = self.shared[at] + contrast
        for (total, variance), c in zip(self._sums, self._coefficients[number], strict=True):
            total[at] = total[at] + c * contrast * difference
            variance[at] = variance[at] + c**2 * contrast

    def whitened(self, index: int, box: Box) -> Floats:
        """A jackknife times √weight. It is NaN where fewer than two maps have data."""
        total, variance = (plane[box.slices] for plane in self._sums[index])
        return total / np.sqrt(np.where(variance > 0, variance, np.nan))
