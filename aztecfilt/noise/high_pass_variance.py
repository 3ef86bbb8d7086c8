"""A whole map's high-pass variance from place to place, on a few scales. It shows where cirrus is.

The map is averaged into cells about a beam wide. At each scale, the mean of a block of cells is
compared with its four neighbours, which takes out any zero level and slope. The squares of those
differences are averaged over patches of cells. A patch's "excess" is its mean square over that of
the quietest patches of similar coverage.
"""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import Observation
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.numerics.cells import cell_sums
from aztecfilt.numerics.interpolation import spread

SCALES = (1, 2, 4)  # the sides of the blocks, in cells
_PATCH_SIDES = (4, 6, 8)  # the side of a patch at each of those scales, in cells
_MOST_CELLS = 1024  # along a map's side. A larger map gets larger cells.
_MEDIAN_SIDE = 5  # the side, in patches, of the running median that ignores compact sources
_CLASS_RATIO = 3.0  # Patches are compared within classes of coverage that span this factor.
_FEWEST_PATCHES = 40  # A class with fewer is not used as a reference.
_QUIET_SHARE = 0.12  # The quiet sky's power is this quantile of a class's patches.
_QUIET_EXCESS = 1.6  # Up to this many times the quiet sky's power, a place counts as quiet.
_LOUD_EXCESS = 3.0  # Beyond this many times that power, a patch is clearly louder.
_NOTABLE_AREA = 0.03  # The sky is uneven if more than this share of the patches is clearly louder.


class HighPassVariance:
    """The squared high-pass values of a map, in cells that are `side` pixels wide.

    `squares` is [scale, y, x], and NaN where the data are missing. `variance` is a cell's 1/w.
    The pixels where `disturbed` is not 0 are left out. A method's `scale` is an index of `SCALES`.
    """

    def __init__(
        self, data: Plane, disturbed: Plane | None, observation: Observation, beam: BeamShape
    ) -> None:
        self.side = max(2, round(beam.fwhm), math.ceil(max(data.shape) / _MOST_CELLS))
        mean, weight = _in_cells(data, disturbed, observation, self.side)
        self.variance = 1 / np.where(weight > 0, weight, np.nan)
        self.squares = np.array([_high_pass(mean, scale) ** 2 for scale in SCALES])
        self._mean = mean
        self.known = np.isfinite(mean)

    def typical(self, scale: int, values: Floats) -> Floats:
        """The local mean of values that go with a scale's squares, unmoved by compact sources."""
        patches = _local_median(_patch_means(values, _PATCH_SIDES[scale]))
        return self._interpolated(scale, patches)

    def _interpolated(self, scale: int, patches: Floats) -> Floats:
        """From patches to cells, in the logarithm. An unknown patch takes the nearest value."""
        if not (known := patches > 0).any():
            return np.ones(self.known.shape, np.float32)
        at = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        logarithm = np.log(patches[tuple(at)])
        return np.exp(spread(logarithm, _PATCH_SIDES[scale], Box.whole(self.known.shape)))

    def _excess(self, scale: int, squares: Floats) -> Floats:
        """Each patch's power over the most that the quiet sky and its own weight would give it."""
        side = _PATCH_SIDES[scale]
        variance = _patch_means(self.variance, side)
        power = _local_median(_patch_means(squares, side))
        whitened = _local_median(_patch_means(squares / self.variance, side))
        known = power > 0
        excess = np.ones_like(power)
        classes = np.floor(np.log(variance) / math.log(_CLASS_RATIO))
        for each in np.unique(classes[known]):
            if (members := known & (classes == each)).sum() >= _FEWEST_PATCHES:
                # The quiet noise may be the sky's, which ignores the weight, or the instrument's,
                # which follows it. Only an excess under both readings counts.
                as_sky = power / np.quantile(power[members], _QUIET_SHARE)
                as_instrument = whitened / np.quantile(whitened[members], _QUIET_SHARE)
                excess = np.maximum(excess, np.minimum(as_sky, as_instrument))
        return np.where(known, excess, np.nan)

    @cached_property
    def _excesses(self) -> list[Floats]:
        """The patches' excess at every scale but the widest."""
        return [self._excess(scale, self.squares[scale]) for scale in range(len(SCALES) - 1)]

    @property
    def is_uneven(self) -> bool:
        """Whether a notable part of the map has extended power that the rest lacks."""
        if not any(map(_is_notable, self._excesses)):
            return False
        # A crowd of points is rough too, but unlike cirrus it does not survive a median.
        return _is_notable(self._excess(1, _high_pass(_local_median(self._mean), SCALES[1]) ** 2))

    @cached_property
    def _fine_excess(self) -> Floats:
        """Each cell's largest excess at any scale but the widest."""
        return np.max([self._interpolated(*each) for each in enumerate(self._excesses)], axis=0)

    @property
    def quiet(self) -> Mask:
        """The cells that have little excess at any scale."""
        widest = len(SCALES) - 1
        excess = np.maximum(
            self._fine_excess,
            self._interpolated(widest, self._excess(widest, self.squares[widest])),
        )
        return excess <= _QUIET_EXCESS * max(1, np.quantile(excess[self.known], _QUIET_SHARE))

    @property
    def loud(self) -> Mask:
        """Where the excess is best measured: clearly there, and near its highest."""
        excess = self._fine_excess * self.known
        return excess > max(_QUIET_EXCESS, 0.2 * np.quantile(excess[excess > _QUIET_EXCESS], 0.8))


