"""N = f ⋆ (r · (Z * (r · d))), in four real transforms."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Mask, Shape, Transform
from aztecfilt.numerics import fft
from aztecfilt.numerics.fft import Step, into
from aztecfilt.runtime.caches import kept_with_first_argument

_WINDOW_OVERHEAD = 15_000  # the fixed cost of a window, in cells of a transform


class SmallWindow(NamedTuple):
    """The impulses in `box`, whose response extends `reach` pixels beyond it.

    `side` is that of their transform, and `lags` is the half-width of Z that is kept.
    """

    box: Box
    reach: int
    side: int
    lags: int


class LocalTemplate:
    """A template that has a `share` in the `box` of a window, and none elsewhere in it."""

    def __init__(self, kernels: Kernels, box: Box, share: Floats, shape: Shape) -> None:
        self._box = box
        self._share = share
        self._dtype = kernels.dtype
        self._window = box.grown(kernels.half).clipped(shape)
        self._grid = fft.padded_shape(box.shape, 2 * kernels.half)
        transfer = fft.transfer_of(kernels.template, self._grid, self._dtype, trim=True)
        self._matched = transfer.conj()

    def add_matched(self, image: Floats, total: Floats) -> None:
        own = np.empty(self._window.shape, self._dtype)
        steps = [Step(self._matched, into(own))]
        fft.run_chain(self._grid, self._dtype, image[self._window.slices], None, steps)
        total[self._box.slices] += self._share * own[self._box.within(self._window)]


class StationaryFilter:
    """One spectrum's filter on a window of a map. Several threads may use it at once.

    The window is padded with zero weight by the longer of the two stamps, so nothing wraps.
    Any `local` templates take the place of the kernels' own, which leaves `response` unusable.
    """

    def __init__(
        self, weight: Floats, kernels: Kernels, local: Sequence[LocalTemplate] = ()
    ) -> None:
        self.kernels = kernels
        self._local = local
        self.root = np.sqrt(weight, dtype=kernels.dtype)
        self.shape = (weight.shape[0], weight.shape[1])
        self._grid = fft.padded_shape(self.shape, max(kernels.half, kernels.reach))
        self._inverse_power = fft.transfer_of(
            kernels.inverse_correlation, self._grid, kernels.dtype
        )

    @functools.cached_property
    def _template(self) -> Transform:
        return fft.transfer_of(self.kernels.template, self._grid, self.kernels.dtype, trim=True)

    @functools.cached_property
    def _correlating(self) -> Transform:
        return self._template.conj()

    def _times_root(self, block: Floats, rows: slice) -> None:
        block *= self.root[rows]

    def _run(self, image: Floats | Mask, before: Floats | None, steps: list[Step]) -> None:
        fft.run_chain(self._grid, self.kernels.dtype, image, before, steps)

    def _matched(
        self,
        image: Floats | Mask,
        before: Floats | None,
        steps: list[Step],
        after: Floats | None = None,
    ) -> Floats:
        """f ⋆ the steps' result. However many templates there are, the steps are taken once."""
        result = np.empty(self.shape, self.kernels.dtype if after is None else after.dtype)
        if not self._local:
            self._run(image, before, [*steps, Step(self._correlating, into(result, after))])
            return result
        *first, last = steps
        whitened = np.empty_like(self.root)

        def keep(block: Floats, rows: slice) -> None:
            last.then(block, rows)
            whitened[rows] = block
            result[rows] = 0

        self._run(image, before, [*first, Step(last.transfer, keep)])
        for template in self._local:
            template.add_matched(whitened, result)
        return result if after is None else np.multiply(result, after, out=result)

    def numerator(
        self, data: Floats | Mask, before: Floats | None = None, after: Floats | None = None
    ) -> Floats:
        """N of finite `data`.

        `before` replaces the first factor r and `after` multiplies the result, which saves a
        caller who scales its maps two passes over each.
        """
        steps = [Step(self._inverse_power, self._times_root)]
        return self._matched(data, self.root if before is None else before, steps, after)

    def response(self, impulses: Floats, negligible: float = 0) -> Floats:
        """N of these sources: the filter's full response, local coverage included.

        It has a finite reach, so a few sources are worked on small windows of their own. A window
        ends sooner where the response stays under that of a source of the `negligible` amplitude.
        """
        if (windows := self.small_windows(impulses, negligible)) is None:
            return self._whole_response(impulses)
        result = np.zeros(self.shape, self.kernels.dtype)
        for box, values in self.response_pieces(impulses, windows):
            result[box.slices] += values
        return result

    def _whole_response(self, impulses: Floats) -> Floats:
        steps = [Step(each, self._times_root) for each in (self._template, self._inverse_power)]
        return self._matched(impulses, None, steps)

    def response_pieces(
        self, impulses: Floats, windows: list[SmallWindow] | None
    ) -> Iterator[tuple[Box, Floats]]:
        """Boxes of values that add up to the `response`, given the `small_windows`."""
        if windows is None:
            yield Box.whole(self.shape), self._whole_response(impulses)
            return
        for box, reach, side, lags in windows:
            inside = box.grown(reach).clipped(self.shape)
            own = np.zeros(inside.shape, impulses.dtype)
            own[box.within(inside)] = impulses[box.slices]
            yield inside, _on_window(own, self.root[inside.slices], side, lags, self.kernels)

    def small_windows(
        self, impulses: Floats, negligible: float, groups: list[Box] | None = None
    ) -> list[SmallWindow] | None:
        """A window for each of the `groups` of impulses, or None if one whole grid is cheaper."""
        windows = []
        cost = 0
        for box in islands(impulses, self.kernels) if groups is None else groups:
            if not (amplitude := float(np.abs(impulses[box.slices]).sum())):
                continue
            lags = self.kernels.lags_above(negligible / amplitude)
            reach = 2 * self.kernels.half + lags
            side = fft.coarse_size(max(box.shape) + 2 * reach)
            windows.append(SmallWindow(box, reach, side, lags))
            cost += side**2 + _WINDOW_OVERHEAD
            if cost > math.prod(self._grid):
                return None
        return windows

    def whitened_constant(self) -> Floats:
        """Z * r: a map of ones, part of the way through the filter."""
        whitened = np.empty_like(self.root)
        self._run(self.root, None, [Step(self._inverse_power, into(whitened))])
        return whitened

    def unobserved_share(self, noise: Floats, whitened: Floats) -> Floats:
        """What N lacks because whitened `noise` is missing from the gaps.

        `whitened` is Z * noise over the whole plane, gaps and all.
        """

        def lacking(block: Floats, rows: slice) -> None:
            np.subtract(whitened[rows], block, out=block)
            self._times_root(block, rows)

        return self._matched(noise * (self.root > 0), None, [Step(self._inverse_power, lacking)])


