"""The weighted mean of a season's maps, and that mean as each epoch's own beam would show it."""

import math

import numpy as np
import scipy.fft
from scipy import ndimage

from aztecfilt.coadding.weighted_mean import WeightedMean, seam
from aztecfilt.epochs.epoch import Epoch
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Shape, Transform
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

# Of the mean beam's highest response. Scales that it passes more weakly hold only noise, and are
# left as they are when the sky is given another beam.
_WEAKEST_RESPONSE = 3e-3
_SAME_TEMPLATE = 1e-4  # of the peak


class SteadySky:
    """It grows as the epochs are added, in order."""

    def __init__(self, shape: Shape, epochs: int, workspace: Workspace) -> None:
        self._stack = WeightedMean(shape, epochs, 0, workspace)
        self._count = 0
        self._weighted_templates: Floats = np.zeros((1, 1))
        self._total_weight = 0.0
        self._filled: Floats | None = None

    def add(self, epoch: Epoch) -> None:
        values = epoch.values
        weight = epoch.weight
        step = seam([self._stack.differences(epoch.box, values, weight)])
        self._stack.add(self._count, epoch.box, values - step, weight)
        half = max(len(epoch.psf.image), len(self._weighted_templates)) // 2
        added = float(weight.sum(dtype=float))
        self._weighted_templates = centred(self._weighted_templates, half)
        self._weighted_templates += added * centred(epoch.psf.image, half)
        self._total_weight += added
        self._count += 1
        self._filled = None

    @property
    def template(self) -> Floats:
        return self._weighted_templates / self._total_weight

    def values(self, box: Box | None = None) -> Floats:
        return read(self._stack.mean, box)

    def weight(self, box: Box | None = None) -> Floats:
        return read(self._stack.weight, box)

    def share_of(self, epoch: Epoch) -> float:
        """The part of the mean that an epoch in it gives, where that epoch is deep."""
        weight = epoch.weight
        share = weight / np.maximum(self.weight(epoch.box), np.finfo(np.float32).tiny)
        return float(np.average(share, weights=weight))

    def seen_by(self, epoch: Epoch) -> Floats:
        """In the epoch's box, and with its beam."""
        half = len(self.template) // 2
        own = centred(epoch.psf.image, half)
        if np.abs(own - self.template).max() < _SAME_TEMPLATE * self.template.max():
            return self.values(epoch.box)
        whole = self._without_gaps()
        wide = epoch.box.grown(2 * half)
        inside = wide.clipped(whole.shape)
        rows = (inside.y0 - wide.y0, wide.y1 - inside.y1)
        columns = (inside.x0 - wide.x0, wide.x1 - inside.x1)
        image = np.pad(whole[inside.slices], [rows, columns], "edge")
        return _with_other_beam(image, self.template, own)[epoch.box.within(wide)]

    def _without_gaps(self) -> Floats:
        """A gap takes its nearest values, so that it does not ring into the pixels beside it."""
        if self._filled is None:
            nearest = ndimage.distance_transform_edt(
                self.weight() == 0, return_distances=False, return_indices=True
            )
            self._filled = self.values()[tuple(nearest)]
        return self._filled


def _with_other_beam(image: Floats, old: Floats, new: Floats) -> Floats:
    shape = [scipy.fft.next_fast_len(length, real=True) for length in image.shape]

    def transform(values: Floats) -> Transform:
        spectrum: Transform = scipy.fft.rfft2(values.astype(np.float32), shape)
        return spectrum

    # The two stamps lie off the origin by the same amount, which cancels in their ratio.
    response = transform(old)
    power = np.abs(response) ** 2
    floor = math.pow(_WEAKEST_RESPONSE, 2) * power.max()
    change = transform(new - old) * response.conj() / (power + floor)
    added = scipy.fft.irfft2(transform(image) * change, shape)
    return image + added[Box.whole(image.shape).slices]
