"""The mean square of the S/N over a map's filtered realizations."""

from collections.abc import Iterator

import numpy as np

from aztecfilt.filtering.filtered_maps import Filtered
from aztecfilt.model.images import Box, Floats, Realizations
from aztecfilt.runtime.workspace import Workspace


def variance_unit(filtered: Filtered) -> float:
    """The uncalibrated S/N is divided by the root of this, which brings it near 1."""
    return filtered.observation.scale**2 * filtered.observation.weight_scale


class SquaredInPassing:
    """The filtered realizations `noise`, which record their mean square S/N as they are read.

    Reading all of them in a box fills in `mean_square` there. So a run that writes the realizations
    need not filter them a second time.
    """

    def __init__(self, noise: Realizations, filtered: Filtered, workspace: Workspace) -> None:
        self._noise = noise
        self._filtered = filtered
        self.mean_square = workspace.plane(filtered.signal.shape, np.float32)

    def __len__(self) -> int:
        return len(self._noise)

    def planes(self, box: Box) -> Iterator[Floats]:
        total = np.zeros(box.shape, self._filtered.signal.dtype)
        for plane in self._noise.planes(box):
            total += np.square(plane)
            yield plane
        coverage = self._filtered.coverage[box.slices].astype(float)
        coverage /= variance_unit(self._filtered) * len(self)
        self.mean_square[box.slices] = np.multiply(total, coverage, out=coverage)