def islands(image: Floats, kernels: Kernels) -> list[Box]:
    """Boxes that hold every pixel that is not 0, split where two templates fit between them."""

    def runs(occupied: Mask) -> list[tuple[int, int]]:
        index = np.flatnonzero(occupied)
        is_apart = index[1:] - index[:-1] > 4 * kernels.half
        starts = index[:1].tolist() + index[1:][is_apart].tolist()
        ends = index[:-1][is_apart].tolist() + index[-1:].tolist()
        return [(start, end + 1) for start, end in zip(starts, ends, strict=True)]

    occupied = image != 0
    return [
        Box(top + y0, top + y1, left, right)
        for top, bottom in runs(occupied.any(axis=1))
        for left, right in runs(occupied[top:bottom].any(axis=0))
        for y0, y1 in runs(occupied[top:bottom, left:right].any(axis=1))
    ]


@kept_with_first_argument(16)
def _window_transfers(
    kernels: Kernels, side: int, lags: int
) -> tuple[Transform, Transform, Transform]:
    template = fft.transfer_of(kernels.template, (side, side), kernels.dtype, trim=True)
    inverse_power = fft.transfer_of(
        centred(kernels.inverse_correlation, lags), (side, side), kernels.dtype
    )
    return template, inverse_power, template.conj()


def _on_window(impulses: Floats, root: Floats, side: int, lags: int, kernels: Kernels) -> Floats:
    """The `response` in a window that holds all of the result, and so needs no padding."""
    result = np.empty_like(root)
    *inner, last = _window_transfers(kernels, side, lags)
    steps = [
        Step(each, lambda block, rows: np.multiply(block, root[rows], out=block)) for each in inner
    ]
    fft.run_chain((side, side), kernels.dtype, impulses, None, [*steps, Step(last, into(result))])
    return result
