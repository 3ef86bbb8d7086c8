"""A whole map's power from place to place, on a few scales.

The map is averaged into cells about a beam wide. At each scale, a block of cells is compared with
its four neighbours, which takes out any level and slope.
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

SCALES = (1, 2, 4)  # in cells
_MOST_CELLS = 1024  # along a map's side
# A median is taken over so many patches each way. They are this many cells wide, at each scale.
_MEDIAN, _PATCHES = 5, (4, 6, 8)
# The quiet sky is this share of the area, in any class of coverage that has so many patches.
_QUIET_SHARE, _FEWEST_PATCHES, _CLASS_RATIO = 0.12, 40, 3.0
# Over the quiet sky's power: what is as good as quiet, and what is clearly louder.
_QUIET, _LOUD = 1.6, 3.0
_NOTABLE_AREA = 0.03


class Roughness:
    """`squares` is [scale, y, x], and NaN where the data are missing. `variance` is a cell's 1/w.

    The pixels where `disturbed` is not 0 are left out.
    """

    def __init__(
        self, data: Plane, disturbed: Plane | None, observation: Observation, beam: BeamShape
    ) -> None:
        self.side = max(2, round(beam.fwhm), math.ceil(max(data.shape) / _MOST_CELLS))
        mean, weight = _in_cells(data, disturbed, observation, self.side)
        self.variance = 1 / np.where(weight > 0, weight, np.nan)
        self.squares = np.array([_contrast(mean, scale) ** 2 for scale in SCALES])
        self._mean, self.known = mean, np.isfinite(mean)

    def typical(self, scale: int, values: Floats) -> Floats:
        """The local mean of values that go with a scale's squares, unmoved by compact sources."""
        patches = _local_median(_patch_means(values, _PATCHES[scale]))
        return self._in_cells(scale, patches)

    def _in_cells(self, scale: int, patches: Floats) -> Floats:
        if not (known := patches > 0).any():
            return np.ones(self.known.shape, np.float32)
        at = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        return np.exp(
            spread(np.log(patches[tuple(at)]), _PATCHES[scale], Box.whole(self.known.shape))
        )

    def _excess(self, scale: int, squares: Floats) -> Floats:
        """Each patch's power over the most that the quiet sky and its own weight would give it."""
        variance = _patch_means(self.variance, _PATCHES[scale])
        power, whitened = (
            _local_median(_patch_means(each, _PATCHES[scale]))
            for each in (squares, squares / self.variance)
        )
        known, excess = power > 0, np.ones_like(power)
        classes = np.floor(np.log(variance) / math.log(_CLASS_RATIO))
        for each in np.unique(classes[known]):
            if (members := known & (classes == each)).sum() >= _FEWEST_PATCHES:
                # The quiet noise may be the sky's, or the instrument's.
                ratios = (v / np.quantile(v[members], _QUIET_SHARE) for v in (power, whitened))
                excess = np.maximum(excess, np.minimum(*ratios))
        return np.where(known, excess, np.nan)

    @cached_property
    def _excesses(self) -> list[Floats]:
        return [self._excess(scale, self.squares[scale]) for scale in range(len(SCALES) - 1)]

    @property
    def is_uneven(self) -> bool:
        if not any(map(_is_notable, self._excesses)):
            return False
        # A crowd of points is rough too, but unlike cirrus it does not survive a median.
        return _is_notable(self._excess(1, _contrast(_local_median(self._mean), SCALES[1]) ** 2))

    @cached_property
    def _loudness(self) -> Floats:
        return np.max([self._in_cells(*each) for each in enumerate(self._excesses)], axis=0)

    @property
    def quiet(self) -> Mask:
        widest = len(SCALES) - 1
        excess = np.maximum(
            self._loudness, self._in_cells(widest, self._excess(widest, self.squares[widest]))
        )
        return excess <= _QUIET * max(1, np.quantile(excess[self.known], _QUIET_SHARE))

    @property
    def loud(self) -> Mask:
        """Where the excess is best measured: clearly there, and near its highest."""
        excess = self._loudness * self.known
        return excess > max(_QUIET, 0.2 * np.quantile(excess[excess > _QUIET], 0.8))


def _is_notable(excess: Floats) -> bool:
    return bool((excess > _LOUD).sum() > max(_NOTABLE_AREA * (excess > 0).sum(), _MEDIAN**2 / 2))


def transfers(side: int, kx: Floats, ky: Floats) -> Floats:
    """[scale, ...]: the share of power that each scale's squares keep, at cycles per pixel."""
    passed = []
    for width in side * np.array(SCALES):
        block = np.sinc(kx * width) * np.sinc(ky * width) / (np.sinc(kx) * np.sinc(ky))
        passed.append(
            block * (1 - (np.cos(2 * np.pi * kx * width) + np.cos(2 * np.pi * ky * width)) / 2)
        )
    return np.square(passed)


def _in_cells(data: Plane, disturbed: Plane | None, observation: Observation, side: int) -> Floats:
    """[(the mean, the weight), y, x]. A cell needs most of its pixels, or a slope would show."""
    (height, width), rows, parts = data.shape, side * max(1, 256 // side), []
    for start in range(0, height, rows):
        at = np.s_[start : min(start + rows, height), 0:width]
        values = data[at]
        seen = observation.fraction[at] >= TRUSTED_COVERAGE
        if disturbed is not None:
            seen &= disturbed[at] == 0
        weight = observation.weight[at] * seen
        sums = [
            cell_sums(each, side) for each in (np.where(seen, values, 0) * weight, weight, seen)
        ]
        usable = np.where(sums[2] > 0.7 * side**2, sums[1], np.nan)
        parts.append([sums[0] / usable, usable / side**2])
    return np.concatenate(parts, axis=1)


def _contrast(mean: Floats, scale: int) -> Floats:
    """Each block of `scale` cells, less the mean of the four beside it."""
    blocks = np.pad(
        mean, [(scale + scale // 2, scale + (scale - 1) // 2)] * 2, constant_values=np.nan
    )
    for _ in range(2):
        blocks = np.mean([blocks[n : len(blocks) - scale + 1 + n] for n in range(scale)], axis=0).T
    middle, before, after = slice(scale, -scale), slice(-2 * scale), slice(2 * scale, None)
    around = blocks[before, middle] + blocks[after, middle]
    return blocks[middle, middle] - (around + blocks[middle, before] + blocks[middle, after]) / 4


def _patch_means(values: Floats, side: int) -> Floats:
    known = np.isfinite(values)
    count = cell_sums(known, side)
    return cell_sums(np.where(known, values, 0), side) / np.where(
        count > side**2 / 3, count, np.nan
    )


def _local_median(patches: Floats) -> Floats:
    """NaN where the patch itself is, or too few around it are known."""
    padded = np.pad(patches, _MEDIAN // 2, constant_values=np.nan)
    near = np.sort(sliding_window_view(padded, (_MEDIAN,) * 2).reshape(*patches.shape, -1))
    count = np.isfinite(near).sum(axis=-1)
    median = np.take_along_axis(near, count[..., None] // 2, -1)[..., 0]
    return np.where(np.isfinite(patches) & (count > _MEDIAN**2 / 3), median, np.nan)
