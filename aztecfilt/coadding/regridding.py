"""Resampling images from one grid of pixels onto another, by cubic splines.

reproject would do the same, but it brings dask and zarr, and it cannot send a kernel through the
very operation that a map had. astropy.wcs gives the positions, and scipy the splines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.numerics.interpolation import sample
from aztecfilt.runtime.planes import read

# Pixels of one grid to those of another. NaN where there are none.
PixelMap = Callable[[Floats, Floats], tuple[Floats, Floats]]

_NODE_STEP = 8  # pixels between exact positions. Any projection is linear over so few.
_SPLINE_REACH = 12  # pixels, over which a value's effect on a cubic spline falls to 1e-7
_ON_THE_GRID = 1e-3  # A position within this share of a pixel of a centre is on it.
_SEEN_SHARE = 0.99  # This share of a new pixel must come from observed ones.
_KERNEL_PHASES = 16  # positions within a pixel, over which the kernel is averaged


@dataclass(frozen=True, eq=False)
class Regridding:
    """Resamples a map of `shape` onto the window `box` of another grid.

    `to_map` turns that grid's pixels into the map's.
    """

    to_map: PixelMap
    box: Box
    shape: tuple[int, ...]

    @cached_property
    def _positions(self) -> Floats:
        """The map's x and y, as [axis, row, column]. Pixels that have none are put far off it."""
        height, width = self.box.shape
        rows = np.arange(0, height + _NODE_STEP, _NODE_STEP, dtype=float)
        columns = np.arange(0, width + _NODE_STEP, _NODE_STEP, dtype=float)
        nodes = np.meshgrid(columns + self.box.x0, rows + self.box.y0)
        exact = np.reshape(self.to_map(nodes[0].ravel(), nodes[1].ravel()), (2, *nodes[0].shape))
        for axis, length in ((1, height), (2, width)):
            node, step = np.divmod(np.arange(length), _NODE_STEP)
            below = exact.take(node, axis)
            above = exact.take(node + 1, axis)
            exact = below + np.expand_dims(step / _NODE_STEP, 2 - axis) * (above - below)
        return np.nan_to_num(exact, nan=-1e6)

    @cached_property
    def _inside(self) -> Mask:
        x, y = self._positions
        height, width = self.shape
        margin = _ON_THE_GRID
        return (x > -margin) & (x < width - 1 + margin) & (y > -margin) & (y < height - 1 + margin)

    @cached_property
    def _places(self) -> Floats:
        """The positions that lie on the map, as [axis, place]."""
        return np.array([each[self._inside] for each in self._positions])

    @property
    def overlaps(self) -> bool:
        return bool(self._inside.any())

    @cached_property
    def source_box(self) -> Box:
        """The part of the map that lies under the window."""
        x, y = self._places
        box = Box(int(y.min()), int(y.max()) + 2, int(x.min()), int(x.max()) + 2)
        return box.clipped(self.shape)

    @cached_property
    def jacobian(self) -> Floats:
        """The step in the map's pixels for a step along x and along y, amid the overlap."""
        y, x = np.argwhere(self._inside).mean(axis=0) + np.array([self.box.y0, self.box.x0])
        moved = np.array(self.to_map(x + np.array([0, 1, 0]), y + np.array([0, 0, 1])))
        return moved[:, 1:] - moved[:, :1]

    @cached_property
    def resamples(self) -> bool:
        """False if the window's pixels are the map's own, however they are numbered."""
        places = self._places
        whole = np.abs(places - np.rint(places)).max() < _ON_THE_GRID
        return not (whole and abs(abs(np.linalg.det(self.jacobian)) - 1) < _ON_THE_GRID)

    def _smoothed(self, image: Floats) -> Floats:
        """The image smoothed for coarser pixels, which would otherwise skip some of its data."""
        area = abs(np.linalg.det(self.jacobian))
        return ndimage.gaussian_filter(image, math.sqrt(max(area - 1, 0)) / 2, mode="nearest")

    def _at(self, image: Floats, box: Box, order: int) -> Floats:
        x, y = self._places
        result = np.zeros(self.box.shape)
        if not self.resamples:
            order = 0
        result[self._inside] = ndimage.map_coordinates(
            image, [y - box.y0, x - box.x0], float, order, "nearest"
        )
        return result

    def smooth_image(self, image: Floats, box: Box, order: int = 3) -> Floats:
        """Resample an image of the map's `box` that has no gaps, and no detail under the beam."""
        return self._at(image, box, order)

    def weighted(self, data: Plane, weight: Plane) -> tuple[Floats, Floats]:
        """The values on the window, and their weights. A weight stays that of one old pixel."""
        box = self.source_box.grown(_SPLINE_REACH).clipped(self.shape)
        values = read(data, box).astype(float)
        weights = read(weight, box).astype(float)
        seen = weights > 0
        if not (self.resamples and seen.any()):
            return self._at(values, box, 0), self._at(weights, box, 0)
        # A gap takes its nearest values, so that it does not ring into the pixels beside it.
        nearest = tuple(
            ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True)
        )
        variance = self._at(self._smoothed(1 / weights[nearest]), box, 1)
        usable = self._at(seen.astype(float), box, 1) > _SEEN_SHARE
        values = self._at(self._smoothed(values[nearest]), box, 3)
        return values, usable / np.where(usable, variance, 1)

    def kernel(self, template: Floats, half: int) -> Floats:
        """A source's mean image on the new grid, out to `half` pixels, as `weighted` leaves it."""
        dx, dy = np.tensordot(self.jacobian, np.broadcast_arrays(*offsets(half)), 1)
        middle = len(template) // 2
        places = self._places
        if not self.resamples:
            return sample(template, middle + np.rint(dx), middle + np.rint(dy))
        chosen = np.random.default_rng(0).integers(places.shape[1], size=_KERNEL_PHASES)
        total = np.zeros(dx.shape)
        for x, y in (places[:, chosen] % 1).T:
            moved = self._smoothed(ndimage.shift(template, (y, x), order=5, mode="grid-constant"))
            total += ndimage.map_coordinates(
                moved, [middle + y + dy, middle + x + dx], mode="grid-constant"
            )
        return total / _KERNEL_PHASES
