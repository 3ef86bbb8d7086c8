"""Reading planes piece by piece, and planes that are computed as they are read."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from aztecfilt.model.images import Box, Floats, Mask, Plane


class PickledAsArray:
    """A plane whose pixels are pickled, since its files and functions cannot be."""

    def __reduce__(self: Plane) -> tuple[Callable[..., Floats], tuple[Floats]]:
        return np.asarray, (np.array(read(self)),)


class DerivedPlane(PickledAsArray):
    """A pixel-by-pixel function of other planes, computed when it is read."""

    def __init__(self, function: Callable[..., Floats], dtype: DTypeLike, *planes: Plane) -> None:
        self._function, self._planes = function, planes
        self.shape, self.dtype = planes[0].shape, np.dtype(dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        with np.errstate(all="ignore"):
            values = self._function(*(plane[key] for plane in self._planes))
            return values.astype(self.dtype, copy=False)


class ComputedPlane(PickledAsArray):
    """A plane whose `values` in any box are worked out when it is read."""

    def __init__(
        self, values: Callable[[Box], Floats | float], shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self._values = values
        self.shape = shape
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        box = Box.of(key, self.shape)
        return np.broadcast_to(np.asarray(self._values(box), self.dtype), box.shape)


class PatchedPlane(PickledAsArray):
    """A plane with other `values` in one `box`."""

    def __init__(self, plane: Plane, box: Box, values: Floats | Mask) -> None:
        self._plane = plane
        self._box = box
        self._values = values
        self.shape = plane.shape
        self.dtype = plane.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        wanted = Box.of(key, self.shape)
        shared = self._box.overlap(wanted)
        if shared == wanted:
            return self._values[wanted.within(self._box)].astype(self.dtype, copy=False)
        result = self._plane[key].copy()
        if all(shared.shape):
            result[shared.within(wanted)] = self._values[shared.within(self._box)]
        return result


class Pixels:
    """One `box` of a plane, as a plane of its own. Only those pixels travel to another process."""

    def __init__(self, plane: Plane, box: Box | None = None) -> None:
        self._plane = plane
        self._box = box or Box.whole(plane.shape)
        self.shape = self._box.shape
        self.dtype = plane.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        return self._plane[Box.of(key, self.shape).moved(self._box.x0, self._box.y0).slices]

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return Pixels, (np.ascontiguousarray(read(self)),)


class PastedPlane(PickledAsArray):
    """`pieces` are planes with the box that each fills. All other pixels have the value `blank`."""

    def __init__(
        self, pieces: Sequence[tuple[Box, Plane]], shape: tuple[int, ...], blank: float = 0.0
    ) -> None:
        self._pieces = pieces
        self._blank = blank
        self.shape = shape
        self.dtype = pieces[0][1].dtype

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        wanted = Box.of(key, self.shape)
        values = np.full(wanted.shape, self._blank, self.dtype)
        for box, piece in self._pieces:
            if all((shared := box.overlap(wanted)).shape):
                values[shared.within(wanted)] = piece[shared.within(box)]
        return values


def read(plane: Plane, box: Box | None = None) -> Floats:
    """The pixels of `box`, with zeros beyond the map. Treat the result as read-only."""
    box = box or Box.whole(plane.shape)
    inside = box.clipped(plane.shape)
    if inside == box:
        return plane[box.slices]
    padded = np.zeros(box.shape, plane.dtype)
    if min(inside.shape) > 0:
        padded[inside.within(box)] = plane[inside.slices]
    return padded


def bounds(image: Floats | Mask) -> Box:
    """The smallest box that holds every pixel that is not 0."""
    return Box.around(np.any(image, axis=1), np.any(image, axis=0))


def split(shape: tuple[int, ...], side: int, width: int | None = None) -> list[Box]:
    """Cover a map with near-equal boxes, at most `side` pixels high and as wide, or `width`."""
    rows, columns = (
        np.linspace(0, length, math.ceil(length / most) + 1).round().astype(int).tolist()
        for length, most in zip(shape, (side, width or side), strict=True)
    )
    return [Box(*y, *x) for y in itertools.pairwise(rows) for x in itertools.pairwise(columns)]


def strips(shape: tuple[int, ...], pixels: int = 1 << 20) -> list[Box]:
    """Cover a map with runs of whole rows, for work that needs no neighbours."""
    step = max(1, pixels // shape[1])
    return [Box(y, min(y + step, shape[0]), 0, shape[1]) for y in range(0, shape[0], step)]


def thinned(plane: Plane, step: int) -> Floats:
    """Every `step`-th pixel along each axis."""
    return np.concatenate(
        [plane[box.slices][-box.y0 % step :: step, ::step].copy() for box in strips(plane.shape)]
    )


def best_window(coverage: Floats, step: int, shape: tuple[int, ...], side: int) -> Box:
    """The box, at most `side` across, that holds the most coverage. `coverage` is thinned."""
    starts = []
    for axis, length in enumerate(shape):
        span = max(1, min(side, length) // step)
        total = np.concatenate([[0], np.cumsum((coverage**2).sum(axis=1 - axis, dtype=float))])
        first = int(np.argmax(total[span:] - total[:-span]))
        coverage = coverage.take(np.arange(first, first + span), axis)
        starts.append(max(0, min(first * step, length - side)))
    return Box(starts[0], starts[0] + side, starts[1], starts[1] + side).clipped(shape)


def scaled(plane: Plane, box: Box, factor: float, dtype: np.dtype) -> Floats:
    """`factor` times a plane, with 0 for NaN. The product is in range even if the factor is not."""
    values = read(plane, box)
    return np.where(np.isfinite(values), values * factor, 0).astype(dtype, copy=False)


def finite(plane: Floats, unobserved: Mask, dtype: np.dtype) -> Floats:
    """A native-order copy of a realization, with 0 wherever it or the signal has no value."""
    with np.errstate(over="ignore"):
        plane = plane.astype(dtype)
    np.copyto(plane, 0, where=unobserved | ~np.isfinite(plane))
    return plane