def _is_notable(excess: Floats) -> bool:
    needed = max(_NOTABLE_AREA * (excess > 0).sum(), _MEDIAN_SIDE**2 / 2)
    return bool((excess > _LOUD_EXCESS).sum() > needed)


def transfers(side: int, kx: Floats, ky: Floats) -> Floats:
    """[scale, ...]: each scale's high-pass power response, at k in cycles per pixel."""
    passed = []
    for width in side * np.array(SCALES):
        block = np.sinc(kx * width) * np.sinc(ky * width) / (np.sinc(kx) * np.sinc(ky))
        neighbours = (np.cos(2 * np.pi * kx * width) + np.cos(2 * np.pi * ky * width)) / 2
        passed.append(block * (1 - neighbours))
    return np.square(passed)


def _in_cells(data: Plane, disturbed: Plane | None, observation: Observation, side: int) -> Floats:
    """Each cell's weighted mean and mean weight, as [(mean, weight), y, x].

    Both are NaN for a cell that lacks many of its pixels, where a slope would bias the mean.
    """
    height, width = data.shape
    rows = side * max(1, 256 // side)
    parts = []
    for start in range(0, height, rows):
        at = np.s_[start : min(start + rows, height), 0:width]
        values = data[at]
        seen = observation.fraction[at] >= TRUSTED_COVERAGE
        if disturbed is not None:
            seen &= disturbed[at] == 0
        weight = observation.weight[at] * seen
        total = cell_sums(np.where(seen, values, 0) * weight, side)
        is_full = cell_sums(seen, side) > 0.7 * side**2
        total_weight = np.where(is_full, cell_sums(weight, side), np.nan)
        parts.append([total / total_weight, total_weight / side**2])
    return np.concatenate(parts, axis=1)


def _high_pass(mean: Floats, scale: int) -> Floats:
    """Each block of `scale` cells, less the mean of the four beside it."""
    padding = (scale + scale // 2, scale + (scale - 1) // 2)
    blocks = np.pad(mean, [padding, padding], constant_values=np.nan)
    for _ in range(2):
        blocks = np.mean([blocks[n : len(blocks) - scale + 1 + n] for n in range(scale)], axis=0).T
    middle = slice(scale, -scale)
    before = slice(-2 * scale)
    after = slice(2 * scale, None)
    around = blocks[before, middle] + blocks[after, middle]
    return blocks[middle, middle] - (around + blocks[middle, before] + blocks[middle, after]) / 4


def _patch_means(values: Floats, side: int) -> Floats:
    known = np.isfinite(values)
    count = cell_sums(known, side)
    total = cell_sums(np.where(known, values, 0), side)
    return total / np.where(count > side**2 / 3, count, np.nan)


def _local_median(patches: Floats) -> Floats:
    """The running median. It is NaN where the patch itself is, or too few around it are known."""
    padded = np.pad(patches, _MEDIAN_SIDE // 2, constant_values=np.nan)
    near = np.sort(sliding_window_view(padded, (_MEDIAN_SIDE,) * 2).reshape(*patches.shape, -1))
    count = np.isfinite(near).sum(axis=-1)
    median = np.take_along_axis(near, count[..., None] // 2, -1)[..., 0]
    return np.where(np.isfinite(patches) & (count > _MEDIAN_SIDE**2 / 3), median, np.nan)
